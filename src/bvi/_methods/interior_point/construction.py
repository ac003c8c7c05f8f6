"""Creates the interior-point solver of a problem: selects the reduction and the step rule."""

import numpy as np

from bvi._ipm.block_arrow_solver import SolverResources
from bvi._ipm.block_mcp import BlockVector, Scaling
from bvi._ipm.solver import InteriorPointSolver
from bvi._ipm.step_rules import DensityScaledStep, FullNewtonStep, PseudoTransientStep, StepRule
from bvi._problems.point import Point
from bvi._problems.risk.avar import compute_default_tau
from bvi._problems.standard_form import StandardForm
from bvi._reductions.aggregates import AggregateReduction
from bvi._reductions.avar import AVaRReduction, TreeDensityScaling
from bvi._reductions.avar_system import AVaRSystem
from bvi._reductions.presolve import Presolve
from bvi._reductions.reduction import BlockFormReduction, ReductionChain, SystemReduction
from bvi._utils.arrays import Array

# The regularization of a game's Newton systems. Contracts are nearly redundant, and a larger value
# would slow their convergence.
GAME_REGULARIZATION = 1e-10
# The initial barrier parameter of full Newton steps, small enough to leave the start unchanged.
LOCAL_BARRIER_PARAMETER = 1e-10
# A smoothing of this multiple of the default tau leaves no tail indicator near a bound.
LOCAL_SMOOTHING_FACTOR = 30


def create_solver(
    form: StandardForm,
    resources: SolverResources,
    start: Point | None,
    barrier_parameter: float,
    scaling: Scaling | None = None,
) -> tuple[InteriorPointSolver, SystemReduction]:
    """Return a solver at its initial iterate, and the reduction that maps its points to `form`.

    `scaling` is used for an affine problem that is not presolved, and for a two-stage game.
    Without it, the `barrier_parameter` of an affine problem is raised to match its `start`.
    """
    if TreeDensityScaling.accepts(form):
        return _create_tree_solver(form, resources, start, barrier_parameter)
    if AggregateReduction.accepts(form):
        aggregates = AggregateReduction(form)
        lifted_start = start and aggregates.lift_point(start)
        solver, inner = create_solver(
            aggregates.apply(), resources, lifted_start, barrier_parameter
        )
        return solver, ReductionChain(aggregates, inner)
    if Presolve.accepts(form):
        presolve = Presolve(form, resources)
        block_form = BlockFormReduction(presolve.apply())
        reduced_start = None if start is None else presolve.reduce_point(start)
        solver = _create_affine_solver(block_form, resources, reduced_start, barrier_parameter)
        return solver, ReductionChain(presolve, block_form)
    block_form = BlockFormReduction(form)
    if form.is_affine:
        solver = _create_affine_solver(block_form, resources, start, barrier_parameter, scaling)
        return solver, block_form
    iterate = None if start is None else form.to_blocks(start)
    if AVaRReduction.accepts(form):
        reduction = AVaRReduction(form)
        tail_indicators = None if start is None else start.subgradients.tail_indicators
        solver = create_avar_solver(
            reduction.avar_system, resources, iterate, barrier_parameter, scaling, tail_indicators
        )
        return solver, reduction
    solver = InteriorPointSolver(block_form.apply(), resources, iterate, barrier_parameter)
    return solver, block_form


def create_local_game_solver(
    form: StandardForm, resources: SolverResources, start: Point
) -> tuple[InteriorPointSolver, SystemReduction]:
    """Return a solver that takes full Newton steps on a two-stage game, and its reduction.

    Every tail indicator starts away from its bounds. The steps converge to the equilibrium near
    `start`, even to an unstable one at which costs are tied.
    """
    reduction = AVaRReduction(form, scale_by_density=False)
    avar_system, iterate = reduction.avar_system, form.to_blocks(start)
    neutral_scaling = InteriorPointSolver(
        avar_system.build_risk_neutral_system(), resources, iterate, LOCAL_BARRIER_PARAMETER
    ).scaling
    default_tau = max(
        compute_default_tau(player_costs, form.probabilities, form.process_group)
        for player_costs in avar_system.term.cost_model.evaluate(start.x).T
    )
    complementarity = LOCAL_SMOOTHING_FACTOR * default_tau * avar_system.kappa.max()
    solver = InteriorPointSolver(
        reduction.apply(),
        resources,
        avar_system.extend_start(*iterate, complementarity, None),
        LOCAL_BARRIER_PARAMETER,
        avar_system.extend_scaling(neutral_scaling),
        FullNewtonStep(GAME_REGULARIZATION),
    )
    return solver, reduction


