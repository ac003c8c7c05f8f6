"""The derivatives of the players' risk measures that the second-order conditions need."""

import numpy as np

from bvi._problems.games.risk_term import RiskTerm
from bvi._problems.player_problems import RiskDerivatives
from bvi._problems.point import Point
from bvi._problems.risk.avar import compute_tail_risk, evaluate_smoothed_avar
from bvi._problems.risk.measures import RiskMeasure


def differentiate_risk(term: RiskTerm, point: Point) -> RiskDerivatives:
    """Differentiate the measures of `term` at the solution `point`. All ranks must call this."""
    term = term.select_tail_indicators(point.x, point.subgradients.tail_indicators)
    model, p, process_group = term.cost_model, term.probabilities, term.process_group
    costs = model.evaluate(point.x)
    curvatures = np.zeros_like(costs)
    # The curvature of a user's measure is unknown, so it may make up for any concave cost.
    curvatures[:, [isinstance(measure, RiskMeasure) for measure in term.measures]] = np.inf
    for player, measure in term.risk_averse_measures.items():
        player_costs = costs[:, player]
        if measure.tau:
            smoothed = evaluate_smoothed_avar(measure, player_costs, p, measure.tau, process_group)
            curvatures[:, player] = smoothed.curvature
            continue
        # A fractional tail indicator is the multiplier of a tie with the value at risk.
        assert term.tail_indicators is not None
        eta = term.tail_indicators[:, player]
        var = compute_tail_risk(player_costs, p, measure.level, process_group).var
        multipliers = np.minimum(eta, 1 - eta) * measure.weight / (1 - measure.level)
        slacks = np.abs(player_costs - var)
        curvatures[:, player] = np.where(slacks > 0, multipliers / slacks, np.inf)
    row_densities = term.compute_densities(point.x)[:, model.owner]
    return RiskDerivatives(row_densities, model.evaluate_jacobian(point.x), curvatures)
