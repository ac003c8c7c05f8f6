"""Verification of an equilibrium: how much each player could gain by deviating unilaterally."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvi._analysis.deviation import (
    Decisions,
    Deviation,
    DeviationSettings,
    DeviationSource,
    Response,
)
from bvi._analysis.game_deviation import iter_game_deviations
from bvi._linalg.bounds import Bounds
from bvi._problems.games.game import StochasticGame
from bvi._problems.point import Point
from bvi._problems.problem import Problem
from bvi._problems.solution_values import SolutionValues
from bvi._solve.result import Result
from bvi._solve.solve import DEFAULT_TOL
from bvi._solve.warm_start import parse_start
from bvi._status import Status
from bvi._utils.arrays import Array, compute_max_abs
from bvi._utils.resource_limits import SOLVE_THREAD_COUNT, resolve_thread_count
from bvi._utils.validation import validate_positive_number

# A price taker's problem is linear, and at an equilibrium its objective is constant along a ray,
# so any error in the prices makes it unbounded. It is therefore solved first in a trust region,
# whose radius is this multiple of the player's largest variable.
TRUST_RADIUS_FACTOR = 10.0
# A step longer than this fraction of the radius counts as reaching the boundary of the region.
TRUST_BOUNDARY_FRACTION = 0.99
# A constraint's error may sum several residuals of the solve, as it does for an expectation. A
# violation up to this multiple of the residual is attributed to the solve.
SOLVE_ERROR_FACTOR = 10


class _Change(NamedTuple):
    """A point that all responses share, and the entries in which one response differs from it."""

    point: SolutionValues
    indices: Decisions
    values: Decisions


@dataclass(frozen=True, eq=False)
class BestResponse:
    """A player's optimal decisions while those of all other players are fixed.

    The response satisfies the player's private constraints and the shared ones. If the gain is
    unbounded, this is the best response within a trust region, whose radius in the first stage is
    ten times the player's largest variable.

    `best_responses` creates these. The constructor's internal argument ``_change`` holds only the
    player's own entries, from which `x` and `z` are built on first use.

    Attributes
    ----------
    player : str
        The name of the player.
    gain : float
        The decrease in the player's first-stage cost plus risk measure. It is near zero at an
        equilibrium, and is reliable only if `status` is ``solved``. It is negative only if the
        current decisions violate a constraint or bound, as they may after the data has changed.
    status : Status
        The status of the player's optimization.
    x : ndarray of shape (W, n)
        The second-stage variables of all players, as in `Result.x`. Those of the other players
        are unchanged.
    z : ndarray of shape (m,)
        The first-stage variables of all players, likewise.
    """

    player: str
    gain: float
    status: Status
    _change: _Change = field(repr=False)

    # These are built on first use, because all of them together grow with the players squared.
    @cached_property
    def x(self) -> Array:
        """:meta private:"""
        point, indices, values = self._change
        return _replace_entries(point.x, indices.x, values.x)

    @cached_property
    def z(self) -> Array:
        """:meta private:"""
        point, indices, values = self._change
        return _replace_entries(point.z, indices.z, values.z)


def best_responses(
    game: Problem, result: Result, tol: float = DEFAULT_TOL
) -> tuple[BestResponse, ...]:
    """Compute each player's best response to a point, to check whether it is an equilibrium.

    Parameters
    ----------
    game : StochasticGame or Model
        The game. Its current data is used, even if `result` was computed from other data.
    result : Result
        The point to check. The optimizations use as many threads as its solve did.
    tol : float, default 1e-6
        The tolerance for each player's optimization, as in `solve`.

    Returns
    -------
    tuple of BestResponse
        One for each player, in the order of `Result.players`.

    Raises
    ------
    ValueError
        If `game` is not a game, or if `result` has no players or lacks one of its variables.

    Examples
    --------
    At the equilibrium of a Cournot duopoly, neither firm can gain:

    >>> import bvi
    >>> costs = bvi.QuadraticCosts([[2.0, 1.0], [1.0, 2.0]], [-9.0, -6.0], owner=[0, 1])
    >>> game = bvi.StochasticGame(costs, x_bounds=(0, None))
    >>> result = bvi.solve(game)
    >>> [round(response.gain, 4) for response in bvi.best_responses(game, result)]
    [0.0, 0.0]
    """
    if not isinstance(game, (StochasticGame, DeviationSource)):
        raise ValueError(f"game must be a StochasticGame or a Model, got {type(game).__name__}")
    if not isinstance(result, Result):
        raise ValueError(f"result must be a Result, got {type(result).__name__}")
    if not result.players:
        raise ValueError("result has no players; it must be the result of solving a game")
    tol = validate_positive_number(tol, "tol")
    settings = DeviationSettings(
        tol, resolve_thread_count(result.threads), SOLVE_ERROR_FACTOR * max(result.residual, tol)
    )
    with SOLVE_THREAD_COUNT.set(settings.thread_count), np.errstate(all="ignore"):
        problem = game.prepare_problem(result)
        point = _extract_point(problem, result)
        solution = problem.split_point(problem.form, point)
        if isinstance(game, StochasticGame):
            deviations = iter_game_deviations(game, point, settings)
        else:
            deviations = game.iter_deviations(solution, settings)
        return tuple(_compute_best_response(deviation, solution, tol) for deviation in deviations)


def _extract_point(problem: Problem, result: Result) -> Point:
    """Return `result` as a point of `problem`, even where it violates the current bounds."""
    if problem.has_stable_names:
        for label in problem.labels.items:
            is_unknown = label.kind == "variable" or label.name in problem.labels.markets
            if is_unknown and label.name not in result.names:
                raise ValueError(f"result has no values for the variable {label.name!r} of game")
    form = replace(
        problem.form,
        x_bounds=Bounds.create_unbounded(problem.form.F.size),
        z_bounds=Bounds.create_unbounded(problem.form.G.size),
    )
    point = parse_start(result, problem, form)
    assert point is not None
    return point


def _compute_best_response(
    deviation: Deviation, solution: SolutionValues, tol: float
) -> BestResponse:
    status, gain, was_feasible, decisions = _optimize_player(deviation, tol)
    if was_feasible:
        # The current decisions are a feasible response, so a negative gain is a round-off error.
        gain = np.maximum(gain, 0)
    change = _Change(solution, deviation.indices, decisions)
    return BestResponse(deviation.name, float(gain), status, change)


def _optimize_player(deviation: Deviation, tol: float) -> Response:
    """Optimize in a trust region, and again without it if the region limits the gain."""
    if not any(map(len, deviation.indices)):
        return Response(Status.solved, 0.0, True, deviation.current)
    z_radius = TRUST_RADIUS_FACTOR * max(*map(compute_max_abs, deviation.current), 1.0)
    # The radius is larger for x, so that x can follow z.
    radii = TRUST_RADIUS_FACTOR * z_radius, z_radius
    restricted = deviation.optimize_decisions(*radii)
    is_on_boundary = any(
        compute_max_abs(new - old) > TRUST_BOUNDARY_FRACTION * radius
        for new, old, radius in zip(restricted.decisions, deviation.current, radii, strict=True)
    )
    is_gain_significant = not restricted.was_feasible or (
        restricted.gain > tol * TRUST_RADIUS_FACTOR * max(deviation.cost_scale, 1)
    )
    if restricted.status == Status.solved and not (is_on_boundary and is_gain_significant):
        return restricted
    unrestricted = deviation.optimize_decisions(np.inf, np.inf)
    if unrestricted.status != Status.solved and restricted.status == Status.solved:
        return restricted
    return unrestricted


def _replace_entries(array: Array, indices: Array, values: Array) -> Array:
    array = array.copy()
    array[..., indices] = values
    return array
