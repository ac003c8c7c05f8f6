"""A point at which the operator has underflowed to zero is not a solution."""

import numpy as np
import pytest

import bvi


def build_monopoly_model(compute_profit, upper=None, stage=2):
    model = bvi.Model()
    firm = model.player("firm")
    price = firm.variable("price", stage=stage, lower=0, upper=upper)
    firm.maximize(**{"first" if stage == 1 else "second": compute_profit(price)})
    return model


@pytest.mark.parametrize("stage", [1, 2])
@pytest.mark.parametrize("start", [None, {"firm.price": 1e5}])
@pytest.mark.parametrize("rate", [0.01, 0.1, 1.0])
def test_monopoly_under_exponential_demand_sets_markup(rate, start, stage):
    model = build_monopoly_model(lambda price: (price - 5) * np.exp(-rate * price), stage=stage)
    result = model.solve(start=start)
    assert result.success and result["firm.price"] == pytest.approx(5 + 1 / rate, rel=1e-4)


@pytest.mark.parametrize("method", ["newton", "extragradient"])
@pytest.mark.parametrize("start", [None, [900.0]])
@pytest.mark.parametrize("function", [lambda x: -np.exp(-x), lambda x: -np.exp(-(x**2))])
def test_operator_that_only_tends_to_zero_is_not_solved(function, start, method):
    problem = bvi.VI(bvi.Operator(function, size=1), bounds=(0, None))
    assert not bvi.solve(problem, method, start=start, max_iter=50).success


def test_underflow_at_blocking_bound_is_solved():
    model = build_monopoly_model(lambda price: -np.exp(-price), upper=2000)
    result = model.solve(start={"firm.price": 2000.0})
    assert result.success and result["firm.price"] == 2000


def test_operator_that_is_zero_in_a_region_is_solved_there():
    problem = bvi.VI(bvi.Operator(lambda x: np.minimum(x - 3, 0) ** 3, size=1), bounds=(0, None))
    result = bvi.solve(problem, start=[9.0])
    assert result.success and result.x == 9
