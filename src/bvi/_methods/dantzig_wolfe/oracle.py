"""Calls the user's solver of the subproblem, and decides when the built-in one must run too."""

import numpy as np

from bvi._methods.dantzig_wolfe.block_structure import BlockStructure, split_indices
from bvi._methods.dantzig_wolfe.options import DantzigWolfeOptions
from bvi._methods.solve_state import SolveState
from bvi._problems.operators.user_functions import validate_returned_array
from bvi._utils.arrays import Array
from bvi._utils.validation import validate_finite

# An oracle returns no multipliers, so the built-in subproblem must supply them. It costs far more,
# and runs only if the gap has been multiplied by this since its last run,
MULTIPLIER_GAP_RATIO = 1e-4
# or if that run was this many iterations ago,
MAX_MULTIPLIER_AGE = 20
# or if the gap is below this fraction of its terms, which is close to round-off.
GAP_ROUNDOFF_TOL = 1e-13
# An oracle's point is rejected if it violates a linear row of its block by this fraction of the
# largest term in those rows. The tolerance of an LP solver is far smaller.
MAX_RELATIVE_VIOLATION = 1e-4


class BlockOracle:
    """`DantzigWolfeOptions.oracle` on all blocks of a single problem."""

    def __init__(
        self, structure: BlockStructure, state: SolveState, options: DantzigWolfeOptions
    ) -> None:
        self._state = state
        self._options = options
        self._structure = structure
        decision_groups = structure.groups[: structure.decision_count]
        self._indices = split_indices(decision_groups, len(structure.block_names))
        self._reference_gap = 0.0
        self._multiplier_iteration = 0

    def query_blocks(self, point: Array, cost: Array) -> tuple[Array, Array]:
        """Return `point` with the oracle's solutions, and the mask of the entries that it set."""
        u, mask = point.copy(), np.zeros(point.shape[1], bool)
        if (oracle := self._options.oracle) is None:
            return u, mask
        for name, indices in zip(self._structure.block_names, self._indices, strict=True):
            solution = oracle(name, cost[0, indices])
            if solution is not None:
                u[0, indices] = validate_returned_array(
                    solution, f"oracle for block {name!r}", indices.shape
                )
                validate_finite(u[0, indices], f"the oracle's point for block {name!r}")
                mask[indices] = True
        self._validate_local_rows(u, mask)
        return u, mask

    def should_update_multipliers(self, iteration: int, gap: float, gap_terms: float) -> bool:
        """Record an `iteration` in which the oracle solved every block, with its absolute `gap`."""
        if iteration == 0:
            self._options.validate_for_complete_oracle()
            return False
        self._reference_gap = max(self._reference_gap, gap)
        is_due = (
            gap <= max(MULTIPLIER_GAP_RATIO * self._reference_gap, GAP_ROUNDOFF_TOL * gap_terms)
            or iteration >= self._multiplier_iteration + MAX_MULTIPLIER_AGE
        )
        if is_due:
            self._reference_gap, self._multiplier_iteration = gap, iteration
        return is_due

    def _validate_local_rows(self, u: Array, mask: Array) -> None:
        """Raise ValueError if the entries `mask` of `u` violate a linear row of their block."""
        structure = self._structure
        row_groups, x = structure.groups[structure.linear_offset :], u[:, : structure.F.size]
        slack: Array = (structure.d - structure.A @ x)[0]
        terms: Array = (np.abs(structure.d) + abs(structure.A) @ np.abs(x))[0]
        is_checked = np.isin(row_groups, structure.groups[mask])
        violations = is_checked * np.where(structure.equality, np.abs(slack), -slack)
        if violations.max(initial=0) > MAX_RELATIVE_VIOLATION * (is_checked * terms).max(initial=0):
            self._state.search_for_certificate()  # The block may have no feasible point.
            name = structure.block_names[row_groups[violations.argmax()]]
            raise ValueError(
                f"the oracle's point for block {name!r} violates a linear constraint of that block "
                f"by {violations.max():g}"
            )
