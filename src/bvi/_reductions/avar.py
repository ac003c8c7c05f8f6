"""The reductions of a game whose players have AVaR risk measures.

`avar_system.py` has the equations of the two-stage reformulation.
"""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from bvi._ipm.block_mcp import BlockMCP, BlockVector
from bvi._problems.games.risk_term import RiskTerm
from bvi._problems.point import Point, Subgradients
from bvi._problems.standard_form import StandardForm
from bvi._reductions.avar_system import AVaRSystem
from bvi._reductions.market_scaling import scale_market_rows
from bvi._reductions.reduction import BlockFormReduction, Reduction, SystemReduction
from bvi._utils.arrays import Array


def get_risk_term(form: StandardForm) -> RiskTerm:
    """Return the risk term of `form`, which must be a risk-averse two-stage game."""
    term = form.F.nonlinear
    assert isinstance(term, RiskTerm)
    return term


def find_row_owners(form: StandardForm) -> Array:
    """Return for each row of A the one player whose variables it contains, or else -1."""
    cost_model = get_risk_term(form).cost_model
    entry_owners = cost_model.owner[form.A.cols]
    min_owners = np.full(form.row_count, cost_model.player_count)
    max_owners = np.full(form.row_count, -1)
    np.minimum.at(min_owners, form.A.rows, entry_owners)
    np.maximum.at(max_owners, form.A.rows, entry_owners)
    return np.where(min_owners == max_owners, max_owners, -1)


class RiskReduction(Reduction[BlockMCP, BlockVector]):
    """Turns a risk-averse game, of two stages or on a tree, into a system with tail indicators."""

    @property
    @abstractmethod
    def scaled_players(self) -> frozenset[int]:
        """The players whose rows are divided by their risk densities."""

    @property
    @abstractmethod
    def is_indicator(self) -> Array:
        """The mask of the tail indicators among the variables of a block."""

    @property
    @abstractmethod
    def neutral_indicators(self) -> Array:
        """The values of the tail indicators at which every risk density is 1."""

    @abstractmethod
    def reduce_without_scaling(self, solution: Point) -> tuple[SystemReduction, BlockVector]:
        """Return the reduction that scales no player, and `solution` as a point of its system."""


def create_risk_reduction(form: StandardForm) -> RiskReduction:
    """Return the reduction of `form`, which must be a risk-averse game."""
    return TreeDensityScaling(form) if TreeDensityScaling.accepts(form) else AVaRReduction(form)


class AVaRReduction(RiskReduction):
    """Makes the tail indicators and thresholds of a two-stage game unknowns of the system.

    With `scale_by_density`, each player who shares no row has its rows divided by its risk density,
    and the rows of the markets are converted to units of cost.
    """

    def __init__(self, form: StandardForm, scale_by_density: bool = True) -> None:
        super().__init__(form)
        term, row_owners = get_risk_term(form), None
        if scale_by_density:
            term, row_owners = scale_market_rows(term, form), find_row_owners(form)
        self.avar_system = AVaRSystem(term, form.build_system(), row_owners)

    @classmethod
    def accepts(cls, form: StandardForm) -> bool:
        return isinstance(form.F.nonlinear, RiskTerm)

    @property
    def scaled_players(self) -> frozenset[int]:
        return frozenset(np.flatnonzero(self.avar_system.is_scaled).tolist())

    @property
    def is_indicator(self) -> Array:
        return np.isin(np.arange(self.apply().block_size), self.avar_system.eta_indices)

    @property
    def neutral_indicators(self) -> Array:
        return np.array([1 - measure.level for measure in self.avar_system.measures])

    def apply(self) -> BlockMCP:
        return self.avar_system.system

    def reduce_without_scaling(self, solution: Point) -> tuple[SystemReduction, BlockVector]:
        reduction = AVaRReduction(self.form, scale_by_density=False)
        return reduction, reduction.reduce_solution(solution)

    def reduce_solution(self, solution: Point) -> BlockVector:
        """Extend a solution of the game by its eta and v. Requires `scale_by_density=False`."""
        u, y = self.form.to_blocks(solution)
        return self.avar_system.extend_solution(u, y, solution.subgradients.tail_indicators)

    def invert(self, solution: BlockVector) -> Point:
        (u, y), tail_indicators = self.avar_system.split_iterate(*solution)
        return replace(self.form.from_blocks(u, y), subgradients=Subgradients(tail_indicators))


class TreeDensityScaling(RiskReduction):
    """On a tree, divides the rows and multipliers of each player who shares no row by its density.

    The tail indicators and thresholds of nested measures are already unknowns of the form.
    """

    def __init__(self, form: StandardForm) -> None:
        super().__init__(form)
        assert form.nested_risk is not None
        self.nested_risk = form.nested_risk

    @classmethod
    def accepts(cls, form: StandardForm) -> bool:
        return form.nested_risk is not None

    @property
    def scaled_players(self) -> frozenset[int]:
        return self.nested_risk.scaled_players

    @property
    def is_indicator(self) -> Array:
        return self.nested_risk.is_indicator

    @property
    def neutral_indicators(self) -> Array:
        return self.nested_risk.neutral_indicators

    def apply(self) -> BlockMCP:
        F = self.nested_risk.build_operator(is_density_scaled=True)
        system = replace(self.form, F=F).build_system()
        return replace(system, is_indicator=self.is_indicator)

    def reduce_without_scaling(self, solution: Point) -> tuple[SystemReduction, BlockVector]:
        return BlockFormReduction(self.form), self.form.to_blocks(solution)

    def reduce_point(self, point: Point) -> BlockVector:
        """Map a point of the original form, such as a warm start, to the scaled system."""
        densities = self.nested_risk.compute_multiplier_densities(point.x)
        return np.divide(point.x, densities, out=point.x.copy(), where=densities > 0), point.z

    def invert(self, solution: BlockVector) -> Point:
        u, y = solution
        return self.form.from_blocks(u * self.nested_risk.compute_multiplier_densities(u), y)


class ShiftedHuberSmoothing(Reduction[StandardForm, Point]):
    """Replaces each exact AVaR by Huber's smoothing of the shifted costs f + tau eta.

    This is the subproblem of the method of multipliers. `tau` has an entry for each player, and
    `eta` has shape (scenarios, players).
    """

    def __init__(self, form: StandardForm, tau: Array, eta: Array) -> None:
        super().__init__(form)
        term = get_risk_term(form)
        smoothed_measures = {
            player: replace(measure, tau=tau[player], smoothing="huber")
            for player, measure in term.exact_measures.items()
        }
        self._smoothed_term = replace(
            term.replace_measures(smoothed_measures), cost_shifts=tau * eta
        )

    @classmethod
    def accepts(cls, form: StandardForm) -> bool:
        return AVaRReduction.accepts(form) and bool(get_risk_term(form).exact_measures)

    def apply(self) -> StandardForm:
        return replace(self.form, F=replace(self.form.F, nonlinear=self._smoothed_term))

    def compute_tail_indicators(self, x: Array) -> Array:
        """Return the tail indicators of the smoothed measures at `x`."""
        return self._smoothed_term.infer_tail_indicators(x)

    def invert(self, solution: Point) -> Point:
        """Attach the smoothed tail indicators to `solution`, as the exact measures' subgradient."""
        tail_indicators = self.compute_tail_indicators(solution.x)
        subgradients = solution.subgradients._replace(tail_indicators=tail_indicators)
        return replace(solution, subgradients=subgradients)
