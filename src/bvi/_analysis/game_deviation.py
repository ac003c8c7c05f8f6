"""The problem of each player of a `StochasticGame`, for `best_responses`."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
lazy from scipy.optimize import LinearConstraint

from bvi._analysis.deviation import Decisions, Deviation, DeviationSettings, Response
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.games.costs import QuadraticCostModel, QuadraticCosts
from bvi._problems.games.game import StochasticGame
from bvi._problems.operators.definitions import Affine
from bvi._problems.point import Point
from bvi._problems.problem import build_solve_form
from bvi._problems.risk.measures import Expectation
from bvi._problems.solution_values import SolutionValues
from bvi._solve.solve import solve
from bvi._utils.arrays import Array
from bvi._utils.process_group import SERIAL


def iter_game_deviations(
    game: StochasticGame, point: Point, settings: DeviationSettings
) -> Iterator[Deviation]:
    """Yield the problem of each player of `game` at `point`."""
    game = copy.copy(game)
    game.z_owner = game.infer_z_owner()  # The inference is too slow to repeat for each player.
    form, m = game.form, game.form.user_sizes[1]
    # Without the multipliers, the conditions are the gradients and the slacks of the constraints.
    point = Point(point.x, np.r_[point.z[:m], np.zeros(form.G.size - m)], np.zeros_like(point.mu))
    conditions = form.evaluate_conditions(point)
    # A game of functions cannot be reduced, because they take the variables of all players.
    is_reducible = (
        isinstance(game.cost_model, QuadraticCostModel)
        and form.is_affine
        and form.G.size == m + form.z_constraint_count
        and game.stage_operators[1].resolvent is None
    )
    for player in range(len(game.risk_measures)):
        masks = Decisions(*game.get_decision_masks(player))
        indices = Decisions(*map(np.flatnonzero, masks))
        name = game.labels.players[player] if game.labels.players else f"player {player}"
        if is_reducible and len(indices.x):
            reduced_game = _reduce_game(game, player, masks, point, conditions)
            start = reduced_game.form.create_origin()
            start.x[:], start.z[: len(indices.z)] = point.x[:, indices.x], point.z[indices.z]
            yield _GameDeviation(name, indices, reduced_game, 0, start, settings)
        else:
            yield _GameDeviation(name, indices, game, player, point, settings)


def _reduce_game(
    game: StochasticGame, player: int, masks: Decisions, point: Point, conditions: Point
) -> StochasticGame:
    """Return the game of `player` alone, with the other variables fixed at `point`."""
    form = game.form
    x_mask, z_mask = masks.x, np.r_[masks.z, np.zeros(form.z_constraint_count, bool)]
    x, z = point.x[:, x_mask], point.z[z_mask]
    row_mask = _find_rows(form.A, x_mask) | _find_rows(form.B, z_mask)
    M, H = form.F.M.extract_submatrix(x_mask, x_mask), form.G.M.extract_submatrix(z_mask, z_mask)
    A, B = form.A.extract_submatrix(row_mask, x_mask), form.B.extract_submatrix(row_mask, z_mask)
    z_constraints = []
    multiplier_mask = _find_rows(form.G.M, z_mask) & (np.arange(len(z_mask)) >= len(masks.z))
    if multiplier_mask.any():
        rows = -form.G.M.extract_submatrix(multiplier_mask, z_mask).to_sparse()
        upper = conditions.z[multiplier_mask] + rows @ z
        is_equality = np.isneginf(form.z_bounds.lower[0, multiplier_mask])
        z_constraints.append(LinearConstraint(rows, np.where(is_equality, upper, -np.inf), upper))
    return StochasticGame(
        QuadraticCosts(M, conditions.x[:, x_mask] - M @ x, np.zeros(x.shape[1], int)),
        [game.risk_measures[player]],
        Affine(H, conditions.z[z_mask] - (H @ z)[0]),
        A,
        B,
        conditions.mu[:, row_mask] + A @ x + B @ z,
        equality=form.equality[row_mask],
        x_bounds=Bounds(*(bound[:, x_mask] for bound in form.x_bounds)),
        z_bounds=Bounds(*(bound[0, z_mask] for bound in form.z_bounds)),
        z_constraints=z_constraints,
        probabilities=form.probabilities,
    )


def _find_rows(matrix: ScenarioMatrix, column_mask: Array) -> Array:
    """Return the mask of the rows that have an entry in `column_mask`."""
    return np.bincount(matrix.rows[column_mask[matrix.cols]], minlength=matrix.shape[0]) > 0


class _GameDeviation(Deviation):
    """Optimizes `player` of `game`, with the other variables fixed at `point` by their bounds."""

    def __init__(
        self,
        name: str,
        indices: Decisions,
        game: StochasticGame,
        player: int,
        point: Point,
        settings: DeviationSettings,
    ) -> None:
        self._game, self._player, self._point, self._settings = game, player, point, settings
        self._masks = Decisions(*game.get_decision_masks(player))
        self._baseline = game.evaluate_solution(build_solve_form(game, SERIAL), point)
        cost_scale = abs(self._baseline.players[player].risk)
        super().__init__(name, indices, self._select_decisions(self._baseline), cost_scale)

    def optimize_decisions(self, x_radius: float, z_radius: float) -> Response:
        game, player, settings = copy.copy(self._game), self._player, self._settings
        game.risk_measures = tuple(
            measure if index == player else Expectation()
            for index, measure in enumerate(game.risk_measures)
        )
        is_feasible = self._fix_other_players(game, x_radius, z_radius)
        result = solve(game, "newton", settings.tol, threads=settings.thread_count)
        response = SolutionValues(result.x, result.z, result.mu, players=result.players)
        gain = np.nan
        if result.players:
            gain = self._baseline.players[player].risk - result.players[player].risk
            gain -= game.compute_first_stage_cost_change(player, self._baseline, response)
        return Response(result.status, gain, is_feasible, self._select_decisions(response))

    def _select_decisions(self, values: SolutionValues) -> Decisions:
        return Decisions(values.x[:, self._masks.x], values.z[self._masks.z])

    def _fix_other_players(self, game: StochasticGame, x_radius: float, z_radius: float) -> bool:
        """Replace the form of `game` by the player's, and return whether the point satisfies it."""
        form, point, (x_mask, z_mask) = game.form, self._point, self._masks
        slacks, m = form.evaluate_conditions(point), len(z_mask)
        row_relaxation, are_rows_met = self._settings.compute_relaxation(-slacks.mu, form.equality)
        first_constraint = form.G.size - form.z_constraint_count
        z_relaxation, are_z_rows_met = self._settings.compute_relaxation(
            -slacks.z[first_constraint:], np.isneginf(form.z_bounds.lower[0, first_constraint:])
        )
        # The entries of z after the user's are multipliers, which stay free.
        z_radii = np.r_[np.full(m, z_radius), np.full(form.G.size - m, np.inf)]
        is_z_free = np.r_[z_mask, np.ones(form.G.size - m, bool)]
        x_bounds = self.restrict_bounds(form.x_bounds, point.x, x_radius)
        z_bounds = self.restrict_bounds(form.z_bounds, point.z, z_radii)
        game.form = replace(
            form,
            d=form.d + row_relaxation,
            G=replace(form.G, c=form.G.c + np.r_[np.zeros(first_constraint), z_relaxation]),
            x_bounds=Bounds(*(np.where(x_mask, bound, point.x) for bound in x_bounds)),
            z_bounds=Bounds(*(np.where(is_z_free, bound, point.z) for bound in z_bounds)),
        )
        clipped = game.form.clip_point(point)
        is_within_bounds = all(map(np.array_equal, clipped, point, strict=True))
        return are_rows_met and are_z_rows_met and is_within_bounds
