"""Detection of the named values that differ between solutions near a given one."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bvi._ipm.block_arrow_solver import SolverResources, compute_scaling
from bvi._ipm.linear_system import FlatLayout
from bvi._ipm.linearization import NonFiniteOperatorError, linearize_system
from bvi._methods.critical_cone import CriticalCone
from bvi._problems.point import Point
from bvi._problems.problem import Problem
from bvi._problems.standard_form import StandardForm
from bvi._reductions.aggregates import AggregateReduction
from bvi._reductions.avar import AVaRReduction
from bvi._solve.named_arrays import build_named_arrays
from bvi._utils.resource_limits import SOLVE_THREAD_COUNT

# The search costs about a third of a solve. With more unknowns than this, that delay is acceptable
# only on request, and not for printing or storing a result.
MAX_CHEAP_UNKNOWN_COUNT = 2_000_000


@dataclass(frozen=True, eq=False)
class UniquenessSearch:
    """The deferred computation of `Result.not_unique` at the solution `point` of `form`."""

    problem: Problem
    form: StandardForm
    point: Point
    thread_count: int
    method: str

    @property
    def is_cheap(self) -> bool:
        """Whether the search may run unasked. It needs a factorization, which the problems that
        other methods than ``"newton"`` solve may be too large for."""
        unknown_count = self.point.x.size + self.point.mu.size
        return self.method == "newton" and unknown_count <= MAX_CHEAP_UNKNOWN_COUNT

    def find_names(self) -> tuple[str, ...] | None:
        """Return the variables and prices that are not unique, or None if that is unknown."""
        form = self.form
        # This runs on first use, when the other ranks would not take part.
        if form.process_group.size > 1 or form.has_resolvent or not _has_second_derivatives(form):
            return None
        with (
            np.errstate(all="ignore"),
            SOLVE_THREAD_COUNT.set(self.thread_count),
            suppress(NonFiniteOperatorError),
        ):
            if (masks := self._find_nonunique_entries()) is not None:
                indicators = self.problem.split_point(form, masks)
                return tuple(
                    name
                    for name, array in build_named_arrays(indicators, self.problem.labels).items()
                    if array.label.kind in ("variable", "price") and array.values.any()
                )
        return None

    def _find_nonunique_entries(self) -> Point | None:
        """Return 1 for each entry that is not unique, and 0 for the others."""
        form = self.form
        if AggregateReduction.accepts(form):
            aggregates = AggregateReduction(form)
            lifted = replace(self, form=aggregates.apply(), point=aggregates.lift_point(self.point))
            masks = lifted._find_nonunique_entries()
            return masks and aggregates.invert(masks)
        if AVaRReduction.accepts(form):
            reduction = AVaRReduction(form, scale_by_density=False)
            system, iterate = reduction.apply(), reduction.reduce_solution(self.point)
        else:
            system, iterate = form.build_system(), form.to_blocks(self.point)
        system = linearize_system(system, *iterate)
        layout = FlatLayout.from_system(system)
        resources = SolverResources(self.thread_count)
        cone = CriticalCone(
            system, layout.join_vector(*iterate), compute_scaling(system), resources
        )
        if (mask := cone.find_nonunique_entries()) is None:
            return None
        u, y = layout.split_vector(mask.astype(float))
        return form.from_blocks(u[:, : form.F.size + form.row_count], y[: form.G.size])


def _has_second_derivatives(form: StandardForm) -> bool:
    """Return False if a player has a `RiskMeasure`, which does not provide them."""
    return not (form.risk and form.risk.has_user_measures)
