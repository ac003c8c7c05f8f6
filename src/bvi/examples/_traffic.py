"""Traffic assignment: the Wardrop equilibrium, in which every used route is a fastest route."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
lazy from scipy.optimize import LinearConstraint
lazy from scipy.sparse.csgraph import connected_components, dijkstra

from bvi._problems.operators.aggregative import AggregativeOperator
from bvi._problems.operators.definitions import Operator
from bvi._problems.point import Point
from bvi._problems.solution_values import SolutionValues
from bvi._problems.standard_form import StandardForm
from bvi._problems.vi import VI
from bvi._solve.result import Result
from bvi._utils.arrays import Array

# The lower bound on a link's weight in the shortest-path graph. A positive weight ensures that a
# link with zero travel time is not treated as a missing edge.
MIN_EDGE_WEIGHT = 1e-300

# The lower bound on flow / capacity in the Jacobian, which keeps it finite where power < 1.
MIN_UTILIZATION = 1e-12

# A cycle of links with zero travel time could carry any flow, so each origin's flow on such a link
# is bounded by this multiple of its trips. Routes without cycles never reach that bound.
ZERO_TIME_BOUND_FACTOR = 2

# Newton's method factors a dense matrix of the links, so Dantzig-Wolfe with shortest paths is
# faster from this many links on,
MIN_DECOMPOSITION_LINK_COUNT = 800
# unless there are fewer origins than this, which keep that matrix sparse and give few columns.
MIN_DECOMPOSITION_ORIGIN_COUNT = 20


@dataclass(frozen=True, eq=False)
class Traffic:
    """A road network with fixed travel demand.

    The travel time on a link is ``free_time * (1 + b * (flow / capacity) ** power) + fixed_cost``.
    Nodes are numbered from 0. The parameters are also available as attributes.

    Parameters
    ----------
    tails : ndarray of int, of shape (links,)
        The node at which each link starts.
    heads : ndarray of int, of shape (links,)
        The node at which each link ends.
    capacity : ndarray of shape (links,)
        The capacity of each link. It scales the delay, and is not a bound on the flow.
    free_time : ndarray of shape (links,)
        The travel time at zero flow.
    b : ndarray of shape (links,)
        The relative delay at a flow equal to `capacity`.
    power : ndarray of shape (links,)
        The exponent of the delay.
    trips : scipy.sparse.csr_array of shape (nodes, nodes)
        The demand: ``trips[i, j]`` drivers travel from node i to node j.
    first_through : int, default 0
        Routes may start or end at a node with a lower index, but not pass through it.
    fixed_cost : float or ndarray of shape (links,), default 0
        The cost of tolls and distance on each link, in units of time.

    Examples
    --------
    Three drivers choose between two parallel roads, with the times ``1 + flow`` and ``2 + flow``.

    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> import bvi
    >>> from bvi.examples import Traffic
    >>> traffic = Traffic(
    ...     tails=np.array([0, 0]),
    ...     heads=np.array([1, 1]),
    ...     capacity=np.array([1.0, 2.0]),
    ...     free_time=np.array([1.0, 2.0]),
    ...     b=np.ones(2),
    ...     power=np.ones(2),
    ...     trips=sp.csr_array([[0.0, 3.0], [0.0, 0.0]]),
    ... )
    >>> flows = traffic.flows(bvi.solve(traffic.problem))
    >>> flows.round(3).tolist()
    [2.0, 1.0]
    >>> traffic.times(flows).round(3).tolist()
    [3.0, 3.0]
    """

    tails: Array
    heads: Array
    capacity: Array
    free_time: Array
    b: Array
    power: Array
    trips: sp.csr_array
    first_through: int = 0
    fixed_cost: Array | float = 0.0

    @cached_property
    def problem(self) -> VI:
        """The equilibrium problem, to pass to `bvi.solve`.

        Its variables are the flows on each link from each origin. Each origin is a block, labeled
        with its node index. A result has no flow around a cycle of links with zero travel time.
        """
        return _AssignmentProblem(self)

    def flows(self, result: Result) -> Array:
        """Return the total flow on each link.

        Parameters
        ----------
        result : Result
            A result of solving `problem`.

        Returns
        -------
        ndarray of shape (links,)
            The flows, summed over the origins.
        """
        return result.x.reshape(-1, len(self.tails)).sum(axis=0)

    def times(self, flows: Array) -> Array:
        """Return the travel time on each link.

        Parameters
        ----------
        flows : ndarray of shape (links,)
            The total flow on each link.

        Returns
        -------
        ndarray of shape (links,)
            The travel times, including `fixed_cost`.
        """
        relative_delay = self.b * (flows / self.capacity) ** self.power
        return self.free_time * (1 + relative_delay) + self.fixed_cost

    def beckmann(self, flows: Array) -> float:
        """Return the Beckmann objective, which the equilibrium flows minimize.

        Parameters
        ----------
        flows : ndarray of shape (links,)
            The total flow on each link.

        Returns
        -------
        float
            The sum over the links of the integral of the travel time from 0 to the link's flow.
        """
        mean_delay = self.b / (self.power + 1) * (flows / self.capacity) ** self.power
        return float(flows @ (self.free_time * (1 + mean_delay) + self.fixed_cost))

    def shortest_paths(self, origin: int, times: Array) -> Array:
        """Assign all trips from `origin` to their fastest routes.

        Pass this method as the ``oracle`` of `bvi.DantzigWolfeOptions`.

        Parameters
        ----------
        origin : int
            The node at which the trips start.
        times : ndarray of shape (links,)
            The travel time on each link.

        Returns
        -------
        ndarray of shape (links,)
            The flow of these trips on each link.
        """
        node_count = self.trips.shape[0]
        # Of several links between the same two nodes, only the fastest becomes an edge.
        allowed_links = np.flatnonzero(_compute_allowed_link_mask(self, origin))
        allowed_links = allowed_links[np.argsort(times[allowed_links], kind="stable")]
        edge_keys, fastest_indices = np.unique(
            self.tails[allowed_links] * node_count + self.heads[allowed_links], return_index=True
        )
        edge_links = allowed_links[fastest_indices]
        graph = sp.csr_array(
            (np.maximum(times[edge_links], MIN_EDGE_WEIGHT), np.divmod(edge_keys, node_count)),
            (node_count, node_count),
        )
        _, predecessors = dijkstra(graph, indices=origin, return_predecessors=True)
        nodes = np.flatnonzero(predecessors >= 0)
        parents = predecessors[nodes].astype(int)

        # A link of the tree carries the trips to all nodes below it. Each pass doubles the number
        # of levels that are summed.
        loads = self.trips[[origin]].toarray()[0].astype(float)
        ancestors = np.full(node_count, -1)
        ancestors[nodes] = parents
        descendants = nodes
        while len(descendants):
            targets = ancestors[descendants]
            loads += np.bincount(targets, loads[descendants], node_count)
            ancestors[descendants] = ancestors[targets]
            descendants = descendants[ancestors[descendants] >= 0]
        flows = np.zeros(len(times))
        flows[edge_links[np.searchsorted(edge_keys, parents * node_count + nodes)]] = loads[nodes]
        return flows


class _AssignmentProblem(VI):
    """The equilibrium of `traffic`, in the flows on each link from each origin."""

    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic
        link_count, node_count = len(traffic.tails), traffic.trips.shape[0]
        trip_counts = traffic.trips.sum(axis=1)
        origins = np.flatnonzero(trip_counts)
        end_nodes, signs = np.r_[traffic.heads, traffic.tails], np.repeat([1.0, -1.0], link_count)
        incidence = sp.csr_array(
            (signs, (end_nodes, np.tile(np.arange(link_count), 2))), (node_count, link_count)
        )
        # The flow balance at the origin follows from those at the other nodes, so it is omitted.
        node_masks = [np.arange(node_count) != origin for origin in origins]
        balance_matrix = sp.block_diag([incidence[mask] for mask in node_masks])
        demand = traffic.trips[origins].toarray()[np.array(node_masks)]

        self._is_zero_time = (traffic.free_time == 0) & (traffic.fixed_cost == 0)
        zero_time_bounds = ZERO_TIME_BOUND_FACTOR * trip_counts[origins, None]
        upper = np.where(self._is_zero_time, zero_time_bounds, np.inf)
        is_allowed = [_compute_allowed_link_mask(traffic, origin) for origin in origins.tolist()]
        origin_sum = sp.kron(np.ones((1, len(origins))), sp.eye_array(link_count), "coo")
        super().__init__(
            AggregativeOperator(origin_sum, Operator(traffic.times, self._evaluate_time_jacobian)),
            bounds=(0, np.where(is_allowed, upper, 0.0).ravel()),
            constraints=LinearConstraint(balance_matrix, demand, demand),
            blocks=origins.repeat(link_count),
        )
        if (
            link_count >= MIN_DECOMPOSITION_LINK_COUNT
            and len(origins) >= MIN_DECOMPOSITION_ORIGIN_COUNT
        ):
            self.default_oracle = traffic.shortest_paths

    def split_point(self, form: StandardForm, point: Point) -> SolutionValues:
        """Remove the flow around cycles of zero travel time, which no condition depends on."""
        traffic, links = self._traffic, self._is_zero_time
        flows = point.x.reshape(-1, len(links)).copy()
        # Each origin has a separate copy of the network.
        node_offsets = traffic.trips.shape[0] * np.arange(len(flows))[:, None]
        tails, heads = (node_offsets + nodes[links] for nodes in (traffic.tails, traffic.heads))
        acyclic_flows = _cancel_cycles(tails.ravel(), heads.ravel(), flows[:, links].ravel())
        flows[:, links] = acyclic_flows.reshape(tails.shape)
        return super().split_point(form, replace(point, x=flows.reshape(1, -1)))

    def _evaluate_time_jacobian(self, flows: Array) -> sp.dia_array:
        traffic = self._traffic
        utilization = np.maximum(flows / traffic.capacity, MIN_UTILIZATION)
        slopes = traffic.free_time * traffic.b * traffic.power / traffic.capacity
        return sp.diags_array(slopes * utilization ** (traffic.power - 1))


def _compute_allowed_link_mask(traffic: Traffic, origin: int) -> Array:
    """Return which links the trips from `origin` may use under `first_through`."""
    return (traffic.tails >= traffic.first_through) | (traffic.tails == origin)


def _cancel_cycles(tails: Array, heads: Array, flows: Array) -> Array:
    """Return `flows` minus a circulation, such that no cycle has positive flow on all its links."""
    flows, links = flows.copy(), np.arange(len(flows))
    node_count = np.r_[tails, heads].max(initial=0) + 1

    def find_cyclic_links(candidates: Array) -> tuple[Array, Array]:
        """Return the `candidates` that lie on a cycle, and their strongly connected components."""
        ends = tails[candidates], heads[candidates]
        graph = sp.csr_array((np.ones(len(candidates)), ends), (node_count, node_count))
        _, components = connected_components(graph, connection="strong")
        is_cyclic = components[ends[0]] == components[ends[1]]
        return candidates[is_cyclic], components[ends[0][is_cyclic]]

    while len(links := find_cyclic_links(links[flows[links] > 0])[0]):
        # With one link out of each node, each component is a single cycle.
        _, first_indices = np.unique(tails[links], return_index=True)
        cycle_links, cycles = find_cyclic_links(links[first_indices])
        circulations = np.full(node_count, np.inf)
        np.minimum.at(circulations, cycles, flows[cycle_links])
        flows[cycle_links] -= circulations[cycles]
    return flows
