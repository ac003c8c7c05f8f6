"""The master (16): the exact operator on the convex hull of the columns, under the coupling rows.

Its columns and its iteration are in cpp/dantzig_wolfe. With safeguards, each block has separate
convex weights. That makes the feasible set larger than in the paper, and the method faster.
"""

import numpy as np

from bvi._ipm.block_mcp import Scaling
from bvi._ipm.semilinear_map import NonlinearTerm, SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.dantzig_wolfe.block_structure import BlockStructure
from bvi._methods.dantzig_wolfe.options import DantzigWolfeOptions
from bvi._methods.solve_state import SolveState
from bvi._native import core
from bvi._problems.operators.aggregative import AggregativeTerm
from bvi._utils.arrays import Array
from bvi._utils.resource_limits import require_memory

# Newton's method on an inexact master ends once the slope along its step has fallen by this
# factor. It converges quadratically, so that last step leaves a far smaller error.
INEXACT_MASTER_ACCURACY = 1e-4
# The elasticity of the coupling rows is divided by this after each master.
ELASTICITY_DIVISOR = 4
# Its scaled lower limit. A few columns may be unable to satisfy the coupling rows exactly.
MIN_ELASTICITY = 1e-6
# A scaled slack below this is the error of the subproblem on an active row.
SLACK_ROUNDOFF_TOL = 1e-11
# With more blocks than this, several share one set of convex weights, to keep the master small.
MAX_HULL_COUNT = 32
# The same with an oracle. Its columns are vertices, which cannot approach the solution themselves,
# and few of which stay active.
MAX_ORACLE_HULL_COUNT = 500
# The limit on the mean number of columns in a hull.
MAX_COLUMNS_PER_HULL = 20
# The limit on all columns with an oracle. A solution needs one for each dimension of its face.
MAX_ORACLE_COLUMN_COUNT = 4000
# A column is removed after this many masters that did not use it, unless `idle_rounds` is set.
DEFAULT_IDLE_ROUNDS = 5
# The memory for each entry of the master's dense matrix: two copies and two factors.
BYTES_PER_MATRIX_ENTRY = 32.0
# A dense Jacobian of more nonlinear variables than this is too expensive to form.
MAX_DENSE_JACOBIAN_SIZE = 300


def should_form_jacobian(F: SemilinearMap) -> bool:
    nonlinear = F.nonlinear
    return nonlinear is None or nonlinear.size <= MAX_DENSE_JACOBIAN_SIZE or nonlinear.is_sparse


