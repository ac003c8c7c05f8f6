"""The terms of cpp/terms and the operator that sums them, against NumPy and finite differences."""

import numpy as np
import pytest

from bvi._expression.function import Function
from bvi._expression.graph import Graph
from bvi._ipm.block_mcp import BlockMCP, MatrixTerm
from bvi._ipm.linearization import BlockOperator, NonFiniteOperatorError, linearize_system
from bvi._ipm.product_terms import ProductTermBuilder
from bvi._ipm.semilinear_map import (
    NativeTermSum,
    SemilinearMap,
    create_callback_term,
    weight_native_rows,
)
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix

BLOCK_SIZE = 4
LINK_COUNT = 2
SIZE = BLOCK_SIZE + LINK_COUNT
DIFFERENCE_STEP = 1e-6


def draw_matrix(rng, row_count):
    """Return a matrix with duplicate entries, and `row_count` rows of values."""
    rows, cols = rng.integers(SIZE, size=(2, 15))
    return ScenarioMatrix(rows, cols, rng.normal(size=(row_count, 15)), (SIZE, SIZE))


def draw_products(rng, scenario_count, is_shared=False):
    """Return native terms, and their sum as a NumPy function. So do the next three functions."""
    builder, tensor = ProductTermBuilder(), np.zeros((scenario_count, SIZE, SIZE, SIZE))
    for row_count in (1, 1 if is_shared else scenario_count):
        matrix, factors = draw_matrix(rng, row_count), rng.integers(SIZE, size=15)
        builder.add_products(matrix, factors)
        for k, index in enumerate(zip(matrix.rows, matrix.cols, factors, strict=True)):
            tensor[:, *index] += matrix.values[:, k]
    return [builder.build_term()], lambda x: np.einsum("wijk,wj,wk->wi", tensor, x, x)


def draw_program(rng, scenario_count):
    graph, data = Graph(), rng.normal(size=(scenario_count, 2))
    variables, parameters = graph.create_symbols(2), graph.create_symbols(2)
    cubic = graph.multiply(graph.multiply(variables, variables), variables[::-1])
    function = Function(graph, graph.multiply(parameters, cubic), variables, [parameters])
    term = function.build_native_term([data], Bounds.create_unbounded(2), first_index=1)
    return [term], lambda x: np.pad(data * x[:, 1:3] ** 2 * x[:, 2:0:-1], [(0, 0), (1, SIZE - 3)])


def create_sine_term(size):
    return create_callback_term(
        np.sin, lambda x: ScenarioMatrix.from_diagonal(np.cos(x)), (size, size)
    )


def draw_callback(rng, scenario_count):
    return [create_sine_term(SIZE)], np.sin


def draw_weighted_term(rng, scenario_count):
    inner_terms, evaluate_inner = draw_products(rng, scenario_count, is_shared=True)
    constants, coefficients = rng.normal(size=(scenario_count, SIZE)), rng.normal(size=SIZE)
    variables, target_rows = rng.integers(SIZE, size=SIZE), rng.integers(-1, SIZE, size=SIZE)
    selection = target_rows[:, None] == np.arange(SIZE)
    return (
        weight_native_rows(inner_terms, constants, target_rows, coefficients, variables),
        lambda x: ((constants + coefficients * x[:, variables]) * evaluate_inner(x)) @ selection,
    )


def build_system(terms, scenario_count, matrix_terms=(), linking_map=None):
    return BlockMCP(
        terms=(MatrixTerm(ScenarioMatrix.from_diagonal(np.ones(SIZE))), *matrix_terms),
        offsets=(np.ones((1, 1)), np.arange(scenario_count)[:, None] * np.ones(BLOCK_SIZE)),
        bound_segments=(Bounds.create_unbounded(BLOCK_SIZE),),
        weights=np.arange(1.0, scenario_count + 1),
        nonlinear=NativeTermSum(terms, SIZE),
        linking_map=linking_map or SemilinearMap.zeros(LINK_COUNT),
        linking_bounds=Bounds.create_unbounded(LINK_COUNT),
    )


TERM_FACTORIES = [draw_products, draw_program, draw_callback, draw_weighted_term]


