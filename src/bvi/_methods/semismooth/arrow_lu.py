"""Solves a block-arrow linear system with row pivoting.

    [D  E] [du]   [f]
    [C  H] [dy] = [g]

SuperLU factors the block-diagonal D, and the Schur complement H - C D^-1 E is dense.
"""

import numpy as np
import scipy.sparse as sp
lazy from scipy.sparse.linalg import splu

from bvi._ipm.block_mcp import BlockMCP, BlockVector
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._utils.arrays import Array

# The columns of E are solved for in dense chunks of at most this many entries, to limit memory.
MAX_CHUNK_ENTRY_COUNT = 20_000_000


def solve_arrow_system(
    system: BlockMCP, scenario_matrix: ScenarioMatrix, linking_matrix: Array, rhs: BlockVector
) -> BlockVector | None:
    """Return (du, dy), or None if the matrix is singular.

    `scenario_matrix` contains the scenarios' terms, and `linking_matrix` is added to H. `system`
    provides the dimensions, the weights and the process group.
    """
    process_group, link_count = system.process_group, system.link_count
    shape = (system.scenario_count, system.block_size)
    size = system.scenario_count * system.block_size
    block_rhs, link_rhs = rhs
    block_rhs = block_rhs.ravel()
    matrix = _assemble_matrix(system, scenario_matrix)
    try:
        factors = splu(matrix[:size, :size] if link_count else matrix)
    except RuntimeError:
        factors = None
    if process_group.allreduce_max(factors is None) or factors is None:
        return None
    if not link_count:
        return factors.solve(block_rhs).reshape(shape), link_rhs

    E, C = matrix[:size, size:], matrix[size:, :size]
    schur_complement = matrix[size:, size:].toarray()
    chunk_size = max(MAX_CHUNK_ENTRY_COUNT // max(size, 1), 1)
    for first_column in range(0, link_count, chunk_size):
        columns = slice(first_column, first_column + chunk_size)
        schur_complement[:, columns] -= C @ factors.solve(E[:, columns].toarray())
    reduced_rhs = link_rhs - process_group.allreduce_sum(C @ factors.solve(block_rhs))
    schur_complement = process_group.allreduce_sum(schur_complement) + linking_matrix
    try:
        dy = np.linalg.solve(schur_complement, reduced_rhs)
    except np.linalg.LinAlgError:
        return None
    return factors.solve(block_rhs - E @ dy).reshape(shape), dy


def _assemble_matrix(system: BlockMCP, matrix: ScenarioMatrix) -> sp.csc_array:
    """Return one matrix for all local scenarios, with the linking rows weighted and summed."""
    scenario_count, block_size = system.scenario_count, system.block_size
    block_offsets = block_size * np.arange(scenario_count)[:, None]
    link_offset = (scenario_count - 1) * block_size
    rows, cols = (
        np.where(indices < block_size, indices + block_offsets, indices + link_offset).ravel()
        for indices in (matrix.rows, matrix.cols)
    )
    values = matrix.values * np.where(matrix.rows < block_size, 1.0, system.weights[:, None])
    size = scenario_count * block_size + system.link_count
    return sp.csc_array((values.ravel(), (rows, cols)), (size, size))
