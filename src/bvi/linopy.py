"""Solve linopy models, including those of PyPSA networks.

Importing this module registers ``solver_name="bvi"`` with linopy. It needs the extra ``linopy``.
"""

import inspect
import warnings
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from bvi._labels.alignment import normalize_labels
from bvi._labels.axis import Axis
from bvi._labels.solution_labels import Label, SolutionLabels
from bvi._linalg.bounds import Bounds
from bvi._problems.quadratic_program import QuadraticProgram
from bvi._solve.solve import solve as solve_problem
from bvi._status import Status
from bvi._utils.arrays import Array
from bvi._utils.optional_imports import import_optional

# This raises an ImportError that names the extra to install.
import_optional("linopy", "linopy", "bvi.linopy")

import linopy  # noqa: E402
from linopy import constants, solvers  # noqa: E402

__all__ = ["solve"]

SOLVER_NAME = "bvi"

# Bounds may cross by this fraction of their magnitude, or of 1, through round-off in the data.
BOUND_ROUNDOFF_TOL = 1e-12

# linopy stores a solution only if the termination condition is "optimal" or one of the two limits.
# "suboptimal" would also store it, although an inaccurate point need not even be feasible.
_TERMINATION_CONDITIONS = {
    Status.solved: "optimal",
    Status.inaccurate: "other",
    Status.infeasible: "infeasible",
    Status.unbounded: "unbounded",
    Status.iteration_limit: "iteration_limit",
    Status.time_limit: "time_limit",
    Status.stopped: "user_interrupt",
    Status.numerical_error: "internal_solver_error",
}

_OPTION_NAMES = (
    *(name for name in inspect.signature(solve_problem).parameters if name != "problem"),
    "relax_integers",
    "log_to_console",  # PyPSA passes this to every solver.
)


def solve(model: linopy.Model, *, relax_integers: bool = False, **settings: Any) -> tuple[str, str]:
    """Solve a linear or convex quadratic linopy model in place.

    This is ``model.solve(solver_name="bvi")``. The solution, duals, objective value and status are
    stored in `model`, as linopy's own solvers store them. If the model is not solved, a warning
    gives the reason.

    Parameters
    ----------
    model : linopy.Model
        The model. For a PyPSA network, pass ``network.optimize.create_model()``.
    relax_integers : bool, optional
        Whether to treat integer and binary variables as continuous.
    **settings
        Keyword arguments for `bvi.solve`, such as ``tol`` and ``time_limit``.

    Returns
    -------
    status : str
        linopy's status, such as ``"ok"``.
    termination_condition : str
        linopy's termination condition, such as ``"optimal"``.

    Raises
    ------
    ValueError
        If the model has no objective, semi-continuous variables, special ordered sets or
        indicator constraints, or if it has integer variables and `relax_integers` is false.

    Examples
    --------
    >>> import linopy
    >>> import bvi.linopy
    >>> model = linopy.Model()
    >>> output = model.add_variables(lower=0, name="output")
    >>> demand = model.add_constraints(output >= 40, name="demand")
    >>> _ = model.add_objective(3 * output)
    >>> bvi.linopy.solve(model)
    ('ok', 'optimal')
    >>> round(model.objective.value, 3)
    120.0
    """
    if not isinstance(model, linopy.Model):
        raise ValueError(f"model must be a linopy.Model, got {type(model).__name__}")
    return model.solve(SOLVER_NAME, relax_integers=relax_integers, **settings)


class BviSolver(solvers.Solver):  # type: ignore[misc]
    """linopy's interface to bvi. It reads the model's matrices, whatever `io_api` was requested.

    `solver_model` stays None, because PyPSA refuses to copy a network whose model has one.
    """

    display_name = SOLVER_NAME
    features = frozenset(
        {
            solvers.SolverFeature.DIRECT_API,
            solvers.SolverFeature.QUADRATIC_OBJECTIVE,
            solvers.SolverFeature.SOLUTION_FILE_NOT_NEEDED,
        }
    )

    @classmethod
    def is_available(cls) -> bool:
        return True

    def _build(self, problem_fn: Path | None = None, **_build_options: Any) -> None:
        """Validate the model and the options. `problem_fn` is a file that linopy later removes."""
        for name in self.options:
            if name not in _OPTION_NAMES:
                raise ValueError(
                    f"the solver bvi has no option {name!r}; it has {', '.join(_OPTION_NAMES)}"
                )
        _validate_continuous(self.model, self.options.get("relax_integers", False))
        self._validate_model()
        self._cache_model_labels(self.model)
        self._problem_fn, self.io_api = problem_fn, "direct"

    def _run_direct(
        self,
        solution_fn: Path | None = None,
        log_fn: Path | None = None,
        warmstart_fn: Path | None = None,
        basis_fn: Path | None = None,
        **_run_options: Any,
    ) -> constants.Result:
        """Solve the model. `solution_fn` is set only if the user asked linopy to keep files."""
        if warmstart_fn or basis_fn:
            raise ValueError(
                "warmstart_fn and basis_fn are not supported, because bvi has no simplex basis"
            )
        if solution_fn and self._problem_fn:
            self.model.to_file(self._problem_fn, progress=False)
        matrices = self.model.matrices
        if name := _find_variable_with_crossed_bounds(self.model, matrices):
            return self._convert_outcome(
                Status.infeasible, f"variable {name!r} has a lower bound above its upper bound"
            )

        settings = dict(self.options)
        settings.pop("relax_integers", None)
        settings.setdefault("verbose", bool(settings.pop("log_to_console", False)))
        result = solve_problem(_build_program(self.model, matrices), **settings)
        if log_fn:
            log_fn.write_text("".join(f"{item}\n" for item in (*result.history, result)), "utf-8")
        if solution_fn and result.success:
            result.to_csv(solution_fn)
        solution = constants.Solution(
            _scatter_values(result.x, matrices.vlabels, self._n_vars),
            _scatter_values(result.mu, matrices.clabels, self._n_cons),
            result.objective,
        )
        report = constants.SolverReport(result.seconds, barrier_iterations=result.iterations)
        return self._convert_outcome(result.status, result.message, solution, report)

    def _convert_outcome(
        self,
        status: Status,
        message: str,
        solution: constants.Solution | None = None,
        report: constants.SolverReport | None = None,
    ) -> constants.Result:
        """Return linopy's result. It has NaN as its objective unless linopy's status is "ok"."""
        if status != Status.solved:
            warnings.warn(f"bvi: {status}: {message}", skip_file_prefixes=_LIBRARY_PATHS)
        outcome = constants.Status.from_termination_condition(_TERMINATION_CONDITIONS[status])
        outcome.legacy_status = message
        return self._make_result(
            outcome, solution if outcome.is_ok else constants.Solution(), report=report
        )


