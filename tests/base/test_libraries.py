"""Living in one process with BLAS, joblib, ArviZ and TensorFlow."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_pigp._base.imports import quiet_import, without_notices
from sklearn_pigp._base.resources import single_threaded_blas
from tests.support import run_python, sine_data, sine_model


def blas_threads():
    return {
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_blas_gets_its_threads_back_whichever_thread_finishes_last(order):
    # A process of its own, since a limit set by this test would shut out the other threads.
    script = f"import tests.base.test_libraries as test; test.overlap({order})"
    run_python("-c", script, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"})


def overlap(order):
    before, limits = blas_threads(), [single_threaded_blas(), single_threaded_blas()]
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        for thread, limit in zip((one, other), limits, strict=True):
            thread.submit(limit.__enter__).result()
        for index in order:
            assert blas_threads() == {1}
            (one, other)[index].submit(limits[index].__exit__, None, None, None).result()
        assert blas_threads() == before
        with threadpool_limits(1):
            assert blas_threads() == {1}


def test_restarts_run_on_threads_if_shared_memory_is_required(estimator):
    expected = sine_model(estimator).fit(*sine_data()).params_
    with joblib.parallel_config(require="sharedmem"):
        found = sine_model(estimator, n_jobs=2).fit(*sine_data()).params_
    assert found == pytest.approx(expected, rel=1e-6)


def test_nuts_is_silent_and_needs_no_cache_folder_and_leaves_the_environment_alone(tmp_path):
    (tmp_path / "arviz").write_text("A file, where ArviZ wants a folder.")
    script = """
import os, warnings
from tests.support import sine_data, sine_model
warnings.simplefilter("ignore")
model = sine_model().fit(*sine_data())
before = dict(os.environ)
assert model.sample_posterior(10, 10, 2).summary().r_hat.notna().all()
assert dict(os.environ) == before
"""
    # With oneDNN on, TensorFlow prints a notice that no log level hides.
    settings = {"XDG_CACHE_HOME": str(tmp_path), "TF_ENABLE_ONEDNN_OPTS": "1"}
    environment = {k: v for k, v in os.environ.items() if k != "TF_CPP_MIN_LOG_LEVEL"} | settings
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert [line for line in done.stderr.splitlines() if b"font cache" not in line] == []


def test_only_notices_are_withheld_and_only_if_the_import_succeeds(capfd):
    with without_notices(b"notice"):
        os.write(2, b"notice\nnews\n")
    with pytest.raises(ImportError), without_notices(b"notice"):
        os.write(2, b"notice of the cause\n")
        raise ImportError
    assert capfd.readouterr().err == "news\nnotice of the cause\n"


def test_variables_set_for_an_import_are_put_back(monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", "mine")
    with quiet_import(XDG_CACHE_HOME="theirs"):
        assert os.environ["XDG_CACHE_HOME"] == "theirs"
    assert os.environ["XDG_CACHE_HOME"] == "mine"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork.")
def test_a_forked_worker_samples_a_large_model_as_its_parent_does():
    script = """
import multiprocessing
import numpy as np
from sklearn_pigp._inference.tfp_nuts import Sampler, State

def step(_=None):
    zeros, rng = np.zeros((12, 2000)), np.random.default_rng(0)
    with Sampler() as sampler:
        target = lambda u, chains: (-(u**2).sum(axis=1) / 2, -u)
        state, _ = sampler.step(target, State(zeros, zeros[:, 0], zeros), np.full(12, 0.2), rng)
    return state.position.sum()

parent = step()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(parent != 0 and parent == pool.apply_async(step).get(120))
"""
    assert run_python("-c", script).split() == ["True"]
