"""Open-source LP and QP solvers, each with its default tolerances, on an `ExtensiveForm`.

Building the extensive form is not timed. The imports are lazy, so that a missing package affects
only its own solver.
"""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
lazy import clarabel
lazy import highspy
lazy import piqp

from bench.measurement import SolverUnavailableError
from tests.support.affine_case import Array
from tests.support.extensive_form import ExtensiveForm

# Where the optimal value is known, a reference solver counts up to this relative error in it.
MAX_OBJECTIVE_ERROR = 1e-5

# HiGHS reports which interior-point code ran only in its log. It prints the first text when HiPO
# starts, the second when it abandons HiPO, and the third when IPX continues from HiPO's iterate.
HIPO_START_MESSAGE = "Running HiPO"
HIPO_FALLBACK_MESSAGE = "so use IPX"
HIPO_RESTART_MESSAGE = "Restarting with IPX"


class ReferenceResult(NamedTuple):
    """A solver's times in seconds, its solution, and a `note` on how it ran, to be reported."""

    setup_time: float
    solve_time: float
    variables: Array
    multipliers: Array
    note: str = ""

    @property
    def total_time(self) -> float:
        return self.setup_time + self.solve_time

    @property
    def details(self) -> dict[str, float | str]:
        """The entries for `Timing.details`."""
        return {"solve only": self.solve_time} | ({"note": self.note} if self.note else {})


def _time_call[T](function: Callable[[], T]) -> tuple[float, T]:
    start_time = perf_counter()
    result = function()
    return perf_counter() - start_time, result


def solve_with_piqp(form: ExtensiveForm, kkt_solver: str) -> ReferenceResult:
    """Solve `form` with the sparse back end of PIQP that `kkt_solver` names."""
    solver, equality = piqp.SparseSolver(), form.equality
    solver.settings.kkt_solver = getattr(piqp.KKTSolver, kkt_solver)
    constraints = {
        "A": form.A[equality].tocsc(),
        "b": form.rhs[equality],
        "G": form.A[~equality].tocsc(),
        "h_u": form.rhs[~equality],
        "x_l": form.lower,
        "x_u": form.upper,
    }
    setup_time, _ = _time_call(lambda: solver.setup(form.P, form.q, **constraints))
    solve_time, _ = _time_call(solver.solve)
    multipliers = np.zeros(len(equality))
    multipliers[equality] = solver.result.y
    multipliers[~equality] = solver.result.z_u
    return ReferenceResult(setup_time, solve_time, solver.result.x.copy(), multipliers)


def solve_with_clarabel(form: ExtensiveForm) -> ReferenceResult:
    """Solve `form` with Clarabel, which takes the equations first and the bounds as rows."""
    identity, equality = sp.eye(len(form.q)), form.equality
    A = sp.vstack([form.A[equality], form.A[~equality], -identity, identity], "csr")
    rhs = np.r_[form.rhs[equality], form.rhs[~equality], -form.lower, form.upper]
    A, rhs = A[rhs < np.inf].tocsc(), rhs[rhs < np.inf]
    P, equality_count = sp.triu(form.P).tocsc(), equality.sum()
    cones = [
        clarabel.ZeroConeT(equality_count),
        clarabel.NonnegativeConeT(len(rhs) - equality_count),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    setup_time, solver = _time_call(
        lambda: clarabel.DefaultSolver(P, form.q, A, rhs, cones, settings)
    )
    solve_time, solution = _time_call(solver.solve)
    multipliers = np.zeros(len(equality))
    row_order = np.r_[np.flatnonzero(equality), np.flatnonzero(~equality)]
    multipliers[row_order] = solution.z[: len(equality)]
    return ReferenceResult(setup_time, solve_time, np.array(solution.x), multipliers)


def solve_with_highs(form: ExtensiveForm, method: str) -> ReferenceResult:
    """Solve the linear program `form` with HiGHS, without crossover.

    `method` is "simplex", "ipx" or "hipo". "ipm" is avoided, because it selects HiPO or IPX
    depending on whether highspy[extras] is installed.
    """
    solver = highspy.Highs()
    solver.setOptionValue("log_to_console", False)
    solver.setOptionValue("run_crossover", "off")
    log: list[str] = []
    if method == "hipo":
        solver.cbLogging.subscribe(lambda event: log.append(event.message))
    else:
        solver.setOptionValue("output_flag", False)
    # HiGHS keeps its default method, and raises nothing, if it rejects the option.
    if solver.setOptionValue("solver", method) != highspy.HighsStatus.kOk:
        raise SolverUnavailableError(f"HiGHS rejects solver={method!r}; install highspy[extras]")
    A, row_lower = form.A, np.where(form.equality, form.rhs, -np.inf)

    def load_model() -> None:
        solver.addCols(len(form.q), form.q, form.lower, form.upper, 0, [], [], [])
        solver.addRows(len(form.rhs), row_lower, form.rhs, A.nnz, A.indptr[:-1], A.indices, A.data)

    setup_time, _ = _time_call(load_model)
    solve_time, _ = _time_call(solver.run)
    note = _verify_hipo_log("".join(log)) if method == "hipo" else ""
    solution = solver.getSolution()
    variables, multipliers = np.array(solution.col_value), -np.array(solution.row_dual)
    return ReferenceResult(setup_time, solve_time, variables, multipliers, note)


def _verify_hipo_log(log: str) -> str:
    """Raise unless the HiGHS `log` shows that HiPO ran. Return a note if IPX finished the solve."""
    if HIPO_START_MESSAGE not in log:
        raise SolverUnavailableError("the HiGHS log does not show that HiPO started")
    if HIPO_FALLBACK_MESSAGE in log:
        raise SolverUnavailableError("HiGHS replaced HiPO with IPX")
    return "finished by IPX" if HIPO_RESTART_MESSAGE in log else ""


type ReferenceSolver = Callable[[ExtensiveForm], ReferenceResult]

QP_SOLVERS: dict[str, ReferenceSolver] = {
    "PIQP": partial(solve_with_piqp, kkt_solver="sparse_ldlt"),
    "PIQP multistage": partial(solve_with_piqp, kkt_solver="sparse_multistage"),
    "Clarabel": solve_with_clarabel,
}
LP_SOLVERS: dict[str, ReferenceSolver] = {
    "HiGHS simplex": partial(solve_with_highs, method="simplex"),
    "HiGHS IPX": partial(solve_with_highs, method="ipx"),
    "HiGHS HiPO": partial(solve_with_highs, method="hipo"),
}
REFERENCE_SOLVERS = QP_SOLVERS | LP_SOLVERS
