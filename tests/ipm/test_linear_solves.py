"""The linear solves of `BlockArrowSolver`, against dense NumPy factorizations."""

import numpy as np
import pytest

from bvi._ipm.block_arrow_solver import BlockArrowSolver, SolverResources
from bvi._ipm.block_mcp import BlockMCP, MatrixTerm, Scaling
from bvi._ipm.linearization import BlockOperator
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix

LINK_COUNT = 2


def build_system(rng, scenario_count, block_size, group_size, is_symmetric):
    """Return a system whose scenarios consist of dense groups, all coupled to the last variables.

    The last variable of a scenario links its groups, as a tail indicator does.
    """
    size = block_size + LINK_COUNT
    groups = np.arange(size) // group_size
    is_border = np.arange(size) >= block_size - 1
    rows, cols = np.nonzero((groups[:, None] == groups) | is_border[:, None] | is_border)
    dense = 0.1 * rng.normal(size=(scenario_count, size, size))
    if is_symmetric:
        dense += dense.transpose(0, 2, 1)
    matrix = ScenarioMatrix(rows, cols, np.ascontiguousarray(dense[:, rows, cols]), (size, size))
    return BlockMCP(
        terms=(MatrixTerm(matrix),),
        offsets=(np.zeros((1, block_size)),),
        bound_segments=(Bounds.create_unbounded(block_size),),
        weights=rng.dirichlet(np.full(scenario_count, 5.0)),
        linking_map=SemilinearMap.zeros(LINK_COUNT),
        linking_bounds=Bounds.create_unbounded(LINK_COUNT),
    )


@pytest.mark.parametrize("is_symmetric", [False, True])
@pytest.mark.parametrize(
    ("scenario_count", "block_size", "group_size"),
    [(11, 6, 5), (1, 91, 3), (2, 304, 3)],
    ids=["scenario blocks", "fronts", "detected blocks"],
)
def test_linear_solve_handles_indefinite_matrices_and_finds_determinant_sign(
    scenario_count, block_size, group_size, is_symmetric
):
    rng = np.random.default_rng(0)
    system = build_system(rng, scenario_count, block_size, group_size, is_symmetric)
    scale = rng.uniform(0.5, 2, block_size + LINK_COUNT)
    solver = BlockArrowSolver(system, SolverResources(), Scaling(scale, 3.0))
    operator, size = BlockOperator(system), scenario_count * block_size + LINK_COUNT

    def split_vector(vector):
        return vector[:-LINK_COUNT].reshape(scenario_count, block_size), vector[-LINK_COUNT:]

    jacobian = np.column_stack(
        [np.append(*operator.evaluate(*split_vector(unit))) for unit in np.eye(size)]
    )
    for _ in range(6):
        diagonal = rng.choice([-1, 1], size) * rng.uniform(2, 3, size)
        matrix = jacobian + np.diag(diagonal)
        solver.set_diagonal(split_vector(diagonal))
        for rhs in rng.normal(size=(2, size)):
            solution, determinant_sign, _ = solver.solve_linear_system(split_vector(rhs), 1e-12)
            np.testing.assert_allclose(matrix @ np.append(*solution), rhs, atol=1e-9)
            assert determinant_sign == np.linalg.slogdet(matrix).sign
