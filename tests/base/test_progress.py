import io
import sys
import threading

from sklearn_pigp._base import progress
from tests.support import sine_data, sine_model


def test_a_piped_fit_with_restarts_in_other_processes_prints_whole_lines(capsys):
    sine_model(verbose=1, n_jobs=2).fit(*sine_data())
    text = capsys.readouterr().err
    assert text.startswith("Optimising: started\n") and "\r" not in text
    assert text.splitlines()[-1].startswith("Optimising: done, ")


def test_lines_are_flushed_to_a_pipe_while_no_work_is_reported(monkeypatch):
    arrived = threading.Event()

    class Pipe(io.StringIO):
        def flush(self):
            if "Sampling: running, 1/5" in self.getvalue():
                arrived.set()

    monkeypatch.setattr(sys, "stderr", Pipe())
    monkeypatch.setattr(progress, "_SECONDS_PER_LINE", 0.01)
    threads = set(threading.enumerate())
    with progress.progress_bar("Sampling", "draw", shown=True, total=5) as tick:
        tick()
        assert arrived.wait(60)
    assert set(threading.enumerate()) <= threads


def test_work_that_ends_within_the_delay_prints_nothing(capsys):
    with progress.progress_bar("Optimising", "step", shown=True, delay=1e6) as tick:
        tick()
    assert capsys.readouterr().err == ""


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    with progress.progress_bar("Sampling", "draw", shown=True, total=1) as tick:
        tick()
    assert "100%" in capsys.readouterr().err


def test_the_time_left_follows_the_pace_of_the_present_stage(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    counter = progress._Counter(None)
    counter()
    now[0] = 100.0
    counter.stage("the climb", 10)
    for _ in range(4):
        counter()
    now[0] += 8
    assert counter.outlook() == "about 12 s left in the climb"
    for _ in range(7):
        counter()
    assert counter.outlook() == "the climb takes longer than usual"


def test_a_slow_fit_of_any_size_shows_progress_in_a_terminal_unasked(capsys, monkeypatch):
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    monkeypatch.setattr(progress, "_SLOW_SECONDS", 1e6)
    sine_model().fit(*sine_data())
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_SLOW_SECONDS", 0)
    sine_model().fit(*sine_data())
    assert "Optimising" in capsys.readouterr().err