@pytest.mark.parametrize("scenario_count", [1, 3, 19])
@pytest.mark.parametrize("draw_terms", TERM_FACTORIES)
def test_native_term_matches_numpy(draw_terms, scenario_count):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        terms, evaluate = draw_terms(rng, scenario_count)
        term = NativeTermSum(terms, SIZE)
        x, direction = rng.normal(size=(2, scenario_count, SIZE))
        np.testing.assert_allclose(term.evaluate(x), evaluate(x), atol=1e-12)
        step = DIFFERENCE_STEP * direction
        expected = (evaluate(x + step) - evaluate(x - step)) / (2 * DIFFERENCE_STEP)
        np.testing.assert_allclose(term.evaluate_jacobian(x) @ direction, expected, atol=1e-6)


@pytest.mark.parametrize("scenario_count", [1, 19])
def test_block_operator_and_its_model_match_numpy(scenario_count):
    rng = np.random.default_rng(scenario_count)
    terms, functions = zip(*(draw(rng, scenario_count) for draw in TERM_FACTORIES), strict=True)
    skew, H, g = draw_matrix(rng, scenario_count), rng.normal(size=(2, 2)), rng.normal(size=2)
    link_term = NativeTermSum([create_sine_term(LINK_COUNT)], LINK_COUNT)
    linking_map = SemilinearMap(ScenarioMatrix.from_dense(H), g[None], link_term)
    all_terms = [term for term_list in terms for term in term_list]
    system = build_system(all_terms, scenario_count, [MatrixTerm(skew, True)], linking_map)

    def assert_matches_numpy(operator, u, y):
        x = np.hstack([u, np.tile(y, (scenario_count, 1))])
        values = x + skew @ x - skew.T @ x + system.concatenate_offsets()
        values += sum(evaluate(x) for evaluate in functions)
        link_values = system.weights @ values[:, BLOCK_SIZE:] + H @ y + g + np.sin(y)
        actual_u, actual_y = operator.evaluate(u, y)
        np.testing.assert_allclose(actual_u, values[:, :BLOCK_SIZE], rtol=0, atol=1e-8)
        np.testing.assert_allclose(actual_y, link_values, rtol=0, atol=1e-8)

    u, y = rng.normal(size=(scenario_count, BLOCK_SIZE)), rng.normal(size=LINK_COUNT)
    assert_matches_numpy(BlockOperator(system), u, y)
    # The error of the model is of the order of the squared step.
    model = BlockOperator(linearize_system(system, u, y))
    assert_matches_numpy(model, u + DIFFERENCE_STEP * rng.normal(size=u.shape), y + DIFFERENCE_STEP)


def create_hinge_operator():
    """Return an operator with max(x, 0)^2, whose Jacobian omits its zeros, and is NaN above 9."""

    def evaluate_jacobian(x):
        diagonal = np.where(x > 9, np.nan, 2 * np.maximum(x, 0))
        return ScenarioMatrix.from_diagonal(diagonal).drop_zeros()

    term = create_callback_term(lambda x: np.maximum(x, 0) ** 2, evaluate_jacobian, (SIZE, SIZE))
    return BlockOperator(build_system([term], 1))


def test_linearize_loads_solver_when_pattern_changes():
    operator, y = create_hinge_operator(), -np.ones(LINK_COUNT)
    operator.linearize(-np.ones((1, BLOCK_SIZE)), y)
    solver, expected_rows = operator.create_solver(), set()
    for u in np.array([[[1.0, -1, -1, -1]], [[-1, -1, 2, -1]], [[3, -1, -1, -1]]]):
        operator.linearize(u, y)
        expected_rows |= set(np.flatnonzero(u > 0))
        assert set(operator.get_model().terms[-1].matrix.rows) == expected_rows
        solver.set_iterate(u, y)
        expected_residual = max(np.abs(values).max() for values in operator.evaluate(u, y))
        assert solver.native_system.begin_active_set(0.0).residual == expected_residual


def test_linearize_keeps_model_if_jacobian_is_not_finite():
    operator, y = create_hinge_operator(), -np.ones(LINK_COUNT)
    operator.linearize(np.array([[1.0, -1, -1, -1]]), y)
    with pytest.raises(NonFiniteOperatorError):
        operator.linearize(np.array([[2.0, 10, -1, -1]]), y)
    jacobian = operator.get_model().terms[-1].matrix
    assert (jacobian.rows.tolist(), jacobian.values.tolist()) == ([0], [[2.0]])


def test_native_term_rejects_other_scenario_count():
    terms, _ = draw_products(np.random.default_rng(0), 3)
    with pytest.raises(ValueError, match="scenario count of 5, got 3"):
        BlockOperator(build_system(terms, 5))