def create_avar_solver(
    avar_system: AVaRSystem,
    resources: SolverResources,
    start: BlockVector | None,
    barrier_parameter: float,
    scaling: Scaling | None,
    tail_indicators: Array | None = None,
) -> InteriorPointSolver:
    """Return a solver for `avar_system.system`.

    `start` and `scaling` refer to the system without eta and v. If either is None, it is taken from
    the risk-neutral game.
    """
    is_warm_start = start is not None
    if start is None or scaling is None:
        neutral_solver = InteriorPointSolver(
            avar_system.build_risk_neutral_system(), resources, start, barrier_parameter, scaling
        )
        scaling = neutral_solver.scaling
        if start is None:
            start = neutral_solver.get_point()
            barrier_parameter = neutral_solver.measure_barrier_parameter()
        del neutral_solver  # Free its factors before the next solver allocates its own.
    scaling = avar_system.extend_scaling(scaling)

    step_rule: StepRule | None = None
    if avar_system.is_density_scaled:
        is_nonlinear = avar_system.term.cost_model.gradient.nonlinear is not None
        line_search_mask = ~avar_system.risk_row_mask if is_nonlinear else np.zeros(0, bool)
        step_rule = DensityScaledStep(
            GAME_REGULARIZATION, line_search_mask, len(avar_system.measures)
        )
    elif avar_system.term.has_cost_coupling:
        has_poles = np.array(
            [bool(measure.tau) and measure.smoothing == "sqrt" for measure in avar_system.measures]
        )
        step_rule = PseudoTransientStep(
            GAME_REGULARIZATION, avar_system.eta_indices, avar_system.kappa, has_poles
        )

    start = avar_system.extend_start(
        *start,
        barrier_parameter * scaling.objective_scale,
        tail_indicators,
        scale_multipliers=is_warm_start,
    )
    return InteriorPointSolver(
        avar_system.system,
        resources,
        start,
        barrier_parameter,
        scaling,
        step_rule,
        GAME_REGULARIZATION,
    )


def estimate_squared_distance(form: StandardForm, start: Point, scaling: Scaling) -> float:
    """Return the mean square of the scaled natural residual at `start`, capped at 1.

    As a barrier parameter, it lets the iterates move about as far as `start` is from a solution.
    """
    squared_norms = []
    for bounds, values, operator_value, scale in zip(
        form.all_bounds,
        start,
        form.evaluate_conditions(start),
        form.split_by_part(scaling.variable_scale),
        strict=True,
    ):
        residual = bounds.compute_natural_residual(
            values, operator_value * (scale**2 / scaling.objective_scale)
        )
        squared_norms.append(np.einsum("wj,wj,j->w", residual, residual, scale**-2.0))
    x_squares, z_squares, mu_squares = squared_norms
    total = float(form.compute_expectation(x_squares + mu_squares)) + z_squares[0]
    return float(min(total / max(len(scaling.variable_scale), 1), 1.0))


def _create_affine_solver(
    block_form: BlockFormReduction,
    resources: SolverResources,
    start: Point | None,
    barrier_parameter: float,
    scaling: Scaling | None = None,
) -> InteriorPointSolver:
    form, system = block_form.form, block_form.apply()
    iterate = None if start is None else form.to_blocks(start)
    if start is None or scaling is not None:
        return InteriorPointSolver(system, resources, iterate, barrier_parameter, scaling)

    def compute_barrier_parameter(solver_scaling: Scaling) -> float:
        return max(barrier_parameter, estimate_squared_distance(form, start, solver_scaling))

    return InteriorPointSolver(system, resources, iterate, compute_barrier_parameter)


def _create_tree_solver(
    form: StandardForm, resources: SolverResources, start: Point | None, barrier_parameter: float
) -> tuple[InteriorPointSolver, SystemReduction]:
    reduction = TreeDensityScaling(form)
    solver = InteriorPointSolver(
        reduction.apply(),
        resources,
        None if start is None else reduction.reduce_point(start),
        barrier_parameter,
        step_rule=DensityScaledStep(GAME_REGULARIZATION, ~reduction.nested_risk.is_risk_row, 0),
    )
    return solver, reduction
