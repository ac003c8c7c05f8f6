"""Solves a block-diagonal affine problem. Blocks with a common pattern share the SIMD lanes."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from bvi._ipm.block_mcp import Scaling
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.dantzig_wolfe.block_structure import split_indices
from bvi._methods.interior_point.inner_solves import IndependentBlockSolver, build_unlinked_system
from bvi._methods.solve_state import SolveState
from bvi._utils.arrays import Array


class _PatternGroup(NamedTuple):
    """The blocks whose local pattern is (`rows`, `cols`).

    `variable_indices` and `entry_indices` have one row for each block.
    """

    variable_indices: Array
    entry_indices: Array
    rows: Array
    cols: Array
    solver: IndependentBlockSolver


class BlockDiagonalSolver:
    """Solves a sequence of problems, and groups the blocks again only if the pattern changes."""

    def __init__(self, state: SolveState) -> None:
        self._state = state
        self._pattern_keys: Array = np.zeros(0)
        self._pattern_groups: list[_PatternGroup] = []

    def solve(
        self,
        operator: SemilinearMap,
        bounds: Bounds,
        groups: Array,
        problem_count: int,
        scaling: Scaling,
        tolerance: float,
        warm_start_distance: float,
    ) -> tuple[Array, int]:
        """Return the solution of each problem, and the iteration count of the slowest block.

        `groups` gives the block of each variable. If `operator` couples any two blocks, all
        variables are solved as one block.
        """
        M = operator.M.sum_duplicates()
        if not self._pattern_groups or not np.array_equal(M.keys, self._pattern_keys):
            is_coupled = (groups[M.rows] != groups[M.cols]).any()
            self._pattern_keys = M.keys
            self._pattern_groups = self._group_by_pattern(
                M, np.zeros_like(groups) if is_coupled else groups
            )
        u, max_iteration_count = np.empty((problem_count, operator.size)), 0
        for variables, entries, rows, cols, solver in self._pattern_groups:
            block_count, block_size = variables.shape
            values = _gather_blocks(M.values, entries, problem_count)
            block_operator = SemilinearMap(
                ScenarioMatrix(rows, cols, values, (block_size, block_size)),
                _gather_blocks(operator.c, variables, problem_count),
            )
            block_bounds = Bounds(
                *(_gather_blocks(bound, variables, problem_count) for bound in bounds)
            )
            mean_scale = np.exp(np.log(scaling.variable_scale[variables]).mean(axis=0))
            solution, iteration_count = solver.solve(
                build_unlinked_system(block_operator, block_bounds, problem_count * block_count),
                Scaling(mean_scale, scaling.objective_scale),
                tolerance,
                warm_start_distance,
            )
            u[:, variables] = solution.reshape(problem_count, block_count, block_size)
            max_iteration_count = max(max_iteration_count, iteration_count)
        return u, max_iteration_count

    def _group_by_pattern(self, M: ScenarioMatrix, groups: Array) -> list[_PatternGroup]:
        group_count = groups.max() + 1
        blocks_by_pattern = defaultdict(list)
        local_indices = np.zeros(len(groups), int)
        for variables, entries in zip(
            split_indices(groups, group_count),
            split_indices(groups[M.rows], group_count),
            strict=True,
        ):
            local_indices[variables] = np.arange(len(variables))
            rows, cols = local_indices[M.rows[entries]], local_indices[M.cols[entries]]
            pattern = len(variables), rows.tobytes(), cols.tobytes()
            blocks_by_pattern[pattern].append((variables, entries))

        pattern_groups = []
        for blocks in blocks_by_pattern.values():
            variables, entries = (np.array(indices) for indices in zip(*blocks, strict=True))
            first_entries: Array = entries[0]
            rows = local_indices[M.rows[first_entries]]
            cols = local_indices[M.cols[first_entries]]
            solver = IndependentBlockSolver(self._state)
            pattern_groups.append(_PatternGroup(variables, entries, rows, cols, solver))
        return pattern_groups


def _gather_blocks(values: Array, indices: Array, problem_count: int) -> Array:
    """Return `values[:, indices]` with one row for each pair of a problem and a block."""
    block_count, width = indices.shape
    gathered = np.broadcast_to(values[:, indices], (problem_count, block_count, width))
    return gathered.reshape(problem_count * block_count, width)
