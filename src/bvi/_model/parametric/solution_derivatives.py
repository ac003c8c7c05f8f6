"""The directional derivatives of all outputs of an exact solution, in the entries of a constant."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bvi._expression.graph import Degree
from bvi._ipm.block_arrow_solver import SolverResources
from bvi._methods.critical_cone import CriticalCone, SolutionChange
from bvi._methods.interior_point.driver import solve_by_newton
from bvi._methods.risk.weight_limit import find_reduced_measures
from bvi._methods.solve_state import SolveState
from bvi._model.compiler.cache import ModelProblem, ProblemCache
from bvi._model.model_data import Parameter
from bvi._model.parameters import override_constants
from bvi._model.parametric.central_path import CentralPath
from bvi._model.parametric.outputs import OutputFunction, OutputJacobian
from bvi._model.parametric.symbolic_model import SymbolicModel
from bvi._model.parametric.system import (
    ParameterDerivatives,
    ParametricSystem,
)
from bvi._model.risk_measures import evaluate_risk_measures
from bvi._problems.point import Point
from bvi._problems.problem import build_solve_form
from bvi._status import SolveTerminated
from bvi._utils.arrays import Array, compute_max_abs
from bvi._utils.process_group import SERIAL

# A small step in the constant, relative to its magnitude. It selects the side of a kink.
RELATIVE_STEP = 1e-5
# For a constant near zero, the step changes the scaled conditions by at least this much, so that
# the error of the solution does not dominate. It is at most the step for a constant of 1.
MIN_PERTURBATION_SIZE = 1e-7

# If the solution is discontinuous, the model is solved again after this many steps.
DISCONTINUITY_STEP_COUNT = 10
# The tolerance of that solve. It is tight because the increase is small.
RESOLVE_TOL = 1e-9
# A value has jumped if its derivative leaves this fraction of the largest value unexplained.
JUMP_THRESHOLD = 1e-2

# A center for this barrier parameter is as accurate as a solution.
LIMIT_BARRIER_PARAMETER = 1e-12
# It is another equilibrium if the players' costs differ by more than this fraction.
SAME_COST_TOL = 1e-3


class _Linearization(NamedTuple):
    """All first derivatives at the solution `x` for the parameters `p`."""

    x: Array
    p: Array
    cone: CriticalCone
    derivatives: ParameterDerivatives
    output_jacobian: OutputJacobian


class SolutionDifferentiator:
    """Linearizes the model of `cache` at its solution `point` once, for all entries of `constant`.

    Attributes
    ----------
    output_count : int
        The size of the vector of all outputs.
    named_indices : dict
        The arrays of a result, with their indices in that vector as values.
    cost_indices : array
        The indices of `SymbolicModel.player_costs`.
    """

    def __init__(
        self,
        cache: ProblemCache,
        model: SymbolicModel,
        constant: Parameter,
        point: Point,
        resources: SolverResources,
    ) -> None:
        self._cache, self._constant, self._point = cache, constant, point
        self._resources = resources
        self._system = ParametricSystem(model, [constant])
        arrays = model.build_named_nodes()
        self._outputs = OutputFunction(
            self._system, [*(array.values for array in arrays.values()), model.player_costs]
        )
        *indices, self.cost_indices = self._outputs.indices
        self.output_count = sum(part.size for part in self._outputs.indices)
        self.named_indices = {
            name: array._replace(values=values)
            for (name, array), values in zip(arrays.items(), indices, strict=True)
        }
        self._base = self._linearize(cache.get_or_build_problem(), point, constant.values[0])

    def differentiate_entry(self, index: int) -> tuple[Array, bool]:
        """Return the derivatives of the outputs in entry `index`, and whether they are one-sided.

        If the solution jumps, they are those just beyond the jump.
        """
        if (base := self._base) is not None:
            p_change = self._choose_step(base, index)
            change = self._compute_output_change(base, p_change)
            if (change := change or self._compute_change_past_jump(base, p_change)) is not None:
                return change.direction / p_change[index], change.is_one_sided
        return np.full(self.output_count, np.nan), True

    def _linearize(self, problem: ModelProblem, point: Point, p: Array) -> _Linearization | None:
        system = self._system
        x = system.reduce_solution(problem, point, p)
        if find_reduced_measures(system.model.form):
            if (limit := self._find_weight_limit(x, p)) is None:
                return None
            x = limit
        return _Linearization(
            x,
            p,
            CriticalCone(system.linearize(x, p), x, system.compute_scaling(x, p), self._resources),
            system.differentiate_in_parameters(x, p),
            self._outputs.evaluate_jacobian(x, p),
        )

    def _find_weight_limit(self, x: Array, p: Array) -> Array | None:
        """Return `x` with the multipliers that a risk density of zero has erased."""
        path = CentralPath(self._system, x, p, self._resources)
        if (center := path.find_center(p, LIMIT_BARRIER_PARAMETER, None)) is None:
            return None
        old, new = (self._outputs.evaluate(point, p)[self.cost_indices] for point in (x, center.x))
        is_same = compute_max_abs(new - old) <= SAME_COST_TOL * compute_max_abs(old)
        return center.x if is_same else None

    def _choose_step(self, base: _Linearization, index: int) -> Array:
        """Return a small increase of entry `index`, or a decrease if an increase is invalid."""
        direction = np.eye(1, len(base.p), index)[0]
        step = RELATIVE_STEP * (abs(base.p[index]) or 1.0)
        if step < RELATIVE_STEP:
            scales = base.cone.variable_scale, base.cone.row_scale
            rate = base.derivatives.compute_rate(direction, *scales)
            step = np.clip(MIN_PERTURBATION_SIZE / rate, step, RELATIVE_STEP)
        is_valid = self._is_valid(base.p + DISCONTINUITY_STEP_COUNT * step * direction)
        return np.asarray((step if is_valid else -step) * direction)

    def _is_valid(self, p: Array) -> bool:
        """Return whether no bounds cross at `p`, and no risk parameter is out of its range."""
        system = self._system
        if system.bound_degree > Degree.CONSTANT and np.greater(*system.evaluate_bounds(p)).any():
            return False
        if not system.model.has_symbolic_risk_parameters:
            return True
        try:
            with override_constants({self._constant: p}):
                evaluate_risk_measures(system.model.model_data)
        except ValueError:
            return False
        return True

    def _compute_output_change(
        self, base: _Linearization, p_change: Array
    ) -> SolutionChange | None:
        """Return the first-order change of the outputs, or None if the solution jumps.

        A function that has kinks is differentiated after the change, which selects their sides.
        """
        x, p, cone, derivatives, jacobian = base
        if not self._system.is_smooth_in_parameters:
            derivatives = self._system.differentiate_in_parameters(x, p + p_change)
        if (change := cone.compute_change(*derivatives.multiply(p_change))) is None:
            return None
        if not self._outputs.is_smooth:
            jacobian = self._outputs.evaluate_jacobian(x + change.direction, p + p_change)
        return change._replace(direction=jacobian.multiply(change.direction, p_change))

    def _compute_change_past_jump(
        self, base: _Linearization, p_change: Array
    ) -> SolutionChange | None:
        """Solve again after a small change of the constant, and differentiate that solution.

        A value that is not unique first jumps to one end of its range. Its derivative is NaN.
        Returns None if the solve fails.
        """
        p = base.p + DISCONTINUITY_STEP_COUNT * p_change
        problem = self._cache.build_problem({self._constant: p})
        point = self._solve_conditions(problem)
        shifted = point and self._linearize(problem, point, p)
        if not shifted or (change := self._compute_output_change(shifted, p_change)) is None:
            return None
        old, new = (self._outputs.evaluate(item.x, item.p) for item in (base, shifted))
        errors = np.abs(new - old - DISCONTINUITY_STEP_COUNT * change.direction)
        for array in self.named_indices.values():
            indices = np.ravel(array.values)
            scale = max(map(compute_max_abs, (old[indices], new[indices], p - base.p)))
            change.direction[indices[errors[indices] > JUMP_THRESHOLD * scale]] = np.nan
        return change._replace(is_one_sided=True)

    def _solve_conditions(self, problem: ModelProblem) -> Point | None:
        """Solve from the original point, without the tests and the report of `solve`."""
        form = build_solve_form(problem, SERIAL)
        state = SolveState(
            form,
            RESOLVE_TOL,
            thread_count=self._resources.thread_count,
            symbolic_cache=self._resources.symbolic_cache,
        )
        with suppress(SolveTerminated):
            solve_by_newton(form, state, form.clip_point(self._point))
            state.accept_at_precision_limit()
        return state.best_point if state.is_solved else None
