"""Nonlinear problems whose operator is huge, or has no derivative, at the default start."""

import numpy as np
import pytest

import bvi


@pytest.mark.parametrize("width", [5e-3, 1e-3, 1e-6])
def test_starting_point_moves_toward_bound_of_steep_cost(width):
    model = bvi.Model()
    firm = model.player("firm")
    x = firm.variable("x", lower=0)
    firm.minimize(second=width * np.exp(x / width) - 10 * x)
    result = model.solve()
    assert result.success
    assert result["x"] == pytest.approx(width * np.log(10), rel=1e-5)


def test_steep_cost_of_free_variable_is_rescaled_on_the_way():
    result = bvi.solve(bvi.VI(lambda x: np.exp(50 * (x + 1)) - 10, ([-np.inf], None)), "newton")
    assert result.success
    assert result.x == pytest.approx(np.log(10) / 50 - 1)


def test_starting_point_avoids_kink_of_norm():
    model = bvi.Model()
    x, y = model.variable("x"), model.variable("y")
    model.complementarity(x, np.sqrt(x**2 + y**2) - x - y)
    model.complementarity(y, y - x - 3)
    result = model.solve()
    assert result.success
    np.testing.assert_allclose([result["x"], result["y"]], [[0], [3]], atol=1e-5)


def test_starting_point_avoids_kink_of_norm_of_differences():
    """Neither 0 nor 1 is a valid start."""
    model = bvi.Model()
    firm = model.player("firm")
    x, target = firm.variable("x", 3), np.array([0.0, 4.0, 8.0])
    firm.minimize(second=np.sqrt(((x[1:] - x[:-1]) ** 2).sum()) + ((x - target) ** 2).sum() / 2)
    result = model.solve()
    assert result.success
    np.testing.assert_allclose(result["x"][0], [0.5**0.5, 4, 8 - 0.5**0.5], atol=1e-5)