# A warning is attributed to the first caller outside these paths.
_LIBRARY_PATHS = (str(Path(__file__).parent), str(Path(linopy.__file__).parent))


def _register_solver() -> None:
    """Add `BviSolver` to linopy, which has no plug-in interface, without changing its default."""
    members = {member.name: member.value for member in solvers.SolverName}
    members[BviSolver.__name__] = SOLVER_NAME
    solvers.SolverName = Enum("SolverName", members, module=solvers.__name__)  # type: ignore[misc]
    setattr(solvers, BviSolver.__name__, BviSolver)
    solvers._SOLVER_PROBE_ORDER = tuple(dict.fromkeys([*solvers._SOLVER_PROBE_ORDER, SOLVER_NAME]))
    solvers._QuadraticSolvers._filter |= {SOLVER_NAME}
    for names in (solvers.available_solvers, solvers.quadratic_solvers, solvers.licensed_solvers):
        names.refresh()


def _validate_continuous(model: linopy.Model, relax_integers: bool) -> None:
    """Raise ValueError for the first discrete variable of `model`."""
    discrete_variables = {
        "semi-continuous": model.semi_continuous,
        "in a special ordered set": model.variables.sos,
    }
    if not relax_integers:
        discrete_variables |= {"integer": model.integers, "binary": model.binaries}
    for kind, variables in discrete_variables.items():
        for name in variables:
            message = f"variable {name!r} is {kind}, but bvi solves only continuous models"
            if kind in ("integer", "binary"):
                message += "; pass relax_integers=True to solve the relaxation"
            raise ValueError(message)


def _find_variable_with_crossed_bounds(model: linopy.Model, matrices: Any) -> str | None:
    """Return the name of a variable whose lower bound exceeds its upper beyond round-off."""
    is_crossed = (matrices.lb > matrices.ub) & ~np.isclose(
        matrices.lb, matrices.ub, BOUND_ROUNDOFF_TOL, BOUND_ROUNDOFF_TOL
    )
    if not is_crossed.any():
        return None
    return model.variables.get_name_by_label(int(matrices.vlabels[is_crossed.argmax()]))


def _build_program(model: linopy.Model, matrices: Any) -> QuadraticProgram:
    size, senses, rhs = len(matrices.vlabels), matrices.sense, matrices.b
    row_limits = Bounds(
        np.where(senses == "<", -np.inf, rhs)[None], np.where(senses == ">", np.inf, rhs)[None]
    )
    labels = (
        *_build_labels(model.variables, matrices.vlabels, "x", "variable"),
        *_build_labels(model.constraints, matrices.clabels, "mu", "price"),
    )
    return QuadraticProgram(
        Q=sp.csr_array((size, size) if matrices.Q is None else matrices.Q),
        c=matrices.c,
        constant=0.0,
        maximize=model.objective.sense == "max",
        A=sp.csr_array((0, size) if matrices.A is None else matrices.A),
        row_limits=row_limits,
        bounds=Bounds(matrices.lb[None], np.maximum(matrices.lb, matrices.ub)[None]),
        labels=SolutionLabels(labels),
    )


def _build_labels(container: Any, active_ids: Array, part: str, kind: str) -> list[Label]:
    """Return labels for the variables or constraints in `container`, for use in messages.

    `active_ids` are linopy's integer labels of the entries that are not masked. An array with
    masked entries gets no axes, and its remaining entries are numbered consecutively.
    """
    labels = []
    for name, item in container.items():
        first_id, end_id = item.range
        start, stop = np.searchsorted(active_ids, item.range).tolist()
        if stop - start == end_id - first_id:
            axes = tuple(Axis(dim, normalize_labels(item.coords[dim])) for dim in item.coord_dims)
            labels.append(Label(name, part, start, tuple(map(len, axes)), kind, axes=axes))
        else:
            labels.append(Label(name, part, start, (stop - start,), kind))
    return labels


def _scatter_values(values: Array, active_ids: Array, id_count: int) -> Array:
    """Return `values` indexed by linopy's integer labels, with NaN at the masked entries."""
    scattered = np.full(id_count, np.nan)
    scattered[active_ids] = values
    return scattered


_register_solver()
