"""Semismooth Newton steps on nonlinear economies, and the messages of failed solves."""

import casadi as ca
import numpy as np
import pytest

import bvi

GOOD_COUNT = 5


def generate_exchange_economy(seed):
    """Return a model of three households with CES utilities, and its relative excess demand.

    Good 0 is the numeraire.
    """
    rng, model = np.random.default_rng(seed), bvi.Model()
    utility_weights = rng.dirichlet(np.ones(GOOD_COUNT), 3)
    endowments = rng.lognormal(3, 1.5, (3, GOOD_COUNT))
    elasticities = (0.5, 1.5, 3)
    is_numeraire = np.arange(GOOD_COUNT) == 0
    price = model.price(
        "price", GOOD_COUNT, lower=1.0 * is_numeraire, upper=np.where(is_numeraire, 1, np.inf)
    )

    def compute_demand(p, sum_entries):
        households = zip(utility_weights, endowments, elasticities, strict=True)
        return sum(
            a * p**-s * sum_entries(w * p) / sum_entries(a * p ** (1 - s)) for a, w, s in households
        )

    def compute_excess_demand(p):
        return np.abs(compute_demand(p, np.sum) / endowments.sum(0) - 1).max()

    model.clear(price, supply=endowments.sum(0), demand=compute_demand(price, ca.sum1))
    return model, compute_excess_demand


@pytest.mark.parametrize("start_price", [None, 0.0, 1.0, 1e3])
@pytest.mark.parametrize("seed", range(4))
def test_semismooth_solves_exchange_economy_from_any_start(seed, start_price):
    model, compute_excess_demand = generate_exchange_economy(seed)
    start = None if start_price is None else {"price": np.full(GOOD_COUNT, start_price)}
    result = model.solve(start=start)
    assert result.success
    assert compute_excess_demand(result["price"][0]) < 1e-5
    assert result.iterations <= 40


def test_semismooth_solves_log_utility_under_budget():
    model = bvi.Model()
    buyer = model.player("buyer")
    x = buyer.variable("x", 3, lower=0)
    buyer.constraint("budget", ca.dot(np.array([1.0, 2, 4]), x) <= 12)
    buyer.maximize(second=ca.sum1(ca.log(x)))
    np.testing.assert_allclose(model.solve()["x"][0], [4, 2, 1], atol=1e-5)


def test_semismooth_stall_is_numerical_error_that_names_equation():
    model = bvi.Model()
    x, y = model.variable("impossible"), model.variable("easy")
    model.complementarity(x, ca.cos(x) + 2)
    model.complementarity(y, y - 1)
    result = model.solve()
    assert result.status == "numerical_error"
    assert "stalled" in result.message
    assert "impossible" in result.message
    assert result.residual == pytest.approx(1, abs=1e-2)


def test_semismooth_reports_function_undefined_within_bounds():
    model = bvi.Model()
    debt = model.variable("debt", upper=-1)
    other = model.variable("other")
    model.complementarity(debt, debt + 3)
    model.complementarity(other, other - ca.log(debt))
    result = model.solve()
    assert not result.success
    assert "not finite" in result.message
