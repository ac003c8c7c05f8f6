"""Traffic equilibria on small networks and on published ones."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import bvi
from bvi.examples import Traffic, read_tntp
from tests.directories import FILES_DIRECTORY
from tests.support.road_grid import build_road_grid

BRAESS_NETWORK_PATH = FILES_DIRECTORY / "town_net.tntp"
BRAESS_TRIPS_PATH = FILES_DIRECTORY / "town_trips.tntp"


@pytest.fixture
def sioux_falls_paths(data_directory):
    directory = data_directory / "tntp" / "SiouxFalls"
    return {part: directory / f"SiouxFalls_{part}.tntp" for part in ("net", "trips", "flow")}


def compute_equilibrium_flows(traffic, with_oracle):
    options = bvi.DantzigWolfeOptions(oracle=traffic.shortest_paths if with_oracle else None)
    result = bvi.solve(traffic.problem, "dantzig-wolfe", options=options)
    assert result.success
    return traffic.flows(result)


@pytest.mark.parametrize("with_oracle", [False, True])
def test_traffic_reproduces_braess_paradox(with_oracle):
    traffic = read_tntp(BRAESS_NETWORK_PATH, BRAESS_TRIPS_PATH)
    flows = compute_equilibrium_flows(traffic, with_oracle)
    np.testing.assert_allclose(flows, [4, 2, 2, 2, 4], atol=1e-5)
    assert traffic.times(flows)[[0, 2]].sum() == pytest.approx(92)


def test_traffic_toll_and_distance_costs_empty_braess_shortcut(tmp_path):
    text = BRAESS_NETWORK_PATH.read_text().replace(" ;", " 0 0 1 ;")
    text = "<TOLL FACTOR> 0.5\n<DISTANCE FACTOR> 4\n" + text.replace("0.1 1 0 0", "0.1 1 0 20")
    (tmp_path / "net.tntp").write_text(text)
    traffic = read_tntp(tmp_path / "net.tntp", BRAESS_TRIPS_PATH)
    flows = compute_equilibrium_flows(traffic, with_oracle=True)
    np.testing.assert_allclose(flows, [3, 3, 3, 0, 3], atol=1e-5)
    assert traffic.times(flows)[[0, 2]].sum() == pytest.approx(83 + 2 * 4)


def test_traffic_converges_on_sioux_falls_with_fewer_trips(sioux_falls_paths):
    """The travel times have zero derivatives at the start, which give no scale for the flows."""
    traffic = read_tntp(sioux_falls_paths["net"], sioux_falls_paths["trips"])
    reduced_traffic = replace(traffic, trips=0.8 * traffic.trips)
    assert bvi.solve(reduced_traffic.problem, "dantzig-wolfe", max_iter=25).success


@pytest.mark.parametrize("with_oracle", [False, True])
def test_traffic_matches_published_sioux_falls_flows(sioux_falls_paths, with_oracle):
    traffic = read_tntp(sioux_falls_paths["net"], sioux_falls_paths["trips"])
    flows = compute_equilibrium_flows(traffic, with_oracle)
    assert traffic.beckmann(flows) == pytest.approx(4231335.287107, rel=1e-6)
    expected_flows = np.loadtxt(sioux_falls_paths["flow"], skiprows=1)[:, 2]
    np.testing.assert_allclose(flows, expected_flows, rtol=1e-3)


def test_traffic_default_method_matches_published_anaheim_flows(data_directory):
    prefix = data_directory / "tntp" / "Anaheim" / "Anaheim"
    traffic = read_tntp(f"{prefix}_net.tntp", f"{prefix}_trips.tntp")
    result = bvi.solve(traffic.problem)
    assert result.success
    assert result.method == "dantzig-wolfe"
    expected_flows = np.loadtxt(f"{prefix}_flow.tntp", skiprows=1, usecols=2)
    np.testing.assert_allclose(traffic.flows(result), expected_flows, atol=0.1)


def build_network(links, trips):
    """`links` holds (tail, head, free-flow time), and `trips` (origin, destination, count)."""
    tails, heads, free_time = np.array(links).T
    origins, destinations, counts = np.array(trips).T
    shape, ones = (max(tails.max(), heads.max()) + 1,) * 2, np.ones(len(links))
    demand = sp.csr_array((1.0 * counts, (origins, destinations)), shape)
    return Traffic(tails, heads, 10 * ones, 1.0 * free_time, 0.15 * ones, 4 * ones, demand)


# The links, the trips and the flows without circulation.
ZERO_TIME_NETWORKS = {
    "connectors at both ends": (
        [(0, 1, 0), (1, 0, 0), (1, 2, 1), (2, 1, 1), (2, 3, 0), (3, 2, 0)],
        [(0, 3, 10), (3, 0, 4)],
        [10, 4, 10, 4, 10, 4],
    ),
    "unused connector and loop": (
        [(0, 1, 1), (1, 2, 0), (2, 1, 0), (1, 1, 0)],
        [(0, 1, 10)],
        [10, 0, 0, 0],
    ),
    "overlapping cycles": (
        [(0, 1, 1), (1, 2, 0), (2, 3, 0), (3, 1, 0), (3, 2, 0), (2, 1, 0)],
        [(0, 3, 10)],
        [10, 10, 10, 0, 0, 0],
    ),
}


@pytest.mark.parametrize("method", ["newton", "dantzig-wolfe"])
@pytest.mark.parametrize("name", ZERO_TIME_NETWORKS)
def test_traffic_has_no_flow_around_zero_time_cycles(name, method):
    links, trips, expected_flows = ZERO_TIME_NETWORKS[name]
    traffic = build_network(links, trips)
    result = bvi.solve(traffic.problem, method)
    assert result.success
    np.testing.assert_allclose(traffic.flows(result), expected_flows, atol=1e-5)


@pytest.mark.parametrize("with_oracle", [False, True])
def test_traffic_with_unreachable_destination_is_infeasible(with_oracle):
    traffic = build_network([(0, 1, 1), (2, 1, 1)], [(0, 1, 5), (0, 2, 5)])
    options = bvi.DantzigWolfeOptions(oracle=traffic.shortest_paths) if with_oracle else None
    assert bvi.solve(traffic.problem, options=options).status == "infeasible"


def test_traffic_flows_of_single_origins_are_not_unique():
    """Two origins can exchange their flows on two parallel roads, and one origin cannot."""
    links = [(0, 2, 1), (1, 2, 1), (2, 3, 1), (2, 3, 1)]
    for trips, is_unique in (([(0, 3, 20)], True), ([(0, 3, 10), (1, 3, 10)], False)):
        names = bvi.solve(build_network(links, trips).problem).not_unique
        assert ("x" not in names) == is_unique


def test_traffic_rejects_the_oracle_of_another_demand():
    traffic = build_road_grid(3, 0)
    options = bvi.DantzigWolfeOptions(oracle=traffic.shortest_paths)
    with pytest.raises(ValueError, match=r"point for block \d violates a linear constraint"):
        bvi.solve(replace(traffic, trips=1.01 * traffic.trips).problem, options=options)


@pytest.mark.parametrize("unit", [1e-8, 1e4])
def test_traffic_oracle_matches_newton_in_any_unit_of_flow(unit):
    for seed in range(3):
        traffic = build_road_grid(4, seed)
        expected_flows = traffic.flows(bvi.solve(traffic.problem, "newton"))
        rescaled = replace(traffic, trips=unit * traffic.trips, capacity=unit * traffic.capacity)
        flows = compute_equilibrium_flows(rescaled, with_oracle=True)
        np.testing.assert_allclose(flows / unit, expected_flows, rtol=1e-3)


@pytest.mark.parametrize("method", ["newton", "dantzig-wolfe"])
def test_traffic_memory_is_linear_in_the_origins(method):
    def measure_peak_bytes(origin_count):
        traffic = build_road_grid(8, 0)
        origin_mask = sp.diags_array(1.0 * (np.arange(64) < origin_count))
        problem = replace(traffic, trips=sp.csr_array(origin_mask @ traffic.trips)).problem
        tracemalloc.start()
        try:
            bvi.solve(problem, method, max_iter=2)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert measure_peak_bytes(64) < 5 * measure_peak_bytes(16)
