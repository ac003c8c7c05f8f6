"""Converts the conditions that belong to no player to the units of the players' costs.

A market balance is in units of quantity, while its price enters a cost multiplied by a duration or
a unit of money. The row of a term such as max(price - strike, 0) is a price. The solver's scaling
and barrier assume that each variable times its row is a cost, so without this step the iterates
would depend on those factors.
"""

from dataclasses import replace

import numpy as np

from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.games.risk_term import RiskTerm
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array

# A market balance is scaled to this fraction of its price's column. With a fraction of 1, the
# homotopy of a market with contracts takes about three times as many iterations.
BALANCE_ROW_FACTOR = 1e-2


def scale_market_rows(term: RiskTerm, form: StandardForm) -> RiskTerm:
    """Scale each row whose owner has no cost to the size of its variable's column.

    Positive factors change no solution. `term` is the risk term of `form`. A row that has other
    terms in `form` is left unscaled.
    """
    cost_model, size, group = term.cost_model, term.size, term.process_group
    M = cost_model.gradient.M
    x = form.x_bounds.clip(np.ones((form.scenario_count, form.F.size)))[:, :size]
    local_mask = np.isin(cost_model.owner, cost_model.evaluate_jacobian(x).rows)
    is_player_row = np.any(group.allgather(local_mask), axis=0)

    def compute_max_entries(matrix: ScenarioMatrix) -> Array:
        """Return the largest magnitude in each row of x, over all scenarios and processes."""
        maxima = np.zeros(max(matrix.shape[0], size))
        np.maximum.at(maxima, matrix.rows, np.abs(matrix.values).max(axis=0, initial=0))
        return np.max(group.allgather(maxima[:size]), axis=0)

    row_maxima = compute_max_entries(M.select_entries(~is_player_row[M.rows]))
    column_maxima = compute_max_entries(M.select_entries(is_player_row[M.rows]).T)
    is_scaled = (row_maxima > 0) & (column_maxima > 0)
    for matrix in (form.F.M, form.A.T):
        is_scaled &= compute_max_entries(matrix) == 0
    is_scaled &= ~np.any(group.allgather(form.F.c[:, :size].any(axis=0)), axis=0)
    if not is_scaled.any():
        return term
    if form.balance_masks is not None:
        column_maxima[form.balance_masks[0][:size]] *= BALANCE_ROW_FACTOR
    factors = np.divide(column_maxima, row_maxima, out=np.ones(size), where=is_scaled)
    gradient = cost_model.gradient.scale_rows(factors[None])
    return replace(term, cost_model=replace(cost_model, gradient=gradient))
