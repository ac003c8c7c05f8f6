"""The operator of a risk-averse game: each player's cost gradient times its risk density.

The risk density of a player is the gradient of its risk measure in the costs, divided by the
probabilities. This is equation (44) of the paper.
"""

from dataclasses import dataclass, replace

import numpy as np

from bvi._ipm.semilinear_map import NonlinearTerm, SemilinearMap
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.games.costs import CostModel, QuadraticCostModel
from bvi._problems.point import Point
from bvi._problems.risk.avar import (
    AVaR,
    compute_default_tau,
    compute_tail_density,
    compute_tail_indicators,
    compute_tail_risk,
    evaluate_smoothed_avar,
)
from bvi._problems.risk.game_risk import TailErrors
from bvi._problems.risk.measures import Measure, RiskMeasure, compute_user_density
from bvi._utils.arrays import Array, compute_max_abs
from bvi._utils.process_group import ProcessGroup


@dataclass(frozen=True, eq=False)
class RiskTerm(NonlinearTerm):
    """The risk-weighted gradient. It couples the scenarios, as a density depends on all costs."""

    cost_model: CostModel
    measures: tuple[Measure, ...]
    probabilities: Array
    process_group: ProcessGroup
    # The next three have shape (W, players). These densities replace those of each `RiskMeasure`.
    fixed_densities: Array | None = None
    # These are added to the costs before the densities are computed.
    cost_shifts: Array | None = None
    # These select one subgradient of each exact AVaR.
    tail_indicators: Array | None = None
    is_coupled = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", self.cost_model.gradient.size)

    @property
    def is_decoupled_when_frozen(self) -> bool:
        return True

    @property
    def risk_averse_measures(self) -> dict[int, AVaR]:
        """The AVaR measures of positive weight, by player."""
        return {
            player: measure
            for player, measure in enumerate(self.measures)
            if isinstance(measure, AVaR) and measure.weight > 0
        }

    @property
    def exact_measures(self) -> dict[int, AVaR]:
        """The risk-averse measures without smoothing, whose densities are set-valued, by player."""
        return {
            player: measure
            for player, measure in self.risk_averse_measures.items()
            if not measure.tau
        }

    @property
    def has_user_measures(self) -> bool:
        return any(isinstance(measure, RiskMeasure) for measure in self.measures)

    @property
    def has_cost_coupling(self) -> bool:
        """Whether a risk-averse player's cost may depend on another player's variables."""
        model = self.cost_model
        if not isinstance(model, QuadraticCostModel):
            return model.player_count > 1
        players = model.jacobian_at_zero.rows
        is_cross_term = players != model.owner[model.jacobian_at_zero.cols]
        coupled_players = set(players[is_cross_term].tolist()) & set(self.risk_averse_measures)
        return self.process_group.allreduce_max(len(coupled_players)) > 0

    def compute_shifted_costs(self, x: Array) -> Array:
        costs = self.cost_model.evaluate(x)
        return costs if self.cost_shifts is None else costs + self.cost_shifts

    def compute_densities(self, x: Array) -> Array:
        """Return the risk densities, with shape (W, players).

        An exact measure uses `tail_indicators`, or the default smoothing if those are not set.
        """
        p, process_group = self.probabilities, self.process_group
        costs = self.compute_shifted_costs(x)
        densities = (
            np.ones_like(costs) if self.fixed_densities is None else self.fixed_densities.copy()
        )
        if not self._is_finite_on_all_ranks(costs):
            return densities * np.nan
        for player, avar in self.risk_averse_measures.items():
            if self.tail_indicators is not None and not avar.tau:
                densities[:, player] = compute_tail_density(avar, self.tail_indicators[:, player])
            else:
                tau = avar.tau or compute_default_tau(costs[:, player], p, process_group)
                smoothed = evaluate_smoothed_avar(avar, costs[:, player], p, tau, process_group)
                densities[:, player] = smoothed.density
        for player, measure in enumerate(self.measures):
            if isinstance(measure, RiskMeasure) and self.fixed_densities is None:
                densities[:, player] = compute_user_density(
                    measure, costs[:, player], p, f"player {player}"
                )
        return densities

    def evaluate(self, x: Array) -> Array:
        return self._compute_row_densities(x) * self.cost_model.gradient(x)

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        raise NotImplementedError(
            "the Jacobian of a RiskTerm is dense; use freeze_coupling or AVaRReduction instead"
        )

    def compute_term_magnitudes(self, x: Array) -> Array:
        return self._compute_row_densities(x) * self.cost_model.gradient.compute_term_magnitudes(x)

    def freeze_coupling(self, full_map: SemilinearMap, x: Array) -> SemilinearMap:
        """Return `full_map` with the densities fixed at their values at `x`: equation (45)."""
        frozen = self.cost_model.gradient.scale_rows(self._compute_row_densities(x))
        return SemilinearMap(frozen.M + full_map.M, frozen.c + full_map.c, frozen.nonlinear)

    def replace_measures(self, measures_by_player: dict[int, AVaR]) -> RiskTerm:
        """Return a copy in which some players have new measures."""
        measures = tuple(
            measures_by_player.get(player, measure) for player, measure in enumerate(self.measures)
        )
        return replace(self, measures=measures)

    def update_operator(self, F: SemilinearMap) -> SemilinearMap:
        """Return `F` with this term in place of its own."""
        return replace(F, nonlinear=self)

    def remove_implicit_densities(self, F: SemilinearMap) -> SemilinearMap:
        return self.cost_model.gradient

    def select_subgradient(self, F: SemilinearMap, point: Point) -> SemilinearMap:
        term = self.select_tail_indicators(point.x, point.subgradients.tail_indicators)
        return term.update_operator(F)

    def select_tail_indicators(self, x: Array, tail_indicators: Array | None) -> RiskTerm:
        """Return a copy with `tail_indicators`, or with those of the costs at `x` if none fit."""
        if not self.exact_measures:
            return self
        expected_shape = (len(x), self.cost_model.player_count)
        if tail_indicators is None or tail_indicators.shape != expected_shape:
            costs = self.cost_model.evaluate(x)
            tail_indicators = np.zeros_like(costs)
            if self._is_finite_on_all_ranks(costs):
                for player, measure in self.exact_measures.items():
                    tail_indicators[:, player] = compute_tail_indicators(
                        measure, costs[:, player], self.probabilities, self.process_group
                    )
        return replace(self, tail_indicators=np.clip(tail_indicators, 0, 1))

    def infer_tail_indicators(self, x: Array) -> Array:
        """Return the tail indicators that correspond to the densities at `x`."""
        return self.convert_to_indicators(self.compute_densities(x))

    def convert_to_indicators(self, densities: Array) -> Array:
        """Return the tail indicators that correspond to `densities`."""
        indicators = densities.copy()
        for player, measure in self.risk_averse_measures.items():
            indicators[:, player] = (
                (indicators[:, player] - 1 + measure.weight) * (1 - measure.level) / measure.weight
            )
        return indicators

    def compute_tail_errors(self, point: Point, roundoff_tol: float) -> dict[int, TailErrors]:
        """Measure how far the tail indicators of `point` are from a subgradient of each exact AVaR.

        With f the costs and v their value at risk, indicators eta are a subgradient if
        0 <= eta <= 1 _|_ v - f and E[eta] = 1 - level. `roundoff_tol` is relative to the terms
        summed in f.
        """
        if not self.exact_measures:
            return {}
        x, p, process_group = point.x, self.probabilities, self.process_group
        costs = self.cost_model.evaluate(x)
        if not self._is_finite_on_all_ranks(costs):
            return dict.fromkeys(self.exact_measures, TailErrors(np.inf, np.inf, np.inf))
        term = self.select_tail_indicators(x, point.subgradients.tail_indicators)
        assert term.tail_indicators is not None
        magnitudes = abs(self.cost_model.evaluate_jacobian(x)) @ np.abs(x) + np.abs(costs)
        errors = {}
        for player, measure in self.exact_measures.items():
            eta = term.tail_indicators[:, player]
            v = compute_tail_risk(costs[:, player], p, measure.level, process_group).var
            slack = v - costs[:, player]
            products = np.maximum(eta * slack, (eta - 1) * slack)
            tail_mass, mean_product, mean_magnitude = process_group.allreduce_sum(
                [p @ eta, p @ products, p @ magnitudes[:, player]]
            )
            mass_error = abs(tail_mass / (1 - measure.level) - 1)
            tolerance = roundoff_tol * (magnitudes[:, player] + mean_magnitude)
            excess_slack = slack - np.clip(slack, -tolerance, tolerance)
            residual, excess_residual = (
                process_group.allreduce_max(
                    max(mass_error, compute_max_abs(np.clip(values, eta - 1, eta)))
                )
                for values in (slack, excess_slack)
            )
            absolute_gap = float(mean_product * measure.weight / (1 - measure.level))
            errors[player] = TailErrors(residual, absolute_gap, excess_residual)
        return errors

    def _compute_row_densities(self, x: Array) -> Array:
        """Return the density of each variable's owner, with the shape of `x`."""
        return self.compute_densities(x)[:, self.cost_model.owner]

    def _is_finite_on_all_ranks(self, costs: Array) -> bool:
        return not self.process_group.allreduce_max(not np.isfinite(costs).all())