class DantzigWolfeMaster:
    """Stores the columns and solves the master, for each row of `start`.

    Attributes
    ----------
    point, cost : array
        The last solution, with zeros for the multipliers of local rows that are not elastic, and
        the master's operator there.
    """

    def __init__(
        self,
        structure: BlockStructure,
        state: SolveState,
        scaling: Scaling,
        options: DantzigWolfeOptions,
        start: Array,
    ) -> None:
        self._resources = state.resources
        self._options = options
        is_decision = np.arange(structure.size) < structure.decision_count
        is_elastic = (structure.elastic_matrix.extract_diagonal() > 0).any(axis=0)
        # The entries of u that are convex combinations of columns.
        self._column_mask = is_decision | (structure.is_local_multiplier & is_elastic)
        is_omitted = structure.is_local_multiplier & ~is_elastic
        explicit_indices = np.flatnonzero(~(self._column_mask | is_omitted))
        self._explicit_count = len(explicit_indices)

        block_count = structure.groups.max() + 1
        max_hull_count = MAX_HULL_COUNT if options.oracle is None else MAX_ORACLE_HULL_COUNT
        hull_count = min(block_count, max_hull_count) if options.safeguards else 1
        self._max_column_count = (
            MAX_COLUMNS_PER_HULL * hull_count if options.oracle is None else MAX_ORACLE_COLUMN_COUNT
        )
        self._coupling_scale = (structure.is_coupling * scaling.diagonal_scale)[explicit_indices]
        self._row_weights = structure.is_coupling * scaling.variable_scale / scaling.objective_scale
        self._is_equality = np.isinf(structure.bounds.lower)
        self._elasticity = 1.0 if options.safeguards else 0.0

        # Every column satisfies its elastic rows, so adding them times the start's multipliers
        # changes nothing, if their slacks are entries too. It cancels most of F, whose product with
        # the round-off in x would hide the small curvature P of the multipliers.
        is_slack = self._column_mask & structure.is_multiplier
        self._size, self._slack_indices = structure.size, np.flatnonzero(is_slack)
        M, c = structure.conditions.M, structure.conditions.c
        self._slack_map = SemilinearMap(M.select_entries(is_slack[M.rows]), c)
        row_scale = scaling.objective_scale / scaling.variable_scale[is_slack]
        self._min_slack = SLACK_ROUNDOFF_TOL * row_scale
        operator = structure.build_master_operator()
        hull_indices = np.where(self._column_mask, structure.groups * hull_count // block_count, -1)
        self._native = core.DantzigWolfeMaster(
            len(start),
            np.r_[hull_indices, hull_indices[is_slack]],
            explicit_indices,
            operator.M,
            np.hstack([operator.c - self._slack_map.M.T @ start, start[:, is_slack]]),
            *structure.bounds.concatenate(Bounds.create_unbounded(len(row_scale))),
            np.r_[scaling.variable_scale, row_scale],
            scaling.objective_scale,
            None
            if operator.nonlinear is None
            else _describe_term(operator.nonlinear, should_form_jacobian(operator)),
        )
        self._native.set_points(self._append_slacks(np.where(is_omitted, 0.0, start)))
        self._read_solution()
        self._is_point_in_hull = not (options.safeguards and structure.is_local_multiplier.any())
        if self._is_point_in_hull:
            self.add_columns(start)

    @property
    def column_count(self) -> int:
        return self._native.get_column_count()

    def add_columns(self, u: Array) -> None:
        """Add each hull's part of `u`, which must satisfy the local constraints."""
        self._native.add_columns(self._append_slacks(u))

    def compute_gap(self, u: Array) -> float:
        """Return the mean derivative from `point` toward the subproblem's solution `u`."""
        direction = self._append_slacks(u) - self._native.get_points()
        direction[:, : self._size] *= self._column_mask
        return float(np.vdot(self._native.get_values(), direction)) / len(u)

    def solve(self) -> None:
        """Update `point` and `cost`.

        With safeguards the coupling rows are elastic, with a decreasing elasticity, which keeps the
        master solvable until the columns can satisfy them.
        """
        options, size = self._options, self.column_count + self._explicit_count
        require_memory(
            BYTES_PER_MATRIX_ENTRY * len(self.point) * size**2, f"a master of {size} variables"
        )
        elasticity = self._elasticity
        if self._is_point_in_hull:
            # This much already limits the move of the multipliers to their typical size.
            elasticity = min(elasticity, self._measure_violation())
        self._native.solve(
            elasticity * self._coupling_scale,
            INEXACT_MASTER_ACCURACY if options.safeguards else 0.0,
            self._resources.thread_count,
            self._resources.check_interrupt,
        )
        self._read_solution()
        self._is_point_in_hull = True
        if options.safeguards:
            self._elasticity = max(self._elasticity / ELASTICITY_DIVISOR, MIN_ELASTICITY)
            idle_rounds = options.idle_rounds or DEFAULT_IDLE_ROUNDS
            self._native.prune_columns(idle_rounds, self._max_column_count)

    def _read_solution(self) -> None:
        self.point = self._native.get_points()[:, : self._size]
        self.cost = self._native.get_values()[:, : self._size]

    def _append_slacks(self, u: Array) -> Array:
        slacks = self._slack_map(u)[:, self._slack_indices]
        return np.hstack([u, np.where(slacks > self._min_slack, slacks, 0.0)])

    def _measure_violation(self) -> float:
        """Return the largest scaled violation of a coupling row at `point`."""
        violations: Array = np.where(self._is_equality, np.abs(self.cost), -self.cost)
        return float((violations * self._row_weights).max(initial=0))


def _describe_term(term: NonlinearTerm, is_jacobian_affordable: bool) -> tuple[object, ...]:
    """Return the fields of MasterNonlinearTerm in cpp/dantzig_wolfe/master.hpp."""
    aggregative_term = term if isinstance(term, AggregativeTerm) else None

    def evaluate(u: Array) -> Array:
        return term.evaluate(u[:, : term.size])

    def evaluate_jacobian(u: Array) -> ScenarioMatrix:
        if aggregative_term is None:
            return term.evaluate_jacobian(u[:, : term.size])
        return aggregative_term.inner.evaluate_jacobian(aggregative_term.S @ u[:, : term.size])

    if aggregative_term is not None:
        return term.size, evaluate, evaluate_jacobian, aggregative_term.S.T
    use_jacobian = is_jacobian_affordable and term.has_jacobian
    return term.size, evaluate, evaluate_jacobian if use_jacobian else None, None
