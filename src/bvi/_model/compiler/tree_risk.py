"""Implements the `NestedRisk` protocol, through which the methods reach a tree's risk measures."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bvi._expression.function import Function
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._model.compiler.nested_avar import AVAR_DATA_FIELDS
from bvi._problems.operators.symbolic import SymbolicOperator
from bvi._problems.point import Point
from bvi._problems.risk.avar import AVaR
from bvi._problems.risk.game_risk import TailErrors
from bvi._utils.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class TreeRisk:
    """The risk measures of a game on a tree, and the operators that depend on them."""

    risk_averse_measures: dict[int, AVaR]
    scaled_players: frozenset[int]
    parameter_values: Array
    bounds: Bounds
    is_indicator: Array  # The mask of the tail indicators among the unknowns.
    is_risk_row: Array  # The mask of all unknowns of the risk measures.
    unscaled_operator: SymbolicOperator
    density_scaled_operator: SymbolicOperator
    multiplier_densities: Function  # Factors from the scaled operator's unknowns to the unscaled.
    leaf_probabilities: Array
    has_user_measures = False

    @property
    def data(self) -> list[Array]:
        """The data of the functions: the parameters, then each measure's `AVAR_DATA_FIELDS`."""
        measure_values = [
            getattr(measure, field) or 0.0
            for measure in self.risk_averse_measures.values()
            for field in AVAR_DATA_FIELDS
        ]
        return [self.parameter_values, np.array([measure_values], float)]

    @property
    def neutral_indicators(self) -> Array:
        tail_masses = [1 - measure.level for measure in self.risk_averse_measures.values()]
        return np.repeat(tail_masses, self.is_indicator.sum() // len(tail_masses))

    def replace_measures(self, measures_by_player: dict[int, AVaR]) -> Self:
        return replace(self, risk_averse_measures=self.risk_averse_measures | measures_by_player)

    def update_operator(self, F: SemilinearMap) -> SemilinearMap:
        return self.build_operator(is_density_scaled=False)

    def remove_implicit_densities(self, F: SemilinearMap) -> SemilinearMap:
        return F

    def select_subgradient(self, F: SemilinearMap, point: Point) -> SemilinearMap:
        return F

    def compute_tail_errors(self, point: Point, roundoff_tol: float) -> dict[int, TailErrors]:
        return {}

    def build_operator(self, is_density_scaled: bool) -> SemilinearMap:
        operator = self.density_scaled_operator if is_density_scaled else self.unscaled_operator
        return operator.bind_data(self.data, self.bounds)

    def compute_multiplier_densities(self, x: Array) -> Array:
        return self.multiplier_densities(x, self.data)
