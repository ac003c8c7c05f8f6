"""The two-stage stochastic Nash game with risk-averse players."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bvi._ipm.semilinear_map import SemilinearMap
from bvi._problems.argument_labels import X_VARIABLES, Z_VARIABLES
from bvi._problems.games.costs import (
    QuadraticCosts,
    SmoothCosts,
    build_cost_model,
    build_gradient_operator,
)
from bvi._problems.games.risk_derivatives import differentiate_risk
from bvi._problems.games.risk_term import RiskTerm
from bvi._problems.matrix_input import MatrixLike
from bvi._problems.operators.definitions import AnyOperator
from bvi._problems.operators.stage_operator import BoundsLike
from bvi._problems.operators.user_functions import call_ignoring_fp_errors
from bvi._problems.player_problems import ALL_PLAYERS, NO_PLAYER, PlayerProblems
from bvi._problems.player_result import PlayerResult
from bvi._problems.point import Point
from bvi._problems.risk.avar import (
    AVaR,
    compute_smoothing_error,
    compute_tail_risk,
    evaluate_smoothed_avar,
)
from bvi._problems.risk.measures import Expectation, Measure, RiskMeasure, validate_measure
from bvi._problems.solution_values import SolutionValues
from bvi._problems.standard_form import StandardForm
from bvi._problems.two_stage import LinearConstraints, TwoStageProblem
from bvi._utils.arrays import Array
from bvi._utils.validation import as_real_array

# Gauss-Legendre quadrature with this many nodes is exact for a gradient of degree up to 15.
QUADRATURE_NODE_COUNT = 8
# Player indices must fit in a 32-bit integer.
MAX_PLAYER_COUNT = 2**31


class StochasticGame(TwoStageProblem):
    """A two-stage Nash game whose players may be risk-averse.

    Each player minimizes its first-stage cost plus a risk measure of its second-stage costs,
    subject to the bounds and to the rows ``A_w x_w + B_w z <= d_w``. A row that contains the
    variables of only one player is that player's private constraint. For a shared row, `solve`
    finds the variational equilibrium, in which all players face the same multiplier mu.

    Parameters
    ----------
    costs : QuadraticCosts or SmoothCosts
        The second-stage costs, and the owner of each variable of x.
    risk : list of AVaR, Expectation or RiskMeasure, optional
        One risk measure for each player. The default is `Expectation` for all.
    G : Affine, Operator or QuadraticCosts, optional
        The derivative of each player's first-stage cost in its own variables of z. A
        `QuadraticCosts` also sets `z_owner`. The default is zero.
    A, B, d : optional
        The rows, as for `TwoStageProblem`.
    z_owner : array_like of int, of shape (m,), optional
        The player who controls each variable of z, which `best_responses` needs. By default,
        a variable belongs to the player in whose private rows it appears.
    equality, x_bounds, z_bounds, z_constraints, probabilities : optional
        As for `TwoStageProblem`.

    Raises
    ------
    ValueError
        If an argument is invalid, if a variable has no owner, or if `risk` does not have one
        measure for each player.

    See Also
    --------
    Model : States a game by its objectives and constraints, without matrices.
    best_responses : Verifies an equilibrium player by player.

    Examples
    --------
    Two firms sell x at the price a - sum(x), where a is 6 or 12. Each must first buy capacity
    z >= x at a unit cost of 2. The second firm is risk-averse, and buys less.

    >>> import numpy as np
    >>> import bvi
    >>> game = bvi.StochasticGame(
    ...     bvi.QuadraticCosts([[2.0, 1.0], [1.0, 2.0]], [[-6.0, -6.0], [-12.0, -12.0]], [0, 1]),
    ...     risk=[bvi.Expectation(), bvi.AVaR(level=0.5, weight=0.2)],
    ...     G=bvi.Affine(None, [2.0, 2.0]),
    ...     A=np.eye(2),
    ...     B=-np.eye(2),
    ...     d=[0.0, 0.0],
    ...     x_bounds=(0, None),
    ...     z_bounds=(0, None),
    ... )
    >>> result = bvi.solve(game)
    >>> result.z.round(3)
    array([3., 2.])
    >>> result.players[1].probabilities.round(3)
    array([0.6, 0.4])
    """

    def __init__(
        self,
        costs: QuadraticCosts | SmoothCosts,
        risk: Measure | Sequence[Measure] | None = None,
        G: AnyOperator | QuadraticCosts | None = None,
        A: MatrixLike | None = None,
        B: MatrixLike | None = None,
        d: ArrayLike | None = None,
        *,
        z_owner: ArrayLike | None = None,
        equality: ArrayLike | None = None,
        x_bounds: BoundsLike = None,
        z_bounds: BoundsLike = None,
        z_constraints: LinearConstraints = (),
        probabilities: ArrayLike | None = None,
    ) -> None:
        if not isinstance(costs, (QuadraticCosts, SmoothCosts)):
            raise ValueError(
                f"costs must be QuadraticCosts or SmoothCosts, got {type(costs).__name__}"
            )
        if isinstance(G, QuadraticCosts):
            if z_owner is not None and not np.array_equal(z_owner, G.owner):
                raise ValueError(f"z_owner is {z_owner!r}, but G.owner is {G.owner!r}")
            z_owner = G.owner
            G = build_gradient_operator(G)
        super().__init__(
            build_gradient_operator(costs),
            G,
            A,
            B,
            d,
            equality=equality,
            x_bounds=x_bounds,
            z_bounds=z_bounds,
            z_constraints=z_constraints,
            probabilities=probabilities,
        )
        form = self.form
        self.variable_groups = x_owner = _validate_owner(costs.owner, "owner", form.F.size)
        self.z_owner = (
            None if z_owner is None else _validate_owner(z_owner, "z_owner", form.user_sizes[1])
        )
        self.argument_labels.add_argument("owner", costs.owner, X_VARIABLES)
        self.argument_labels.add_argument("z_owner", z_owner, Z_VARIABLES)
        max_z_owner = 0 if self.z_owner is None else self.z_owner.max(initial=0)
        player_count = 1 + int(max(x_owner.max(initial=0), max_z_owner))
        self.risk_measures = _validate_measures(risk, player_count)
        self.cost_model = build_cost_model(
            costs,
            form.F,
            form.x_bounds,
            x_owner,
            player_count,
            self.argument_labels,
            form.scenario_count,
        )

    @property
    def is_risk_neutral(self) -> bool:
        """Whether every player minimizes an expected cost.

        :meta private:
        """
        return all(
            isinstance(measure, Expectation) or (isinstance(measure, AVaR) and measure.weight == 0)
            for measure in self.risk_measures
        )

    def finalize_form(self, form: StandardForm) -> StandardForm:
        if self.is_risk_neutral:
            return form
        if form.process_group.size > 1 and any(
            isinstance(measure, RiskMeasure) for measure in self.risk_measures
        ):
            raise ValueError(
                "a RiskMeasure needs the costs of all scenarios, so it cannot be used with comm"
            )
        return replace(form, F=SemilinearMap.zeros(form.F.size, self._get_risk_term(form)))

    def describe_player_problems(self, form: StandardForm) -> PlayerProblems:
        decision_owners, constraint_owners, names = self.find_player_roles()
        players = PlayerProblems(
            decision_owners=decision_owners, constraint_owners=constraint_owners, player_names=names
        )
        if self.is_risk_neutral:
            return players
        return replace(
            players,
            cost_gradient=self.cost_model.gradient,
            differentiate_risk=partial(differentiate_risk, self._get_risk_term(form)),
        )

    def find_player_roles(self) -> tuple[Array, Array, Sequence[str]]:
        """Return the decision owners, constraint owners and names of `PlayerProblems`.

        :meta private:
        """
        assert self.variable_groups is not None
        names = [f"player {i}" for i in range(len(self.risk_measures))]
        z_stage = self.stage_operators[1]
        try:
            z_owners = self.infer_z_owner()
        except ValueError:
            # Whoever owns a variable can change it alone.
            z_owners = len(names) + np.arange(z_stage.size)
            names += [f"the owner of z[{i}]" for i in range(z_stage.size)]
        if z_stage.resolvent is not None:  # Its curvature is unknown.
            z_owners = np.full(z_stage.size, NO_PLAYER)
        multiplier_count = z_stage.map.size - z_stage.size
        decision_owners = np.r_[
            self.variable_groups, z_owners, np.full(multiplier_count, NO_PLAYER)
        ]
        is_multiplier = np.arange(len(decision_owners)) >= len(decision_owners) - multiplier_count
        return decision_owners, np.where(is_multiplier, ALL_PLAYERS, NO_PLAYER), names

    def evaluate_costs(self, point: Point) -> Array:
        """Return the second-stage costs to report at `point`, with shape (W, players).

        :meta private:
        """
        return self.cost_model.evaluate(point.x)

    def evaluate_solution(self, form: StandardForm, point: Point) -> SolutionValues:
        risk_term = self._get_risk_term(form)
        costs = self.evaluate_costs(point)
        values = super().evaluate_solution(form, point)
        if form.process_group.allreduce_max(not np.isfinite(costs).all()):
            return values
        names = self.labels.players or [f"player {i}" for i in range(len(self.risk_measures))]
        selected_term = risk_term.select_tail_indicators(
            point.x, point.subgradients.tail_indicators
        )
        densities = selected_term.compute_densities(point.x)
        players = tuple(
            _build_player_result(name, risk_term.measures[i], costs[:, i], densities[:, i], form)
            for i, name in enumerate(names)
        )
        objective = values.objective
        if len(players) == 1 and not self.is_risk_neutral:
            # With one player, the objective is the risk-neutral one with the mean cost replaced.
            neutral_form = replace(form, F=self.cost_model.gradient)
            objective = super().evaluate_solution(neutral_form, point).objective
            if objective is not None:
                objective = objective - players[0].expected_cost + players[0].risk
        return replace(values, objective=objective, players=players)

    def describe_entry(self, part: str, index: int) -> str:
        description = super().describe_entry(part, index)
        owners = {"x": self.variable_groups, "z": self.z_owner}.get(part)
        if self.labels.items or owners is None or index >= len(owners):
            return description
        return f"{description} of player {owners[index]}"

    def get_decision_masks(self, player: int) -> tuple[Array, Array]:
        """Return the masks of the entries of x and z that a best response of `player` may change.

        :meta private:
        """
        assert self.variable_groups is not None
        return self.variable_groups == player, self.infer_z_owner() == player

    def compute_first_stage_cost_change(
        self, player: int, before: SolutionValues, after: SolutionValues
    ) -> float:
        """Return the change in the first-stage cost of `player` from `before` to `after`.

        Only the gradient of that cost is known, so the change is a line integral.

        :meta private:
        """
        # The multipliers of `z_constraints`, which follow the user's z, stay at zero.
        start, direction = np.zeros((2, self.form.G.size))
        m = len(before.z)
        start[:m] = before.z
        direction[:m] = (after.z - before.z) * (self.infer_z_owner() == player)
        nodes, weights = np.polynomial.legendre.leggauss(QUADRATURE_NODE_COUNT)
        derivatives = [
            self.form.G((start + (1 + node) / 2 * direction)[None])[0] @ direction for node in nodes
        ]
        return float(weights @ derivatives / 2)

    def _get_risk_term(self, form: StandardForm) -> RiskTerm:
        """Return the risk term of `form`, or a new one if `form` is risk-neutral."""
        if isinstance(form.F.nonlinear, RiskTerm):
            return form.F.nonlinear
        return RiskTerm(self.cost_model, self.risk_measures, form.probabilities, form.process_group)

    def infer_z_owner(self) -> Array:
        """Return `z_owner`. By default, a variable belongs to the player whose rows contain it.

        :meta private:
        """
        if self.z_owner is not None:
            return self.z_owner
        form, player_count, m = self.form, len(self.risk_measures), self.form.user_sizes[1]
        if player_count == 1:
            return np.zeros(m, int)
        assert self.variable_groups is not None
        row_has_player = np.zeros((form.row_count, player_count), bool)
        row_has_player[form.A.rows, self.variable_groups[form.A.cols]] = True
        is_private_row = row_has_player & (row_has_player.sum(axis=1) == 1)[:, None]
        is_candidate_owner = np.zeros((form.G.size, player_count), bool)
        np.logical_or.at(is_candidate_owner, form.B.cols, is_private_row[form.B.rows])
        if (is_ambiguous := is_candidate_owner[:m].sum(axis=1) != 1).any():
            raise ValueError(
                f"the owner of z[{is_ambiguous.argmax()}] cannot be inferred from the rows; "
                "pass z_owner"
            )
        return np.asarray(is_candidate_owner[:m].argmax(axis=1))


def _build_player_result(
    name: str, measure: Measure, costs: Array, density: Array, form: StandardForm
) -> PlayerResult:
    p, process_group = form.probabilities, form.process_group
    costs = costs.copy()
    mean = float(process_group.allreduce_sum(np.sum(p * costs)))
    player = PlayerResult(name, costs, p * density, expected_cost=mean, risk=mean)
    if isinstance(measure, RiskMeasure):
        risk = float(call_ignoring_fp_errors(measure.value, costs.copy(), p.copy()))
        return replace(player, risk=risk)
    if not isinstance(measure, AVaR):
        return player
    var, avar = compute_tail_risk(costs, p, measure.level, process_group)
    if measure.weight == 0:
        return replace(player, var=var, avar=avar)
    tau = measure.tau or 0.0
    if tau:
        risk = evaluate_smoothed_avar(measure, costs, p, tau, process_group).value
    else:
        risk = (1 - measure.weight) * mean + measure.weight * avar
    smoothing_error = compute_smoothing_error(measure, tau)
    return replace(player, risk=risk, var=var, avar=avar, tau=tau, smoothing_error=smoothing_error)


def _validate_owner(owner: Any, name: str, variable_count: int) -> Array:
    """Return `owner` as integers. A None or missing entry is reported as a variable without one."""
    if isinstance(owner, (list, tuple)):
        owner = [np.nan if entry is None else entry for entry in owner]
    players = as_real_array(owner, name)
    if players.ndim != 1 or len(players) > variable_count:
        raise ValueError(
            f"{name} has shape {players.shape}, "
            f"but must name a player for each of the {variable_count} variables"
        )
    players = np.r_[players, np.full(variable_count - len(players), np.nan)]
    is_valid = (players >= 0) & (players < MAX_PLAYER_COUNT) & (players == np.round(players))
    if not is_valid.all():
        raise ValueError(
            f"variable {is_valid.argmin()} has no owner: {name} must give it a player index, "
            "which is an integer from 0"
        )
    return players.astype(int)


def _validate_measures(risk: Any, player_count: int) -> tuple[Measure, ...]:
    if risk is None:
        return (Expectation(),) * player_count
    measures = tuple(risk) if isinstance(risk, (list, tuple, np.ndarray)) else (risk,)
    if len(measures) != player_count:
        reason = "has no risk measure" if len(measures) < player_count else "owns no variable"
        raise ValueError(
            f"risk has {len(measures)} measures for {player_count} players: "
            f"player {min(len(measures), player_count)} {reason}"
        )
    for player, measure in enumerate(measures):
        validate_measure(measure, f"player {player}")
    return measures
