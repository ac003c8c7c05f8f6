"""The diagonal shift that makes a Jacobian monotone."""

import numpy as np

from bvi._linalg.monotonicity import shift_to_monotone
from bvi._linalg.scenario_matrix import ScenarioMatrix


def test_shift_to_monotone_changes_only_nonmonotone_scenario():
    # The matrix is bidiagonal. Its superdiagonal is 9 in scenario 0, and 15 in scenario 1.
    size = 600
    rows, cols = np.r_[:size, : size - 1], np.r_[:size, 1:size]
    diagonals = np.tile(np.arange(size) % 2 * 99 + 1.0, (2, 1))
    values = np.c_[diagonals, [[9], [15]] * np.ones(size - 1)]
    jacobian = ScenarioMatrix(rows, cols, values, (size, size))
    shifts = (shift_to_monotone(jacobian, np.ones(size)) + -jacobian).extract_diagonal()
    assert shifts.any(axis=1).tolist() == [False, True]
