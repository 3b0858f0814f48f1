import threading
import time

import pytest
from joblib import Parallel, cpu_count, delayed, parallel_config

from sklearn_pigp._base.cores import Splitter, count_threads, share, using_cores


def test_none_takes_the_idle_cores_and_numbers_mean_what_they_do_in_scikit_learn(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert [count_threads(n) for n in (None, -1, 1, 3)] == [cpu_count(), cpu_count(), 1, 3]
    with parallel_config(n_jobs=1):
        assert count_threads(None) == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert count_threads(None) == 1


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_of_a_parallel_search_do_not_oversubscribe(backend, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    counts = Parallel(2, backend=backend)(delayed(count_threads)(None) for _ in range(2))
    assert sum(counts) <= max(cpu_count(), 2)


def test_threads_work_at_once_keep_the_order_and_are_gone_afterwards():
    before, meeting = threading.active_count(), threading.Barrier(2, timeout=20)
    with using_cores(2):
        assert share(lambda item: (meeting.wait(), 2 * item)[1], range(6), 2) == [0, 2, 4, 6, 8, 10]
    assert threading.active_count() <= before


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_in_any_thread_is_raised_and_ends_the_work(failing):
    started = []

    def work(item):
        started.append(item)
        time.sleep(0.01)
        if item == failing:
            raise KeyboardInterrupt

    with using_cores(2), pytest.raises(KeyboardInterrupt):
        share(work, range(500), 2)
    assert len(started) < 100


def test_a_splitter_covers_each_member_and_run_once():
    seen, split = [], Splitter()

    def work(members, runs):
        seen.extend((m, r) for m in range(7)[members] for r in range(5)[runs])

    with using_cores(3):
        split(work, 7, 5)
    assert sorted(seen) == [(m, r) for m in range(7) for r in range(5)]
