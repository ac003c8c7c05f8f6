"""Progressive hedging for an affine two-stage problem (Rockafellar and Wets; Rockafellar and Sun).

Each scenario w solves its own conditions with a copy z_w of the first stage, in which G(z) is

    G(z_w) + lambda_w + penalty (z_w - z)

Then z becomes the mean of the copies, and lambda_w grows by penalty (z_w - z). The scenarios are
solved together by bvi from their last solutions, so a comparison measures only the outer method.
"""

from collections.abc import Iterator

import numpy as np

import bvi
from tests.support.affine_case import (
    AffineCase,
    Array,
    PrimalDualPoint,
    ScenarioMatrices,
    extract_entries,
)


def _assemble_blocks(
    shape: tuple[int, int], *blocks: tuple[ScenarioMatrices, int, int]
) -> bvi.MatrixStack:
    """Return the stack that contains each (matrices, first row, first column) of `blocks`."""
    rows, cols, values = [], [], []
    for matrices, first_row, first_column in blocks:
        block_rows, block_cols, block_values, _ = extract_entries(matrices)
        rows.append(block_rows + first_row)
        cols.append(block_cols + first_column)
        values.append(block_values)
    return bvi.MatrixStack(np.hstack(rows), np.hstack(cols), _join_columns(*values), shape)


def _join_columns(*arrays: Array) -> Array:
    """Concatenate arrays that have one row for each scenario, or one row for all."""
    tables = [np.atleast_2d(array) for array in arrays]
    row_count = max(map(len, tables))
    return np.hstack([np.broadcast_to(table, (row_count, table.shape[1])) for table in tables])


def generate_iterates(case: AffineCase, penalty: float) -> Iterator[PrimalDualPoint]:
    """Yield the point of each iteration, from z = 0 and lambda = 0."""
    x_size, z_size = case.c.shape[-1], len(case.g)
    size, row_count = x_size + z_size, len(case.equality)
    proximal_H = case.H + penalty * np.eye(z_size)
    M = _assemble_blocks((size, size), (case.M, 0, 0), (proximal_H, x_size, x_size))
    A = _assemble_blocks((row_count, size), (case.A, 0, 0), (case.B, 0, x_size))
    bounds = _join_columns(case.x_lower, case.z_lower), _join_columns(case.x_upper, case.z_upper)
    z, multipliers = np.zeros(z_size), np.zeros((len(case.probabilities), z_size))
    result = None
    while True:
        F = bvi.Affine(M, _join_columns(case.c, case.g + multipliers - penalty * z))
        scenarios = bvi.TwoStageProblem(F, A=A, d=case.d, equality=case.equality, x_bounds=bounds)
        result = bvi.solve(scenarios, "newton", start=result)
        x, copies = np.split(result.x, [x_size], axis=1)
        z = case.probabilities @ copies
        multipliers += penalty * (copies - z)
        yield PrimalDualPoint(x, z, result.mu)
