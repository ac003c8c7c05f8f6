"""The market of `scalable.build_market_case`, written as a `bvi.Model`."""

import casadi as ca
import numpy as np

import bvi
from bvi.examples import Market
from tests.support.affine_case import AffineCase, assemble_scenarios
from tests.support.scalable import MARKET_FIRM_COUNT, MARKET_ZONE_COUNT

# Each firm has one plant for each zone and technology.
PLANT_SHAPE = (MARKET_ZONE_COUNT, len(Market.technologies))
PLANTS_PER_FIRM = MARKET_ZONE_COUNT * len(Market.technologies)
PLANT_COUNT = MARKET_FIRM_COUNT * PLANTS_PER_FIRM

# The indices in x of the sales of the first two firms, which follow the plants' outputs.
FIRST_FIRM_SALES = slice(PLANT_COUNT, PLANT_COUNT + MARKET_ZONE_COUNT)
SECOND_FIRM_SALES = slice(FIRST_FIRM_SALES.stop, FIRST_FIRM_SALES.stop + MARKET_ZONE_COUNT)


def build_market_model(case: AffineCase) -> bvi.Model:
    """Return a model that is equivalent to `case`, from which it takes only the coefficients."""
    assert isinstance(case.B, bvi.MatrixStack)
    M, A = (assemble_scenarios(matrices, 1).toarray() for matrices in (case.M, case.A))
    fuel_cost, output_hessian, capital_cost, capacity_hessian, emission_rate = (
        values[:PLANT_COUNT].reshape(MARKET_FIRM_COUNT, *PLANT_SHAPE)
        for values in (case.c[0], np.diag(M), case.g, np.diag(case.H), A[-1])
    )
    # The shared rows follow the plants' capacity rows and the firms' balance rows.
    shared_limits = case.d[0, PLANT_COUNT + MARKET_FIRM_COUNT :]
    export_limits, import_limits = shared_limits[:-1].reshape(2, MARKET_ZONE_COUNT)
    emission_cap = shared_limits[-1]

    model = bvi.Model()
    intercept = model.parameter("intercept", -case.c[:, FIRST_FIRM_SALES])
    capacity_factors = -np.asarray(case.B.values)[:, :PLANTS_PER_FIRM].reshape(-1, *PLANT_SHAPE)
    availability = model.parameter("availability", capacity_factors)
    firms = [model.player(f"firm {index}") for index in range(MARKET_FIRM_COUNT)]
    outputs = [firm.variable("output", PLANT_SHAPE, lower=0) for firm in firms]
    sales = [firm.variable("sales", MARKET_ZONE_COUNT, lower=0) for firm in firms]
    price = intercept - M[FIRST_FIRM_SALES, SECOND_FIRM_SALES] @ sum(sales)
    for i, (firm, output) in enumerate(zip(firms, outputs, strict=True)):
        capacity = firm.variable("built", PLANT_SHAPE, stage=1, lower=0)
        firm.constraint("capacity", output <= availability * capacity)
        firm.constraint("balance", ca.sum1(sales[i]) == ca.sum1(ca.sum2(output)))
        operating_cost = ca.dot(fuel_cost[i] + output_hessian[i] * output / 2, output)
        firm.minimize(
            first=ca.dot(capital_cost[i] + capacity_hessian[i] * capacity / 2, capacity),
            second=operating_cost - ca.dot(price, sales[i]),
        )
    net_exports = ca.sum2(sum(outputs)) - sum(sales)
    model.constraint("exports", net_exports <= export_limits)
    model.constraint("imports", -net_exports <= import_limits)
    model.constraint("emissions", ca.dot(emission_rate[0], sum(outputs)) <= emission_cap)
    return model
