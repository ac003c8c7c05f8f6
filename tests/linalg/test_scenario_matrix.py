"""Products of a `ScenarioMatrix` with one vector for each scenario."""

import numpy as np
import pytest

from bvi._linalg.scenario_matrix import ScenarioMatrix


@pytest.mark.parametrize("scenario_count", [1, 2, 3, 8, 13, 16])
def test_product_matches_dense_product(scenario_count):
    rng = np.random.default_rng(3)
    matrices = rng.normal(size=(scenario_count, 4, 7)) * (rng.random((4, 7)) < 0.5)
    x = rng.normal(size=(scenario_count, 7))
    np.testing.assert_allclose(ScenarioMatrix.from_dense(matrices) @ x, np.matvec(matrices, x))
    for shared in (matrices[0], matrices[0] + 1):
        np.testing.assert_allclose(ScenarioMatrix.from_dense(shared) @ x, x @ shared.T)


def test_product_compensates_roundoff_in_long_row():
    size = 1_000_000
    row = ScenarioMatrix(np.zeros(size, int), np.arange(size), np.ones((1, size)), (1, size))
    x = np.r_[1e8, np.full(size - 1, 1e-9)]
    assert (row @ x)[0, 0] - 1e8 == pytest.approx(1e-3, abs=1e-7)
