"""The electricity market of the demo."""

import numpy as np

import bvi
from bvi.examples import Market, synthetic_series


def test_market_equates_marginal_revenue_and_marginal_cost():
    series = synthetic_series(12, zones=1)
    market = Market(series, firms=2)
    result = bvi.solve(market.problem)
    demand_slope = 60 / (0.3 * series.load.mean())
    marginal_revenue = market.prices(result) - demand_slope * result["sales"][:, :, 0]
    np.testing.assert_allclose(marginal_revenue, result["marginal cost"], atol=1e-5)
