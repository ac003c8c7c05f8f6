"""Problems with the sparsity structures of published models.

Each is a single sparse scenario, so the solver must detect any block structure itself.
"""

from functools import reduce

import numpy as np
import scipy.sparse as sp

import bvi
from bvi.examples import synthetic_series
from tests.support.affine_case import AffineCase, Array, assemble_scenarios
from tests.support.extensive_form import ExtensiveForm
from tests.support.scalable import build_market_case

# The zones of the capacity expansion model, and the capacity in MW of each line between them.
ZONE_COUNT = 3
LINE_CAPACITY = 200.0

# Its technologies are gas, wind and solar.
TECHNOLOGY_COUNT = 3

# The children of each inner node of the scenario tree.
BRANCH_COUNT = 3


def _build_matrix_stack(matrix: sp.sparray) -> bvi.MatrixStack:
    """Return `matrix` as a stack of one scenario, without duplicate entries or stored zeros."""
    entries = sp.coo_array(sp.csr_array(matrix))
    entries.eliminate_zeros()
    return bvi.MatrixStack(entries.row, entries.col, entries.data[None], entries.shape)


def build_single_scenario_case(
    M: sp.sparray | None,
    c: Array,
    A: sp.sparray,
    d: Array,
    equality: Array,
    lower: Array | float,
    upper: Array | float,
) -> AffineCase:
    """Return a case with one scenario and no first stage. `M=None` gives a linear program."""
    size, empty = len(c), np.zeros(0)
    return AffineCase(
        M=_build_matrix_stack(sp.csr_array((size, size)) if M is None else M),
        c=c[None],
        H=np.zeros((0, 0)),
        g=empty,
        A=_build_matrix_stack(A),
        B=np.zeros((len(d), 0)),
        d=d[None],
        equality=equality,
        x_lower=lower + np.zeros(size),
        x_upper=upper + np.zeros(size),
        z_lower=empty,
        z_upper=empty,
        probabilities=np.ones(1),
    )


def shuffle_case(case: AffineCase) -> AffineCase:
    """Return a single-scenario `case` with its rows and variables randomly permuted."""
    rng = np.random.default_rng(0)
    M, A = assemble_scenarios(case.M, 1), assemble_scenarios(case.A, 1)
    row_order, column_order = map(rng.permutation, A.shape)
    return build_single_scenario_case(
        M=M[column_order][:, column_order],
        c=case.c[0, column_order],
        A=A[row_order][:, column_order],
        d=case.d[0, row_order],
        equality=case.equality[row_order],
        lower=case.x_lower[column_order],
        upper=case.x_upper[column_order],
    )


def build_flattened_market_case(hour_count: int) -> AffineCase:
    """Return the extensive form of `build_market_case`."""
    form = ExtensiveForm.from_case(build_market_case(hour_count))
    return build_single_scenario_case(
        form.P, form.q, form.A, form.rhs, form.equality, form.lower, form.upper
    )


def build_expansion_case(
    year_count: int, hour_count: int, with_storage: bool = False, with_cap: bool = False
) -> AffineCase:
    """Return a capacity expansion LP on a ring of zones, with `hour_count` hours in each year.

    Storage couples consecutive hours of a year, and the cap on gas output couples all hours. The
    variables are capacities, outputs, unserved load and flows, followed with storage by its
    capacities, charge, discharge and levels.
    """
    period_count = year_count * hour_count
    zone_hour_count, capacity_count = ZONE_COUNT * period_count, TECHNOLOGY_COUNT * ZONE_COUNT
    output_count = TECHNOLOGY_COUNT * zone_hour_count
    load, wind, solar = synthetic_series(period_count, zones=ZONE_COUNT)

    identity, zone_identity = sp.eye_array(zone_hour_count), sp.eye_array(ZONE_COUNT)
    zone_of_hour = sp.kron(np.ones((period_count, 1)), zone_identity)
    availability = sp.block_diag(
        [zone_of_hour * factors.reshape(-1, 1) for factors in (np.ones_like(solar), wind, solar)]
    )
    total_output = sp.hstack([identity] * TECHNOLOGY_COUNT)
    ring_incidence = zone_identity - np.roll(np.eye(ZONE_COUNT), 1, 1)
    net_exports = sp.kron(sp.eye_array(period_count), ring_incidence)
    cyclic_shift = sp.eye_array(hour_count, k=-1) + sp.eye_array(hour_count, k=hour_count - 1)
    previous_hour = sp.kron(sp.eye_array(year_count), sp.kron(cyclic_shift, zone_identity))

    # The block rows are output limits, load balances, storage balances and storage limits.
    blocks = [
        [-availability, sp.eye_array(output_count), None, None],
        [None, -total_output, -identity, net_exports],
    ]
    costs = [
        np.repeat([8.0, 14, 7], ZONE_COUNT) * period_count,
        np.repeat([70.0, 0.1, 0.2], zone_hour_count),
        np.full(zone_hour_count, 3000.0),
        np.full(zone_hour_count, 0.05),
    ]
    if with_storage:
        output_limits, load_balances = blocks
        blocks = [
            [*output_limits, None, None, None, None],
            [*load_balances, None, identity, -identity, None],
            [None, None, None, None, None, -0.85 * identity, identity, identity - previous_hour],
            [None, None, None, None, -zone_of_hour, None, None, identity],
        ]
        costs += [np.full(ZONE_COUNT, 1.2 * period_count), np.full(3 * zone_hour_count, 0.02)]
    A, c = sp.block_array(blocks, format="csr"), np.concatenate(costs)
    d = np.zeros(A.shape[0])
    d[output_count : output_count + zone_hour_count] = -load.ravel()

    # Outputs, unserved load and flows follow the capacities, in groups of `zone_hour_count`.
    variable_group = (np.arange(len(c)) - capacity_count) // zone_hour_count
    is_gas_output, is_flow = variable_group == 0, variable_group == TECHNOLOGY_COUNT + 1
    if with_cap:
        A, d = sp.vstack([A, is_gas_output * 1.0]), np.r_[d, 0.3 * load.sum()]
    equality = np.zeros(len(d), bool)
    equality[output_count : output_count + (1 + with_storage) * zone_hour_count] = True
    lower, upper = -LINE_CAPACITY * is_flow, np.where(is_flow, LINE_CAPACITY, np.inf)
    return build_single_scenario_case(None, c, A, d, equality, lower, upper)


