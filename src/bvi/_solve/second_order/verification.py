"""Accepts a stationary point only if it is a local minimum for each player.

From a saddle point or a maximum, the solve continues along a direction of negative curvature.
Newton's method converges to any nearby stationary point, so proximal steps, which only descend,
come first.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bvi._linalg.negative_curvature import compute_convexifying_shift
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.solve_state import Driver, SolveState
from bvi._problems.player_problems import NO_PLAYER, PlayerProblems
from bvi._problems.point import Point
from bvi._problems.problem import Problem
from bvi._problems.standard_form import StandardForm
from bvi._problems.termination import check_convergence
from bvi._solve.diagnostics import compute_scenario_offset
from bvi._solve.second_order.finite_steps import FiniteStepTest
from bvi._solve.second_order.hessians import evaluate_hessians, find_indefinite_players
from bvi._solve.second_order.linearization import Linearization
from bvi._solve.second_order.messages import describe_nonconvexity
from bvi._solve.second_order.quadratic_model import QuadraticModel
from bvi._status import SolveTerminated, StationaryPointRejected, Status
from bvi._utils.arrays import Array

# Negative curvature below this fraction of the Hessian's entries may be an error of the data, which
# files store with as few as seven digits, or of finite differences.
MIN_CURVATURE_TOL = 1e-6
# The Hessian of a nonlinear problem also inherits the error of the point: this multiple of `tol`,
NONLINEAR_CURVATURE_FACTOR = 10.0
# up to this limit.
MAX_CURVATURE_TOL = 1e-2
# For each restart: the fraction of the longest feasible step, and the number of proximal steps. A
# long step suits a quadratic cost, and a short one finds a minimum next to the stationary point.
RESTART_SCHEDULE = ((1.0, 2), (0.1, 8), (1.0, 16), (0.01, 32), (1.0, 64), (1.0, 128))
# The proximal term is this multiple of the shift that makes the Hessian diagonally dominant. A
# factor near 1 gives long steps, but a nearly singular subproblem.
PROXIMAL_SHIFT_FACTOR = 1.25
# Where the scenarios share their matrices, this many represent all: a direction consists of its
# mean over the scenarios, and of deviations from that mean.
SAMPLE_SIZE = 2
RECOVERY_NAME = "negative curvature"


class _Violation(NamedTuple):
    """The evidence that a stationary point is not a local minimum."""

    better_point: Point  # The end of a feasible step along which some costs decrease.
    players: Array  # The players who take that step.


def verify_local_minimum(
    problem: Problem, state: SolveState, driver: Driver, termination: SolveTerminated | None
) -> SolveTerminated | None:
    """Leave `state` solved only at a local minimum, and return the solve's termination.

    `termination` is the early exit that ended `driver`, if any. The solve then does not continue.
    """
    players = problem.describe_player_problems(state.form)
    if players is None or (players.decision_owners == NO_PLAYER).all():
        return termination
    if (point := state.best_point) is None or not state.is_solved:
        is_conclusive = termination is None or termination.status == Status.unbounded
        if players.epigraph is not None and point is not None and is_conclusive:
            certificate = None if termination is None else termination.certificate
            players.epigraph.validate_failure(point, certificate)
        return termination

    # A stationary point exists, so no certificate does.
    state.certificate_search = None
    search = _LocalMinimumSearch(problem, players, state, driver, point)
    is_verified = False
    try:
        is_verified = search.find_local_minimum(can_restart=termination is None)
    except SolveTerminated as error:
        termination = SolveTerminated(error.status)
    finally:
        # A restart reports its iterates to `state`, which accepts any stationary point.
        state.best_evaluated_point = search.point
        state.convergence = search.convergence._replace(is_solved=is_verified)
    if is_verified:
        state.message_suffix = "; ".join(filter(None, [state.message_suffix, search.qualifier]))
        return termination
    status = Status.numerical_error if termination is None else termination.status
    return StationaryPointRejected(status, search.rejection_reason)


class _LocalMinimumSearch:
    """Tests stationary points, and restarts the method from those that fail.

    Attributes
    ----------
    point, convergence
        The last stationary point, and the outcome of its convergence test.
    rejection_reason : str
        Why that point is not accepted yet.
    qualifier : str
        For the message of an accepted point, the nonconvexity that was found next to it, if any.
    """

    def __init__(
        self,
        problem: Problem,
        players: PlayerProblems,
        state: SolveState,
        driver: Driver,
        point: Point,
    ) -> None:
        self._problem = problem
        self._players = players
        self._state = state
        self._driver = driver
        self._curvature_tol = MIN_CURVATURE_TOL
        operators = players.cost_gradient or state.form.F, state.form.G
        self._is_quadratic = all(operator.nonlinear is None for operator in operators)
        if not self._is_quadratic:
            error_bound = min(NONLINEAR_CURVATURE_FACTOR * state.tol, MAX_CURVATURE_TOL)
            self._curvature_tol = max(MIN_CURVATURE_TOL, error_bound)
        self.qualifier = ""
        self.point = point
        self.convergence = state.convergence
        self.rejection_reason = "the point is stationary, but its curvature was not tested"

    def find_local_minimum(self, can_restart: bool) -> bool:
        """Return whether `point` is a local minimum, after any restarts."""
        violation, descent_point = self._find_violation(0), None
        for restart_index, (fraction, step_count) in enumerate(RESTART_SCHEDULE, 1):
            if violation is None or not can_restart:
                break
            self._state.begin_recovery(RECOVERY_NAME, "the point is not a local minimum")
            start = descent_point or _interpolate_points(
                self.point, violation.better_point, fraction
            )
            start, can_continue = self._take_proximal_steps(start, violation.players, step_count)
            # If the method returns to a saddle point, the descent resumes where it stopped. Unless
            # the costs are quadratic, it may be heading for that same point.
            descent_point = start if can_continue and self._is_quadratic else None
            child_state = self._solve_form(self._state.form, start)
            if child_state.is_solved and (point := child_state.best_point) is not None:
                self.point, self.convergence = point, child_state.convergence
                violation = self._find_violation(restart_index)
        return violation is None

    def _find_violation(self, attempt: int) -> _Violation | None:
        """Test `point`, and set `rejection_reason` if it fails. All ranks must call this."""
        self.qualifier = ""
        form, copies = self._state.form, self._problem.variable_copies
        steps = FiniteStepTest(self._players, form, copies, self.point, self._state.tol)
        return (
            self._find_slack_epigraph()
            or self._find_negative_curvature(steps, attempt)
            or self._find_inflection(steps)
        )

    def _find_slack_epigraph(self) -> _Violation | None:
        """Test whether `point` is still stationary with the nonsmooth terms as written."""
        if self._players.epigraph is None:
            return None
        # At a degenerate solution, a slack has an error as large as the square root of `tol`.
        form, tol = self._state.form, self._state.tol**0.5
        point, local_owners = self._players.epigraph.tighten_point(self.point, tol)
        owners = sorted(set().union(*form.process_group.allgather(local_owners)))
        if not owners or check_convergence(form, point, tol).is_solved:
            return None
        self.rejection_reason = (
            f"the cost of {owners[0]!r} is not convex in one of its maxima, minima or absolute "
            "values, and no local minimum was found"
        )
        return _Violation(point, np.zeros(0, int))

    def _find_negative_curvature(self, steps: FiniteStepTest, attempt: int) -> _Violation | None:
        """Test the second-order necessary conditions of every player at `point`."""
        state, form, point = self._state, self._state.form, self.point
        settings = self._curvature_tol, state.resources.check_interrupt
        players = find_indefinite_players(self._players, form, point, *settings)
        if not len(players) or self._has_convex_shared_matrices(players):
            return None
        conditions = steps.conditions
        model = QuadraticModel.from_linearization(conditions, players, state.tol)
        if (curvature := model.find_curvature_beyond_bounds(*settings)) is None:
            return None
        describe = partial(describe_nonconvexity, self._problem, form, self._players, conditions)
        descent = model.find_descent_step(*settings, attempt)
        if descent is None or not (self._is_quadratic or steps.confirms_curvature(model, descent)):
            cause = describe(model.entries, model.players, curvature.weights)
            self.qualifier = f"this is a local minimum, which need not be global: {cause}"
            return None
        cause = describe(model.entries, model.players, descent.weights)
        step = np.bincount(model.entries, descent.step, len(conditions.point))
        return self._reject_point(conditions, step, model.players[descent.step != 0], cause)

    def _has_convex_shared_matrices(self, players: Array) -> bool:
        """Return whether all scenarios share one quadratic problem that is convex for `players`."""
        form, point = self._state.form, self.point
        tables = form.F.M.values, form.A.values, form.B.values, *form.x_bounds
        if not (
            form.is_affine
            and form.process_group.size == 1
            and form.scenario_count > SAMPLE_SIZE
            and all(len(table) == 1 for table in tables)
        ):
            return False
        scenarios = slice(SAMPLE_SIZE)
        conditions = Linearization.from_point(
            self._players,
            form.select_scenarios(scenarios, np.full(SAMPLE_SIZE, 1 / SAMPLE_SIZE)),
            self._problem.variable_copies,
            Point(point.x[scenarios], point.z, point.mu[scenarios]),
        )
        model = QuadraticModel.from_linearization(conditions, players, self._state.tol)
        check_interrupt = self._state.resources.check_interrupt
        return model.is_convex_without_inequalities(self._curvature_tol, check_interrupt)

    def _find_inflection(self, steps: FiniteStepTest) -> _Violation | None:
        """Test the variables of a nonlinear problem that have no curvature at `point`."""
        form, players = self._state.form, self._players
        # On a tree, the risk densities are unknowns, and so do not follow a step.
        if self._is_quadratic or form.nested_risk:
            return None
        step = steps.find_inflection_step(
            self._curvature_tol, self._state.resources.check_interrupt
        )
        if step is None:
            return None
        conditions = steps.conditions
        entries = np.flatnonzero(step)
        owners = conditions.decision_owners[conditions.layout.list_entries()[0][entries]]
        owners = np.full_like(owners, owners.max())  # Any other entries are shared.
        cause = describe_nonconvexity(
            self._problem, form, players, conditions, entries, owners, np.abs(step[entries])
        )
        return self._reject_point(conditions, step, owners, cause)

    def _reject_point(
        self, conditions: Linearization, step: Array, players: Array, cause: str
    ) -> _Violation:
        form = self._state.form
        self.rejection_reason = f"the point is stationary, but not a local minimum: {cause}"
        better_point = conditions.move_point(form, self.point, step, compute_scenario_offset(form))
        return _Violation(better_point, np.unique(players))

    def _take_proximal_steps(
        self, point: Point, players: Array, step_count: int
    ) -> tuple[Point, bool]:
        """Repeatedly solve with a proximal term that makes the problems of `players` convex.

        Returns the last point, and whether more steps could descend from it.
        """
        form = self._state.form
        if not len(players):
            return point, False
        for _ in range(step_count):
            if check_convergence(form, point, self._state.tol).is_solved:
                return point, False
            # The shift makes a cost convex only near `point`, unless that cost is quadratic.
            model = form if self._is_quadratic else form.linearize(point)
            operators = model.F.freeze_coupling(point.x), model.G
            x_shift, z_shift = (
                ScenarioMatrix.from_diagonal(
                    PROXIMAL_SHIFT_FACTOR
                    * compute_convexifying_shift(hessian)
                    * np.isin(owners, players)
                ).drop_zeros()
                for hessian, owners in evaluate_hessians(self._players, operators, point)
            )
            proximal_form = replace(
                model,
                F=model.F.add_linear_term(x_shift, point.x),
                G=model.G.add_linear_term(z_shift, point.z[None]),
            )
            child_state = self._solve_form(proximal_form, point, "proximal")
            if not child_state.is_solved:
                return point, False
            point = child_state.best_point or point
        return point, True

    def _solve_form(self, form: StandardForm, start: Point, phase: str | None = None) -> SolveState:
        """Run the method on `form`, unless `start` solves it."""
        with self._state.create_child_state(form, self._state.tol, phase=phase) as child_state:
            if not child_state.update_best_point(start).is_solved:
                self._driver(form, child_state, start)
        return child_state


def _interpolate_points(start: Point, end: Point, fraction: float) -> Point:
    parts = (old + fraction * (new - old) for old, new in zip(start, end, strict=True))
    return Point.from_parts(parts, start.subgradients)
