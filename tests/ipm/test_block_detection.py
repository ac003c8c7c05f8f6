"""Detection of block structure in problems whose rows and variables are shuffled."""

from functools import partial

import numpy as np
import pytest

import bvi
from bvi._ipm.block_arrow_solver import BlockArrowSolver, SolverResources
from tests.support.scalable import build_market_case
from tests.support.sparse_structures import (
    build_expansion_case,
    build_flattened_market_case,
    build_mesh_case,
    build_network_case,
    build_tree_case,
    shuffle_case,
)

CASE_BUILDERS = {
    "market": partial(build_flattened_market_case, 40),
    "expansion": partial(build_expansion_case, 2, 100),
    "storage and cap": partial(build_expansion_case, 2, 100, with_storage=True, with_cap=True),
    "tree": partial(build_tree_case, 5),
    "network": partial(build_network_case, 4, 9),
    "2D mesh": partial(build_mesh_case, 50, 2),
    "3D mesh with convection": partial(build_mesh_case, 13, 3, 2.0),
}


def count_factorization_flops(case):
    solver = BlockArrowSolver(case.build_problem().form.build_system(), SolverResources())
    stats = solver.get_factorization_stats()
    return stats.front_flops + sum(
        group.block_count * (group.factor_flops + group.border_flops)
        for group in stats.block_groups
    )


@pytest.mark.parametrize("name", CASE_BUILDERS)
def test_block_detection_is_independent_of_order_and_thread_count(name):
    case = CASE_BUILDERS[name]()
    shuffled_case = shuffle_case(case)
    serial, parallel = (bvi.solve(shuffled_case.build_problem(), threads=count) for count in (1, 3))
    assert serial.success
    assert shuffled_case.compute_residual(serial) <= 1.1e-6
    assert serial.x.tobytes() == parallel.x.tobytes()
    assert serial.objective == pytest.approx(bvi.solve(case.build_problem()).objective)


def test_block_detection_finds_and_logs_flattened_scenarios(capsys):
    bvi.solve(shuffle_case(build_flattened_market_case(100)).build_problem(), verbose=True)
    assert "structure: 100 leaves of 147 unknowns, 60 linking" in capsys.readouterr().out


def test_block_detection_adds_few_iterations_to_explicit_scenarios():
    flattened = bvi.solve(build_flattened_market_case(1000).build_problem())
    explicit = bvi.solve(build_market_case(1000).build_problem())
    assert flattened.iterations <= explicit.iterations + 4


@pytest.mark.parametrize("name", ["storage and cap", "tree", "2D mesh"])
def test_block_detection_adds_few_flops_on_shuffled_case(name):
    case = CASE_BUILDERS[name]()
    assert count_factorization_flops(shuffle_case(case)) < 1.5 * count_factorization_flops(case)


def test_block_detection_handles_large_first_stage():
    size = 30_000
    identity = bvi.MatrixStack(np.arange(size), np.arange(size), np.ones((1, size)), (size, size))
    B = bvi.MatrixStack(identity.rows, identity.cols, -identity.values, identity.shape)
    prices = np.array([[10.0], [20.0]]) * np.ones(size)
    F, G = bvi.Affine(identity, -prices), bvi.Affine(None, np.full(size, 2.0))
    problem = bvi.TwoStageProblem(F, G, identity, B, np.zeros(size))
    np.testing.assert_allclose(bvi.solve(problem).z, 16, atol=1e-5)
