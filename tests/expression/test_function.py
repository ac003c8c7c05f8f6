"""Values and Jacobians of graph expressions, with NumPy as the reference."""

import numpy as np
import pytest

from bvi._expression.function import Function
from bvi._expression.graph import Degree, Graph


@pytest.fixture
def function():
    """Return f(x, a) = (a exp(x0) x1, a x2 - x0, a)."""
    graph = Graph()
    x, a = graph.create_symbols(3), graph.create_symbols(1)
    nonlinear = graph.multiply(a, graph.multiply(graph.apply_operation("exp", x[0]), x[1]))
    affine = graph.subtract(graph.multiply(a, x[2]), x[0])
    return Function(graph, np.r_[nonlinear, affine, a], x, [a])


# With 13 scenarios, the last batch of SIMD lanes is partly filled.
@pytest.mark.parametrize(("x_row_count", "data_row_count"), [(1, 1), (13, 13), (1, 13), (13, 1)])
def test_function_value_and_jacobian_match_numpy(function, x_row_count, data_row_count):
    rng = np.random.default_rng(0)
    x, data = rng.normal(size=(x_row_count, 3)), rng.normal(size=(data_row_count, 1))
    x0, x1, x2, a = np.broadcast_arrays(*x.T, data[:, 0])
    np.testing.assert_allclose(function(x, [data]), np.c_[a * np.exp(x0) * x1, a * x2 - x0, a])
    expected = np.zeros((len(a), 3, 3))
    expected[:, 0, :2] = np.c_[a * np.exp(x0) * x1, a * np.exp(x0)]
    expected[:, 1, 0], expected[:, 1, 2] = -1, a
    np.testing.assert_allclose(function.evaluate_jacobian(x, [data]).to_dense(), expected)


def test_function_jacobian_stores_only_structural_nonzeros(function):
    jacobian = function.symbolic_jacobian
    assert np.c_[jacobian.rows, jacobian.cols].tolist() == [[0, 0], [0, 1], [1, 0], [1, 2]]


def test_function_degrees_treat_data_as_constant(function):
    assert function.degrees.tolist() == [Degree.SMOOTH, Degree.AFFINE, Degree.CONSTANT]
