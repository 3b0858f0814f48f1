import os
import signal
import threading

import pytest

from sklearn_pigp._base import compiling
from tests.support import run_python

KERNEL = """
from sklearn_pigp._base.compiling import entry_point
from .numbers import FACTOR

@entry_point
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def answer(tmp_path):
    """Runs a compiled function whose constant lies two imports and one folder away."""
    (tmp_path / "box/engine").mkdir(parents=True)
    (tmp_path / "box/far.py").write_text("FACTOR = 2\n")
    (tmp_path / "box/engine/numbers.py").write_text("from ..far import (\n    FACTOR,\n)\n")
    (tmp_path / "box/engine/kernel.py").write_text(KERNEL)
    script = "from box.engine.kernel import scaled; print(scaled(5), len(scaled.stats.cache_hits))"
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    return lambda: run_python("-c", script, cwd=tmp_path, env=variables).split()


def test_the_cache_follows_changes_to_imported_files_and_outlives_damage(answer, tmp_path):
    assert answer() == ["10", "0"]
    (tmp_path / "box/far.py").write_text("FACTOR = 30\n")
    assert answer() == ["150", "0"]
    for ending in ("nbi", "nbc"):
        for file in tmp_path.glob(f"cache/**/*.{ending}"):
            file.write_bytes(b"")
        assert answer() == ["150", "0"]
    assert answer() == ["150", "1"]


def test_ctrl_c_releases_every_thread_that_waits_for_the_compiler():
    never, started, outcomes = threading.Event(), threading.Barrier(2), []

    def stuck(is_main):
        started.wait(60)
        if is_main:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        never.wait(60)

    def wait(is_main):
        try:
            compiling._interruptibly(stuck, is_main)
        except KeyboardInterrupt:
            outcomes.append(is_main)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Only the main thread hears signals.")
    before, helper = (
        signal.signal(signal.SIGINT, signal.default_int_handler),
        threading.Thread(target=wait, args=[False]),
    )
    try:
        helper.start()
        wait(True)
        helper.join(60)
    finally:
        signal.signal(signal.SIGINT, before)
        never.set()
    assert sorted(outcomes) == [False, True]
