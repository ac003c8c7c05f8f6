"""The iteration log and the progress line."""

import io
from threading import Event, current_thread, main_thread
from time import perf_counter

import pytest
from scipy.optimize import LinearConstraint

import bvi
from bvi._solve.progress import ProgressLogger, StatusLine
from tests.solve.builders import build_regular_problem


def test_table_logger_prints_size_and_one_line_per_iteration(capsys):
    result = bvi.solve(build_regular_problem(0), verbose=True)
    lines = capsys.readouterr().out.splitlines()
    assert "5 scenarios of 6 variables and 4 rows" in lines[0]
    assert sum(" newton " in line for line in lines) == result.iterations


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_logger_writes_only_to_terminal(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(StatusLine, "QUIET_SECONDS", 0)
    bvi.solve(build_regular_problem(0))
    if is_terminal:
        assert "newton iteration 1" in stream.getvalue()
    else:
        assert not stream.getvalue()


def test_table_logger_prints_each_stage_before_the_iterations(capsys):
    rows = LinearConstraint([[1, 0, 0], [1, 1, 1]], 1, 5)
    bvi.solve(bvi.VI(bvi.Affine(None, [1, 2, -1]), (0, None), rows), verbose=True)
    first_words = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert first_words[2:6] == ["presolve,", "ordering,", "structure:", "iter"]


def test_progress_logger_refreshes_line_without_iterations(monkeypatch):
    has_refreshed = Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "ordering" in text and current_thread() is not main_thread():
                has_refreshed.set()
            return super().write(text)

    monkeypatch.setattr("sys.stderr", Terminal())
    monkeypatch.setattr(StatusLine, "QUIET_SECONDS", 0)
    monkeypatch.setattr(StatusLine, "REFRESH_SECONDS", 1e-3)
    logger = ProgressLogger(perf_counter())
    logger.log_stage("ordering")
    assert has_refreshed.wait(timeout=30)
    logger.close()
