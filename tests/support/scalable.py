"""Two-stage problems with any number of scenarios. By default, each has a potential function."""

from typing import Any

import numpy as np
import scipy.sparse as sp

import bvi
from bvi.examples import Market, synthetic_series
from tests.support.affine_case import AffineCase, Array, build_shared_stack

HOURS_PER_DAY = 24
DAYS_PER_YEAR = 366

MARKET_FIRM_COUNT = 5
MARKET_ZONE_COUNT = 3


def build_market_problem(
    hour_count: int, asymmetry: float = 0.0, risk_averse: bool = False, comm: Any = None
) -> bvi.StochasticGame:
    """Return a Cournot market: 75 variables and 72 rows per hour, and 60 first-stage variables."""
    risk = None
    if risk_averse:
        risk = [bvi.AVaR(0.8 + 0.0375 * firm, 0.5, 1e3) for firm in range(MARKET_FIRM_COUNT)]
    series = synthetic_series(hour_count, zones=MARKET_ZONE_COUNT)
    return Market(series, MARKET_FIRM_COUNT, risk, asymmetry, comm).problem


def build_market_case(hour_count: int, asymmetry: float = 0.0) -> AffineCase:
    """Return the data of the risk-neutral `build_market_problem`."""
    return AffineCase.from_problem(build_market_problem(hour_count, asymmetry))


def _build_nonnegative_case(scenario_count: int, c: Array, g: Array, **fields: Any) -> AffineCase:
    """Return a case with nonnegative variables and equally likely scenarios."""
    x_size, z_size = c.shape[1], len(g)
    return AffineCase(
        c=c,
        g=g,
        x_lower=np.zeros(x_size),
        x_upper=np.full(x_size, np.inf),
        z_lower=np.zeros(z_size),
        z_upper=np.full(z_size, np.inf),
        probabilities=np.full(scenario_count, 1 / scenario_count),
        **fields,
    )


def build_dense_case(scenario_count: int) -> AffineCase:
    """Return a case whose matrices are dense and differ in every scenario."""
    x_size, row_count, z_size = 20, 15, 10
    rng = np.random.default_rng(0)
    # The first matrix provides H, and the others are the scenarios' M.
    factors = rng.standard_normal((scenario_count + 1, x_size, x_size))
    hessians = factors.mT @ factors / x_size + np.eye(x_size) / 10
    A = rng.standard_normal((scenario_count, row_count, x_size))
    mean_B = rng.standard_normal((row_count, z_size))
    B = rng.normal(mean_B, 0.3, (scenario_count, row_count, z_size))
    feasible_x, feasible_z = rng.random((scenario_count, x_size)), rng.random(z_size)
    d = np.matvec(A, feasible_x) + B @ feasible_z + rng.random((scenario_count, row_count))
    return _build_nonnegative_case(
        scenario_count,
        M=hessians[1:],
        c=rng.normal(0, 3, (scenario_count, x_size)),
        H=hessians[0, :z_size, :z_size],
        g=rng.standard_normal(z_size),
        A=A,
        B=B,
        d=d,
        equality=np.zeros(row_count, bool),
    )


def build_storage_case(day_count: int) -> AffineCase:
    """Return the daily dispatch of four plants and a battery: 192 variables and 336 rows per day.

    Each hour has eight variables: four outputs, charge, discharge, stored energy and unserved load.
    The first stage is the four plants' capacities, and the battery's power and energy capacities.
    """
    series = synthetic_series(HOURS_PER_DAY * max(day_count, DAYS_PER_YEAR), zones=1)
    net_load = series.load - 900 * series.wind - 700 * series.solar
    net_load = net_load.reshape(-1, HOURS_PER_DAY)[:day_count].clip(50)

    identity = sp.eye_array(HOURS_PER_DAY)
    cyclic_difference = (
        identity
        - sp.eye_array(HOURS_PER_DAY, k=-1)
        - sp.eye_array(HOURS_PER_DAY, k=HOURS_PER_DAY - 1)
    )
    # Each row of `selectors` selects one of an hour's variables.
    selectors = np.eye(8)
    charge, discharge, stored_energy = selectors[4:7]
    load_balance = sp.kron([[1, 1, 1, 1, -1, 1, 0, 1]], identity)
    storage_balance = sp.kron([stored_energy], cyclic_difference) - sp.kron(
        [0.9 * charge - discharge], identity
    )
    capacity_limits = sp.kron(selectors[:7], identity)
    # Three plants have a limit on ramping up, and two on ramping down.
    ramp_limits = sp.kron(np.vstack([selectors[:3], -selectors[:2]]), cyclic_difference)
    A = sp.vstack([load_balance, storage_balance, capacity_limits, ramp_limits])

    capacities = np.eye(6)
    ramp_rates = np.array([0.05, 0.15, 0.4, 0.05, 0.15])[:, None] * capacities[[0, 1, 2, 0, 1]]
    hourly_B = np.vstack([np.zeros((2, 6)), -capacities[[0, 1, 2, 3, 4, 4, 5]], -ramp_rates])
    quadratic_costs = np.repeat([2e-3, 4e-3, 8e-3, 2e-2, 1e-3, 1e-3, 0, 0.1], HOURS_PER_DAY)
    return _build_nonnegative_case(
        day_count,
        M=build_shared_stack(sp.diags_array(quadratic_costs)),
        c=np.repeat([10.0, 25, 40, 70, 0.5, 0.5, 0, 1000], HOURS_PER_DAY)[None],
        H=np.eye(6) / 100,
        g=np.array([600.0, 330, 220, 150, 60, 12]),
        A=build_shared_stack(A),
        B=build_shared_stack(sp.kron(sp.coo_array(hourly_B), np.ones((HOURS_PER_DAY, 1)))),
        d=np.hstack([net_load, np.zeros((day_count, A.shape[0] - HOURS_PER_DAY))]),
        equality=np.arange(A.shape[0]) < 2 * HOURS_PER_DAY,
    )


def build_transport_case(scenario_count: int) -> AffineCase:
    """Return a transportation LP, which its small integer data make degenerate.

    The first stage is each depot's stock. The second is the shipments and the unmet demands.
    """
    depot_count, customer_count = 9, 10
    route_count = depot_count * customer_count
    x_size, row_count = route_count + customer_count, depot_count + customer_count
    rng = np.random.default_rng(0)
    shipments = np.kron(np.eye(depot_count), np.ones(customer_count))
    supply_rows = np.hstack([shipments, np.zeros((depot_count, customer_count))])
    demand_rows = np.tile(np.eye(customer_count), depot_count + 1)
    c = np.r_[rng.integers(1, 5, route_count), np.full(customer_count, 12.0)][None]
    demands = rng.integers(0, 6, (scenario_count, customer_count))
    return _build_nonnegative_case(
        scenario_count,
        M=np.zeros((x_size, x_size)),
        c=c,
        H=np.zeros((depot_count, depot_count)),
        g=np.full(depot_count, 2.0),
        A=np.vstack([supply_rows, demand_rows]),
        B=-np.eye(row_count, depot_count),
        d=np.hstack([np.zeros((scenario_count, depot_count)), demands]),
        equality=np.arange(row_count) >= depot_count,
    )