def build_tree_case(stage_count: int, firm_count: int = 4, period_count: int = 6) -> AffineCase:
    """Return a Cournot game on a tree of inflows. Each firm has a reservoir and a thermal plant.

    The variables are sales and water releases by node, firm and period, followed by the stored
    water by node and firm.
    """
    rng = np.random.default_rng(0)
    stage_sizes = BRANCH_COUNT ** np.arange(stage_count)
    node_count = stage_sizes.sum()
    reservoir_count = node_count * firm_count
    sale_count = reservoir_count * period_count
    # A node's weight is its number of leaves, which is proportional to its probability.
    node_weights = np.repeat(stage_sizes[::-1], stage_sizes) * 1.0
    children = np.arange(1, node_count)
    parent_matrix = sp.coo_array(
        (np.ones(node_count - 1), (children, (children - 1) // BRANCH_COUNT)),
        (node_count, node_count),
    )

    node_jacobian = sp.kron(0.04 * (1 + np.eye(firm_count)), sp.eye_array(period_count))
    sales_jacobian = sp.kron(sp.diags_array(node_weights), node_jacobian)
    M = sp.block_diag([sales_jacobian, sp.csr_array((sale_count + reservoir_count,) * 2)])
    intercepts = rng.uniform(80, 150, (node_count, 1, period_count)).repeat(firm_count, 1).ravel()
    sale_weights, thermal_cost = node_weights.repeat(firm_count * period_count), 40
    c = np.r_[
        sale_weights * (thermal_cost - intercepts),
        -thermal_cost * sale_weights,
        -0.5 * node_weights.repeat(firm_count),
    ]

    # The block rows are the thermal plants' limits and the water balances.
    total_release = sp.kron(sp.eye_array(reservoir_count), np.ones(period_count))
    storage_change = sp.kron(sp.eye_array(node_count) - parent_matrix, sp.eye_array(firm_count))
    A = sp.block_array(
        [
            [sp.eye_array(sale_count), -sp.eye_array(sale_count), None],
            [None, total_release, storage_change],
        ]
    )
    d = np.r_[np.full(sale_count, 150.0), rng.gamma(2, 300, reservoir_count)]
    upper = np.repeat([np.inf, 250, 2000], [sale_count, sale_count, reservoir_count])
    return build_single_scenario_case(M, c, A, d, np.zeros(len(d), bool), 0, upper)


def build_network_case(scenario_count: int, side_length: int) -> AffineCase:
    """Return a square grid of pipes, whose capacities form a large first stage.

    The variables are the capacities, followed by the flows and net consumptions by scenario.
    """
    rng = np.random.default_rng(0)
    identity, node_count = sp.eye_array(side_length), side_length**2
    edge_shape = (side_length - 1, side_length)
    difference = sp.eye_array(*edge_shape, k=1) - sp.eye_array(*edge_shape)
    incidence = sp.vstack([sp.kron(difference, identity), sp.kron(identity, difference)]).T
    pipe_count = incidence.shape[1]
    flow_count, balance_count = scenario_count * pipe_count, scenario_count * node_count

    capacities = sp.kron(np.ones((scenario_count, 1)), sp.eye_array(pipe_count))
    flows = sp.eye_array(flow_count)
    net_inflows = sp.kron(sp.eye_array(scenario_count), incidence)
    A = sp.block_array(
        [
            [-capacities, flows, None],
            [-capacities, -flows, None],
            [None, -net_inflows, sp.eye_array(balance_count)],
        ]
    )
    intercepts = rng.uniform(20, 90, node_count) + rng.normal(0, 15, (scenario_count, node_count))
    capacity_costs = scenario_count * rng.uniform(1, 4, pipe_count)
    group_sizes = [pipe_count, flow_count, balance_count]
    return build_single_scenario_case(
        M=sp.diags_array(np.repeat([0, 0.01, 1], group_sizes)),
        c=np.r_[capacity_costs, np.zeros(flow_count), -intercepts.ravel()],
        A=A,
        d=np.zeros(A.shape[0]),
        equality=np.arange(A.shape[0]) >= 2 * flow_count,
        lower=np.repeat([0, -np.inf, -np.inf], group_sizes),
        upper=np.inf,
    )


def build_mesh_case(side_length: int, dimension_count: int, drift: float = 0.0) -> AffineCase:
    """Return an obstacle problem on a regular mesh. A nonzero `drift` makes M nonsymmetric."""
    stencil = [-1 - drift / side_length, 2, -1 + drift / side_length]
    operator_1d = sp.diags_array(stencil, offsets=[-1, 0, 1], shape=(side_length, side_length))
    coordinates = np.indices((side_length,) * dimension_count)
    obstacle = np.cos(11 * coordinates / side_length).mean(axis=0).ravel() - 1
    return build_single_scenario_case(
        M=side_length**2 * reduce(sp.kronsum, [operator_1d] * dimension_count),
        c=np.full(len(obstacle), 20.0),
        A=sp.csr_array((0, len(obstacle))),
        d=np.zeros(0),
        equality=np.zeros(0, bool),
        lower=obstacle,
        upper=np.inf,
    )
