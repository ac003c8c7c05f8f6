"""Decides by short steps where the Hessian of a cost that is not quadratic is inconclusive.

Negative curvature may be due only to the error of the point, as next to the minima of (x y)^2. And
a cost may decrease although its Hessian vanishes, as x^3 and -x^4 do at zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from bvi._linalg.bounds import Bounds
from bvi._linalg.negative_curvature import InterruptCheck
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.player_problems import NO_PLAYER, PlayerProblems
from bvi._problems.point import Point
from bvi._problems.problem import VariableCopies
from bvi._problems.standard_form import StandardForm
from bvi._solve.diagnostics import compute_scenario_offset
from bvi._solve.second_order.hessians import evaluate_hessians, find_indefinite_players
from bvi._solve.second_order.linearization import Linearization
from bvi._solve.second_order.quadratic_model import DescentStep, QuadraticModel
from bvi._utils.arrays import Array

# A step is this fraction of max(|x|, 1). It exceeds the error of a degenerate solution, which is
# about the square root of the default tolerance.
STEP_FRACTION = 1e-2
# The steps to the nearby point differ by up to this factor, so that they do not cancel in x - y.
STEP_SPREAD = 2.0
# A second derivative vanishes at the point if it is this many times larger at the nearby one.
VANISHING_CURVATURE_RATIO = 2.0
# Each player costs several linearizations, so only this many are tried in each direction.
MAX_PLAYER_COUNT = 4
# Gauss-Legendre quadrature with this many nodes is exact for a cost of degree up to 6.
QUADRATURE_NODE_COUNT = 3
# A decrease below this fraction of the step times the terms of the gradient is round-off.
DECREASE_ROUNDOFF_TOL = 1e-9
# A decrease below this multiple of the step times the gradient is within the solve's tolerance.
FIRST_ORDER_FACTOR = 4.0
# Curvature is confirmed over this multiple of the distance at which it outweighs those errors.
CONFIRMATION_DISTANCE_FACTOR = 2.0


@dataclass(frozen=True, eq=False)
class FiniteStepTest:
    """Takes steps from `point`, which solves `form` to `tol`. All ranks must call each method."""

    players: PlayerProblems
    form: StandardForm
    copies: tuple[VariableCopies, ...]
    point: Point
    tol: float

    @cached_property
    def conditions(self) -> Linearization:
        """The linearization at `point`."""
        return self._linearize(self.point)

    @cached_property
    def _gradient_errors(self) -> Array:
        magnitudes, values = self.conditions.magnitudes, np.abs(self.conditions.values)
        return np.asarray(DECREASE_ROUNDOFF_TOL * magnitudes + FIRST_ORDER_FACTOR * values)

    def confirms_curvature(self, model: QuadraticModel, descent: DescentStep) -> bool:
        """Return whether the curvature along `descent` stays negative beyond the point's error."""
        step, groups, entries = descent.step, descent.groups, model.entries
        curvatures = np.bincount(groups, step * (model.hessian @ step))
        errors = np.bincount(groups, np.abs(step) * self._gradient_errors[entries])
        fractions = np.fmin(CONFIRMATION_DISTANCE_FACTOR * errors / np.abs(curvatures), 1)[groups]
        players = np.unique(model.players[step != 0])
        if len(players) > MAX_PLAYER_COUNT or ((step != 0) & (fractions == 0)).any():
            return True
        for player, sign in product(players, (1, -1)):
            trial = sign * fractions * step * (model.players == player)
            moved = self._linearize_after(np.bincount(entries, trial, len(self.conditions.point)))
            changes = np.where(trial, trial * (moved.values[entries] - model.gradient), 0)
            if not (np.bincount(groups, changes) >= 0).all():
                return True
        return False

    def find_inflection_step(
        self, curvature_tol: float, check_interrupt: InterruptCheck
    ) -> Array | None:
        """Return a feasible step that lowers one player's cost, in the order of `conditions`.

        The candidates are the directions of negative curvature at nearby points.
        """
        settings = curvature_tol, check_interrupt
        for probe in self._iter_probes():
            indefinite_players = find_indefinite_players(self.players, self.form, probe, *settings)
            for player in indefinite_players[:MAX_PLAYER_COUNT]:
                conditions = replace(self.conditions, jacobians=self._linearize(probe).jacobians)
                model = QuadraticModel.from_linearization(conditions, np.array([player]), self.tol)
                if (descent := model.find_descent_step(*settings, attempt=0)) is None:
                    continue
                ratios = np.ones(descent.groups.max() + 1)
                max_steps = STEP_FRACTION * np.maximum(np.abs(model.point), 1)
                np.maximum.at(ratios, descent.groups, np.abs(descent.step) / max_steps)
                for sign in (1, -1):
                    trial = sign * descent.step / ratios[descent.groups]
                    step = self._select_decreases(model.entries, trial, descent.groups)
                    if step.any() and _satisfies_constraints(self._linearize_after(step), self.tol):
                        return step
        return None

    def _iter_probes(self) -> Iterator[Point]:
        """Yield the nearby points that reveal a second derivative which vanishes at `point`."""
        form, point, owners = self.form, self.point, self.players.decision_owners
        factors = STEP_FRACTION * np.geomspace(1, STEP_SPREAD, len(owners)) * (owners != NO_PLAYER)
        x_step = factors[: form.F.size] * np.maximum(np.abs(point.x), 1)
        z_step = factors[form.F.size :] * np.maximum(np.abs(point.z), 1)
        limits = [
            replace(hessian, values=-VANISHING_CURVATURE_RATIO * hessian.values)
            for hessian in self._evaluate_absolute_hessians(point)
        ]
        for sign in (1, -1):
            probe = replace(point, x=point.x + sign * x_step, z=point.z + sign * z_step)
            probe = form.clip_point(probe)
            has_vanishing_entry = any(
                ((hessian + limit).sum_duplicates().values > 0).any()
                for hessian, limit in zip(
                    self._evaluate_absolute_hessians(probe), limits, strict=True
                )
            )
            if form.process_group.allreduce_max(has_vanishing_entry):
                yield probe

    def _evaluate_absolute_hessians(self, point: Point) -> list[ScenarioMatrix]:
        operators = self.players.cost_gradient or self.form.F, self.form.G
        return [abs(hessian) for hessian, _ in evaluate_hessians(self.players, operators, point)]

    def _select_decreases(self, entries: Array, trial: Array, groups: Array) -> Array:
        """Return the step `trial` of `entries`, in the `groups` whose Lagrangian it lowers."""
        conditions = self.conditions
        step = np.bincount(entries, trial, len(conditions.point))
        step = np.clip(
            step, conditions.lower - conditions.point, conditions.upper - conditions.point
        )
        nodes, weights = np.polynomial.legendre.leggauss(QUADRATURE_NODE_COUNT)
        gradients = [self._linearize_after((1 + node) / 2 * step).values for node in nodes]
        max_changes = step * (weights @ gradients) / 2 + np.abs(step) * self._gradient_errors
        is_decrease = np.bincount(groups, max_changes[entries]) < 0
        step[entries[~is_decrease[groups]]] = 0
        return step

    def _linearize_after(self, step: Array) -> Linearization:
        offset = compute_scenario_offset(self.form)
        # Without the subgradients of `point`, the tail of each AVaR is that of the new costs.
        return self._linearize(
            Point(*self.conditions.move_point(self.form, self.point, step, offset))
        )

    def _linearize(self, point: Point) -> Linearization:
        return Linearization.from_point(self.players, self.form, self.copies, point)


def _satisfies_constraints(conditions: Linearization, tol: float) -> bool:
    """Return whether the constraints hold, and are still complementary to their multipliers."""
    bounds = Bounds(conditions.lower, conditions.upper)
    values = conditions.values / conditions.weights
    residuals = bounds.compute_natural_residual(conditions.point, values)
    is_constraint = conditions.constraint_owners[conditions.layout.list_entries()[0]] != NO_PLAYER
    return bool((np.abs(residuals[is_constraint]) <= tol).all())
