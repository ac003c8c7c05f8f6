"""The tests for negative curvature, against dense eigenvalues."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from bvi._linalg.negative_curvature import ConstrainedHessian, are_semidefinite
from bvi._linalg.scenario_matrix import ScenarioMatrix


@pytest.mark.parametrize("size", [6, 200])
@pytest.mark.parametrize("shift", [0.0, -1e-2])
def test_are_semidefinite_tests_every_scenario(size, shift):
    rng = np.random.default_rng(size)
    factors = rng.normal(size=(3, size, size // 2))
    matrices = factors @ factors.transpose(0, 2, 1)
    matrices[2] += shift * np.eye(size)
    scales = 10 ** rng.uniform(-6, 6, size)
    hessians = ScenarioMatrix.from_dense(matrices * scales * scales[:, None])
    assert are_semidefinite(hessians, 1e-6, None) == (shift == 0)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("min_eigenvalue", [0.0, -1e-2])
def test_constrained_hessian_matches_reduced_hessian_in_any_units(seed, min_eigenvalue):
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 15)
    C = rng.normal(size=(rng.integers(1, size), size))
    C = np.vstack([C, 3 * C[:1]])  # A redundant row.
    Z = scipy.linalg.null_space(C)
    H = rng.normal(size=(size, size))
    H = H + H.T
    H += (min_eigenvalue - np.linalg.eigvalsh(Z.T @ H @ Z)[0]) * np.eye(size)
    units, row_units = 10 ** rng.uniform(-6, 6, size), 10 ** rng.uniform(-6, 6, (len(C), 1))
    system = ConstrainedHessian(
        sp.csr_array(H * units * units[:, None]),
        sp.csr_array(C * units * row_units),
        np.zeros(len(C)),
        1e-6,
        None,
    )
    directions = system.find_directions(rng)
    assert (directions is None) == (min_eigenvalue == 0)
    if directions is not None:
        d = directions.direction * units
        assert d @ H @ d < 0
        np.testing.assert_allclose(C @ d / np.linalg.norm(d), 0, atol=1e-8)
