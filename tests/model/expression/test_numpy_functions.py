"""Operations on expressions with a plain shape, with NumPy as the reference."""

import numpy as np
import pytest
import scipy.sparse as sp

import bvi
from tests.model.builders import evaluate_expression

MATRIX = np.random.default_rng(0).uniform(1, 2, (2, 3))
VECTOR = np.array([0.5, -2.0, 3.0])
SPARSE_MATRIX = sp.csr_array([[0.0, 2, 0], [0, 0, 0], [1, 0, -3], [4, 0, 0]])


def add_in_place(array, term):
    array += term
    return array


# In each operation, m has the shape (2, 3), and v has the shape (3,).
@pytest.mark.parametrize(
    "operation",
    [
        lambda m, v: m * v - v[0],
        lambda m, v: v[1:] - v[:-1],
        lambda m, v: v[[2, 0]] * m[:, -1] + m[1, ::2],
        lambda m, v: v[VECTOR > 0],
        lambda m, v: v[:, None] - v,
        lambda m, v: m @ v,
        lambda m, v: v @ m.T @ m @ v,
        lambda m, v: MATRIX @ v + [1, 2] @ m @ VECTOR,
        lambda m, v: m.T @ MATRIX,
        lambda m, v: np.stack([m, 2 * m]) @ m.T,
        lambda m, v: SPARSE_MATRIX @ v,
        lambda m, v: SPARSE_MATRIX @ m.T,
        lambda m, v: m @ SPARSE_MATRIX.T,
        lambda m, v: m.sum(axis=0) + m.mean(0) + np.sum(m, -1)[0],
        lambda m, v: m.max(axis=1) * np.min(v) + np.prod(v),
        lambda m, v: sum(v) + len(m),
        lambda m, v: np.dot(VECTOR, v) * np.outer(v, m[0]),
        lambda m, v: np.concatenate([v, [1.0, v[0]], np.ravel(m)]),
        lambda m, v: np.array([v[0], 2.0, m[1, 1]]) * v,
        lambda m, v: np.diag(v) + np.trace(m.T @ m),
        lambda m, v: np.cumsum(m, axis=1) + np.roll(v, 1),
        lambda m, v: np.diff(m) + np.cumsum(v)[1:],
        lambda m, v: np.where(v > 0, v, 7) + np.where(VECTOR > 1, 0, m),
        lambda m, v: np.clip(v, 0, m),
        lambda m, v: np.linalg.norm(v) + np.linalg.norm(v, 1) + np.linalg.norm(m, np.inf, axis=0),
        lambda m, v: np.logaddexp.reduce(400 * v) + np.logaddexp(VECTOR, m),
        lambda m, v: add_in_place(np.ones(3), v),
    ],
)
def test_unlabeled_operation_matches_numpy(operation):
    model = bvi.Model()
    expression = operation(model.constant("m", MATRIX), model.constant("v", VECTOR))
    expected = operation(MATRIX, VECTOR)
    assert expression.shape == np.shape(expected)
    np.testing.assert_allclose(evaluate_expression(model, expression), np.asarray(expected, float))


@pytest.mark.parametrize(
    ("operation", "message"),
    [
        (lambda x: x + np.ones(2), r"\(3,\), \(2,\).*broadcast"),
        (lambda x: np.ones((3, 2)) @ x, r"\(3, 2\) and \(3,\)"),
        (lambda x: x <= np.ones((3, 1)), "ambiguous"),
        (lambda x: max(x), "truth value"),
        (lambda x: x + bvi.Model().variable("y"), "another model"),
    ],
)
def test_unlabeled_operation_rejects_invalid_operand(operation, message):
    with pytest.raises(ValueError, match=message):
        operation(bvi.Model().variable("x", 3))


def test_unlabeled_variable_with_three_dimensions_solves():
    model, target = bvi.Model(), np.arange(12.0).reshape(2, 3, 2)
    player = model.player("player")
    x = player.variable("x", target.shape, upper=[5, 6])
    player.minimize(second=((x - target) ** 2).sum())
    np.testing.assert_allclose(model.solve()["x"][0], np.minimum(target, [5, 6]), atol=1e-4)
