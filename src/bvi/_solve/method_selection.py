"""Selection of a driver from the arguments `method` and `options` of `solve`."""

from functools import partial

from bvi._methods.benders.options import BendersOptions, has_first_stage_resolvent
from bvi._methods.dantzig_wolfe.options import DantzigWolfeOptions
from bvi._methods.decomposition.proximal_matrices import add_proximal_labels
from bvi._methods.interior_point.driver import solve_by_newton
from bvi._methods.interior_point.first_attempt import AttemptContext
from bvi._methods.interior_point.recovery import run_recovery
from bvi._methods.projection import solve_by_projection
from bvi._methods.projection.options import ProjectionOptions
from bvi._methods.solve_state import Driver, SolveState
from bvi._problems.argument_labels import ROWS, X_VARIABLES, Z_VARIABLES
from bvi._problems.point import Point
from bvi._problems.problem import Problem
from bvi._problems.standard_form import StandardForm
from bvi._problems.vi import VI
from bvi._status import TerminationReason
from bvi._utils.validation import encode_block_labels, validate_choice
lazy from bvi._methods.benders.bunching import has_shared_matrices, solve_by_bunching
lazy from bvi._methods.benders.driver import solve_by_benders, uses_central_path
lazy from bvi._methods.dantzig_wolfe.driver import solve_by_dantzig_wolfe
lazy from bvi._methods.douglas_rachford import solve_by_douglas_rachford
lazy from bvi._methods.risk.density_iteration import solve_by_density_iteration
lazy from bvi._methods.risk.method_of_multipliers import solve_by_multipliers

type MethodOptions = BendersOptions | DantzigWolfeOptions | ProjectionOptions | None

METHODS = ("auto", "newton", "benders", "dantzig-wolfe", "extragradient", "projected")
# The methods that accept each type of options. "auto" selects the first.
METHODS_BY_OPTIONS = {
    BendersOptions: ("benders",),
    DantzigWolfeOptions: ("dantzig-wolfe",),
    ProjectionOptions: ("extragradient", "projected"),
}

# With this many scenarios that share their matrices, so many also share an optimal basis that
# Benders decomposition with bunching is faster than the interior-point method.
MIN_BUNCHING_SCENARIO_COUNT = 5000
# With more variables than this, a dense finite-difference Jacobian costs more than a method that
# needs none.
MAX_FINITE_DIFFERENCE_SIZE = 3000


def select_method(
    problem: Problem, form: StandardForm, method: str, options: MethodOptions
) -> tuple[str, Driver]:
    """Return the name of the method, and its driver inside any outer loops that `form` needs."""
    method = _resolve_method_argument(method, options)
    _validate_method_support(problem, form, method)
    scenario_count = form.process_group.allreduce_sum(form.scenario_count)
    driver: Driver
    if (
        method == "auto"
        and scenario_count >= MIN_BUNCHING_SCENARIO_COUNT
        and has_shared_matrices(form)
        and not form.has_resolvent
    ):
        driver = partial(solve_by_bunching, options=BendersOptions())
        return "benders", partial(_run_with_recovery, driver, TerminationReason.BENDERS_STALLED)

    name = _select_default_method(problem, form) if method == "auto" else method
    if method == "auto" and isinstance(problem, VI) and problem.default_oracle is not None:
        name, options = "dantzig-wolfe", DantzigWolfeOptions(oracle=problem.default_oracle)
    driver = _build_driver(problem, name, options)
    if method == "auto" and name == "dantzig-wolfe":
        driver = partial(_run_with_recovery, driver, TerminationReason.DANTZIG_WOLFE_STALLED)
    if risk := form.risk:
        # A method with a barrier solves an exact AVaR without an outer loop.
        has_barrier = name == "newton" or (
            name == "benders" and uses_central_path(form, _get_benders_options(options))
        )
        is_exact = any(not measure.tau for measure in risk.risk_averse_measures.values())
        if is_exact and not has_barrier:
            driver = partial(solve_by_multipliers, driver)
        if risk.has_user_measures:
            driver = partial(solve_by_density_iteration, driver)
    if form.has_resolvent and not (name == "benders" and has_first_stage_resolvent(form)):
        driver = partial(solve_by_douglas_rachford, driver)
    return name, driver


