"""Progress output: a table if `verbose` is true, and otherwise one status line on a terminal."""

import sys
from threading import Event, Lock, Thread
from time import perf_counter

import numpy as np

from bvi._ipm.block_arrow_solver import BlockArrowSolver
from bvi._methods.solve_state import SolveState
from bvi._native import SIMD_BUILD
from bvi._status import Iteration


class NullLogger:
    """The base class of the loggers. It prints nothing."""

    def log_stage(self, name: str) -> None:
        """Report that the stage `name`, which has no iterations, starts."""

    def log_structure(self, solver: BlockArrowSolver) -> None:
        """Report the block structure that `solver` detected."""

    def log_recovery(self, name: str, reason: str) -> None:
        """Report that the recovery strategy `name` starts."""

    def log_iteration(self, record: Iteration) -> None:
        """Report one iteration."""

    def close(self, summary: str = "") -> None:
        """End the output. It may be called more than once."""


class TableLogger(NullLogger):
    """Prints the size and coefficient ranges of the problem, then a line for each iteration."""

    def __init__(self, state: SolveState, scenario_count: int) -> None:
        form, thread_count = state.form, state.thread_count
        self._start_time = state.start_time
        self._stage_names: set[str] = set()
        self._has_printed_header = False
        n, p, m = form.F.size, form.row_count, form.G.size
        print(
            f"bvi: {scenario_count:,} scenarios of {n} variables and {p} rows, "
            f"{m} first-stage variables: "
            f"{scenario_count * (n + p) + m:,} unknowns ({SIMD_BUILD}, threads={thread_count})"
        )
        coefficients = {
            "M": form.F.M.values,
            "c": form.F.c,
            "A": form.A.values,
            "B": form.B.values,
            "d": form.d,
        }
        ranges = []
        for name, values in coefficients.items():
            if values.any():
                magnitudes = np.abs(values[values != 0])
                ranges.append(f"{name} {magnitudes.min():.0e} to {magnitudes.max():.0e}")
        print("magnitudes:", ", ".join(ranges), flush=True)

    def log_stage(self, name: str) -> None:
        # Inner solves repeat their stages many times.
        if name not in self._stage_names:
            self._stage_names.add(name)
            print(f"{name}, from {perf_counter() - self._start_time:.2f} s", flush=True)

    def log_structure(self, solver: BlockArrowSolver) -> None:
        if not self._has_printed_header:
            print("structure:", solver.describe_structure())
            self._print_header()

    def log_recovery(self, name: str, reason: str) -> None:
        print(f"recovery: {name}, since {reason}", flush=True)

    def log_iteration(self, record: Iteration) -> None:
        if not self._has_printed_header:
            self._print_header()
        gap = _format_optional(record.gap, ".2e")
        step = _format_optional(record.step, ".3f")
        column_count = _format_optional(record.columns, "d")
        print(
            f"{record.iteration:>6} {record.phase:<14}{record.residual:>10.2e}"
            f"{gap:>11}{step:>7}{column_count:>8}{record.seconds:>9.2f}",
            flush=True,
        )

    def close(self, summary: str = "") -> None:
        if summary:
            print(summary, flush=True)

    def _print_header(self) -> None:
        self._has_printed_header = True
        print(
            f"{'iter':>6} {'phase':<14}{'residual':>10}"
            f"{'gap':>11}{'step':>7}{'columns':>8}{'seconds':>9}",
            flush=True,
        )


class StatusLine:
    """Rewrites one line of stderr during a long computation, if that is a terminal."""

    # Nothing is printed before this time, so that a short computation is silent.
    QUIET_SECONDS = 2.0
    # The minimum time between updates, which keeps the line readable.
    REFRESH_SECONDS = 0.2

    def __init__(self) -> None:
        self.is_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._next_update_time = self.QUIET_SECONDS if self.is_terminal else np.inf
        self._line_width = 0

    def show_text(self, text: str, elapsed_seconds: float) -> None:
        if elapsed_seconds < self._next_update_time:
            return
        self._next_update_time = elapsed_seconds + self.REFRESH_SECONDS
        line = f"bvi: {text}, {elapsed_seconds:.0f} s"
        self._line_width = max(self._line_width, len(line))
        print("\r" + line.ljust(self._line_width), end="", file=sys.stderr, flush=True)

    def erase_text(self) -> None:
        if self._line_width:
            print("\r" + " " * self._line_width + "\r", end="", file=sys.stderr, flush=True)


class ProgressLogger(NullLogger):
    """Shows the current stage or the last iteration in a `StatusLine`, and erases it at the end.

    A thread keeps the line up to date during a long stage or iteration.
    """

    def __init__(self, start_time: float) -> None:
        self._start_time = start_time
        self._status_line = StatusLine()
        self._text = "setup"
        self._lock, self._is_closed = Lock(), Event()
        self._thread = Thread(target=self._refresh_until_closed, daemon=True)
        if self._status_line.is_terminal:
            self._thread.start()

    def log_stage(self, name: str) -> None:
        self._text = name

    def log_iteration(self, record: Iteration) -> None:
        self._text = f"{record.phase} iteration {record.iteration}, residual {record.residual:.1e}"
        self._refresh_line()

    def close(self, summary: str = "") -> None:
        self._is_closed.set()
        if self._thread.is_alive():
            self._thread.join()
        self._status_line.erase_text()

    def _refresh_until_closed(self) -> None:
        while not self._is_closed.wait(StatusLine.REFRESH_SECONDS):
            self._refresh_line()

    def _refresh_line(self) -> None:
        with self._lock:
            self._status_line.show_text(self._text, perf_counter() - self._start_time)


def create_logger(state: SolveState, verbose: bool) -> NullLogger:
    """Return the logger for a solve. All ranks must call this, and only rank 0 prints."""
    form = state.form
    scenario_count = int(form.process_group.allreduce_sum(form.scenario_count))
    if form.process_group.rank > 0:
        return NullLogger()
    if verbose:
        return TableLogger(state, scenario_count)
    return ProgressLogger(state.start_time)


def _format_optional(value: float | None, format_spec: str) -> str:
    return "" if value is None else format(value, format_spec)
