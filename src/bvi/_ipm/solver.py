"""The interior-point solver of a `BlockMCP`: its kernel, starting point and step rule.

The iteration loop is in cpp/ipm.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from bvi._ipm.block_arrow_solver import (
    BlockArrowSolver,
    BlockDetection,
    IterationInfo,
    SolverResources,
)
from bvi._ipm.block_mcp import BlockMCP, BlockVector, Scaling
from bvi._ipm.linearization import BlockOperator, NonFiniteOperatorError
from bvi._ipm.starting_point import iter_starting_points
from bvi._ipm.step_rules import (
    DEFAULT_REGULARIZATION,
    NORMAL_EQUATIONS_REGULARIZATION,
    LineSearch,
    StepRule,
)
from bvi._native import core
from bvi._status import TerminationReason
from bvi._utils.arrays import Array

_TERMINATION_REASONS = {
    core.IpmStatus.CONVERGED: None,
    core.IpmStatus.STALLED: TerminationReason.STALLED,
    core.IpmStatus.DIVERGED: TerminationReason.DIVERGED,
    core.IpmStatus.STEP_FAILED: TerminationReason.STEP_FAILED,
}


class InteriorPointSolver:
    """A primal-dual interior-point method for `system`.

    If the nonlinear term couples the scenarios, they are merged into one block. The attributes
    `system` and `arrow_solver` then have that flattened layout, while starts, returned points
    and `scaling` keep the caller's.

    Parameters
    ----------
    system
        The problem.
    resources
        The threads, callbacks and cache of the kernel.
    start
        The starting point, or None for a cold start.
    barrier_parameter
        The scaled barrier parameter at `start`, or a function that computes it from the scaling.
    scaling
        The scaling to use. By default it is computed from `system`.
    step_rule
        By default, `StepRule` for an affine system and `LineSearch` for a nonlinear one.
    regularization
        The regularization of the default step rule.
    extended_precision
        Factor an affine system in double-double precision if it is small enough. Each iteration
        then costs several times as much.

    Raises
    ------
    NonFiniteOperatorError
        If a nonlinear system is not finite at the start.
    """

    def __init__(
        self,
        system: BlockMCP,
        resources: SolverResources,
        start: BlockVector | None = None,
        barrier_parameter: float | Callable[[Scaling], float] = 1.0,
        scaling: Scaling | None = None,
        step_rule: StepRule | None = None,
        regularization: float | None = None,
        extended_precision: bool = False,
    ) -> None:
        self._is_trial = False  # Whether the last reported point is an active-set trial.
        self._scenario_count, self._block_size = system.scenario_count, system.block_size
        if system.nonlinear is not None and system.nonlinear.is_coupled:
            system = system.flatten_scenarios()
            scaling = scaling and self._flatten_scaling(scaling)
        self.system = system

        if regularization is None:
            uses_normal_equations = system.is_affine and len(system.eliminate_first) > 0
            regularization = (
                NORMAL_EQUATIONS_REGULARIZATION if uses_normal_equations else DEFAULT_REGULARIZATION
            )
        self.step_rule = step_rule or (StepRule if system.is_affine else LineSearch)(regularization)

        operator = BlockOperator(system, resources)
        self.step_rule.prepare_system(operator.native)
        if not system.is_affine:
            start = self._unflatten_point(*self._linearize_at_start(operator, start))
        self.arrow_solver = operator.create_solver(scaling)
        if extended_precision and self.arrow_solver.supports_extended_precision:
            self.arrow_solver = BlockArrowSolver(system, resources, scaling, BlockDetection.NONE)
            self.arrow_solver.native.extend_precision()
        elif step_rule is None and system.is_affine:
            # Under the mean step, some blocks take shorter steps than the others. They recover
            # from that only if they have curvature, which those of a linear program lack.
            needs_min_step = len(system.is_dual) > 0 or not self.arrow_solver.has_blocks
            use_mean_step = not system.process_group.allreduce_max(needs_min_step)
            self.step_rule = StepRule(regularization, use_mean_step)

        if callable(barrier_parameter):
            barrier_parameter = barrier_parameter(self.scaling)
        self.restart(start, barrier_parameter)

    def run_iterations(
        self, is_done: Callable[[IterationInfo], bool], tol: float | None = None
    ) -> TerminationReason | None:
        """Iterate until `is_done` returns True, and return None, or else the reason for stopping.

        `is_done` is called for each iterate and each active-set trial. If `tol` is set, active-set
        polishing is attempted as the residual approaches it.
        """

        def on_iteration(info: IterationInfo) -> bool:
            self._is_trial = info.is_trial
            return bool(is_done(info))

        native_system = self.arrow_solver.native_system
        status = core.run_interior_point(native_system, self.step_rule, tol, on_iteration)
        return _TERMINATION_REASONS[status]

    @property
    def scaling(self) -> Scaling:
        """The scaling of one scenario's variables and of the linking variables."""
        scaling = self.arrow_solver.scaling
        if self.system.block_size == self._block_size:
            return scaling
        block_scale, link_scale = self.system.split_vector(scaling.variable_scale)
        if len(block_scale):
            block_scale = block_scale.reshape(-1, self._block_size).mean(0)
        return Scaling(np.r_[block_scale, link_scale], scaling.objective_scale)

    def get_point(self, best: bool = False) -> BlockVector:
        """Return the last reported iterate or trial point or, with `best`, the best iterate."""
        if self._is_trial and not best:
            point = self.system.clip_point(*self.arrow_solver.get_trial_point())
        else:
            point = self.arrow_solver.get_point(best)
        return self._unflatten_point(*point)

    def measure_barrier_parameter(self) -> float:
        """Return the scaled mean product of slack and dual, or 1 if no bound is finite."""
        return self.arrow_solver.evaluate_iterate(0.0).barrier_parameter or 1.0

    def restart(self, start: BlockVector | None, barrier_parameter: float) -> None:
        """Restart from `start`, centered for `barrier_parameter`, or cold if `start` is None."""
        if start is None:
            self.arrow_solver.start_cold()
        elif not self.arrow_solver.start_at(*self._flatten_point(*start), barrier_parameter):
            raise NonFiniteOperatorError

    def _linearize_at_start(
        self, operator: BlockOperator, start: BlockVector | None
    ) -> BlockVector:
        """Linearize at the first candidate where that is possible, and return that point."""
        for point in iter_starting_points(self.system, start and self._flatten_point(*start)):
            with suppress(NonFiniteOperatorError):
                operator.linearize(*point)
                return point
        raise NonFiniteOperatorError

    def _flatten_point(self, u: Array, y: Array) -> BlockVector:
        """Convert a point from the caller's layout to the kernel's."""
        return u.reshape(self.system.scenario_count, self.system.block_size), y

    def _unflatten_point(self, u: Array, y: Array) -> BlockVector:
        """Convert a point from the kernel's layout to the caller's."""
        return u.reshape(self._scenario_count, self._block_size), y

    def _flatten_scaling(self, scaling: Scaling) -> Scaling:
        """Repeat the scale of the block variables for each scenario of a flattened system."""
        block_scale, link_scale = np.split(scaling.variable_scale, [self._block_size])
        variable_scale = np.r_[np.tile(block_scale, self._scenario_count), link_scale]
        return Scaling(variable_scale, scaling.objective_scale)