def _resolve_method_argument(method: str, options: object) -> str:
    """Return the method that `options` belongs to, or `method` if there are no options."""
    validate_choice(method, "method", METHODS)
    if options is None:
        return method
    for options_type, methods in METHODS_BY_OPTIONS.items():
        if not isinstance(options, options_type):
            continue
        if method not in ("auto", *methods):
            names = " or ".join(map(repr, methods))
            raise ValueError(f"options are for method={names}, but method is {method!r}")
        return methods[0] if method == "auto" else method
    raise ValueError(
        "options must be BendersOptions, DantzigWolfeOptions or ProjectionOptions, "
        f"got {type(options).__name__}"
    )


def _validate_method_support(problem: Problem, form: StandardForm, method: str) -> None:
    if form.process_group.size > 1 and not problem.has_scenarios:
        raise ValueError(
            "comm requires a problem that is separable by scenario, which excludes a VI, "
            "an MPS or .nl file, and a tree of more than two stages"
        )
    if form.process_group.size > 1 and problem.takes_full_vector:
        raise ValueError(
            "comm requires a problem that is separable by scenario, but F is an Operator; "
            "use a ScenarioOperator"
        )
    if form.nested_risk is not None and method not in ("auto", "newton"):
        raise ValueError(f'a risk-averse game on a tree requires method="newton", got {method!r}')


def _select_default_method(problem: Problem, form: StandardForm) -> str:
    term = form.F.nonlinear
    if term is None or term.has_jacobian:
        return "newton"
    if term.size * (form.scenario_count if term.is_coupled else 1) <= MAX_FINITE_DIFFERENCE_SIZE:
        return "newton"
    has_blocks = isinstance(problem, VI) and problem.variable_groups is not None
    return "dantzig-wolfe" if has_blocks else "extragradient"


def _get_benders_options(options: MethodOptions) -> BendersOptions:
    return options if isinstance(options, BendersOptions) else BendersOptions()


def _build_driver(problem: Problem, method: str, options: MethodOptions) -> Driver:
    if method == "newton":
        return solve_by_newton
    if method == "benders":
        return _build_benders_driver(problem, _get_benders_options(options))
    if method == "dantzig-wolfe":
        if not isinstance(problem, VI):
            raise ValueError(
                'method="dantzig-wolfe" requires a bvi.VI(..., blocks=...); for scenarios, pass '
                'method="benders" with BendersOptions(subsolver="dantzig-wolfe", blocks=...)'
            )
        if not isinstance(options, DantzigWolfeOptions):
            options = DantzigWolfeOptions()
        add_proximal_labels(problem.argument_labels.copy(), "options.Q", options.Q, X_VARIABLES)
        return partial(solve_by_dantzig_wolfe, problem, options)
    projection_form = None
    if isinstance(problem, VI) and not problem.stage_operators[0].resolvent:
        projection_form = problem.build_projection_form()
    step = options.step if isinstance(options, ProjectionOptions) else None
    return partial(solve_by_projection, method=method, projection_form=projection_form, step=step)


def _build_benders_driver(problem: Problem, options: BendersOptions) -> Driver:
    labels = problem.argument_labels.copy()
    labels.add_argument("options.blocks", options.blocks, X_VARIABLES)
    for name, axis in (("Q", X_VARIABLES), ("P", ROWS), ("R", Z_VARIABLES), ("U", X_VARIABLES)):
        add_proximal_labels(labels, f"options.{name}", getattr(options, name), axis)
    groups = problem.variable_groups
    if options.blocks is not None:
        variable_count = problem.stage_operators[0].size
        groups, _ = encode_block_labels(options.blocks, "options.blocks", variable_count)
    if groups is None and options.subsolver == "dantzig-wolfe":
        raise ValueError(
            'subsolver="dantzig-wolfe" requires the player of each variable: '
            "pass blocks= to BendersOptions"
        )
    return partial(solve_by_benders, options=options, groups=groups)


def _run_with_recovery(
    driver: Driver,
    reason: TerminationReason,
    form: StandardForm,
    state: SolveState,
    start: Point | None,
) -> None:
    """Run `driver`, and then the recovery strategies for `reason` if it did not converge."""
    driver(form, state, start)
    run_recovery(AttemptContext(form, state, start), reason)
