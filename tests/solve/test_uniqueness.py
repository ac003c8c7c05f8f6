"""`Result.not_unique`."""

import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog

import bvi
from tests.model.builders import build_fuel_model


def build_dispatch_model(costs, risk=None, tree=None):
    model = bvi.Model(tree=tree)
    stage = 2 if tree is None else tree.stages
    load, firm = model.parameter("load", [10.0, 12.0]), model.player("firm", risk)
    x = firm.variable("x", (model.index("plant", 2),), stage=stage, lower=0)
    firm.constraint("demand", x.sum() >= load)
    firm.minimize(stages=[*[0] * (stage - 1), (x * np.array(costs)).sum()])
    return model


def test_not_unique_names_degenerate_multiplier():
    model, player, x = build_fuel_model()
    player.minimize(second=((x - 5) ** 2).sum())
    player.constraint("ban", x.sum() <= 0)
    result = model.solve()
    assert result.not_unique == ("owner.ban",)
    assert "unique" in str(result)


@pytest.mark.parametrize("tree", [None, bvi.Tree([-1, 0, 0, 1, 2])])
@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_not_unique_names_variable_only_if_costs_tie(unit, tree):
    assert build_dispatch_model([unit, unit], tree=tree).solve().not_unique == ("firm.x",)
    assert build_dispatch_model([unit, 2 * unit], tree=tree).solve().not_unique == ()


@pytest.mark.parametrize(("costs", "expected"), [([1.0, 1.0], ("x",)), ([1.0, 2.0], ())])
def test_not_unique_covers_matrix_problem(costs, expected):
    demand = LinearConstraint([[1.0, 1.0]], 10.0)
    result = bvi.solve(bvi.VI(bvi.Affine(None, costs), (0, None), constraints=demand))
    assert result.not_unique == expected
    assert pickle.loads(pickle.dumps(result)).not_unique == expected


def test_not_unique_is_none_where_unknown():
    assert build_dispatch_model([1.0, 1.0]).solve(max_iter=0).not_unique is None
    mean = bvi.RiskMeasure(lambda costs, p: p @ costs, lambda costs, p: p)
    result = build_dispatch_model([1.0, 1.0], mean).solve()
    assert result.success
    assert result.not_unique is None


@pytest.mark.parametrize("seed", range(30))
def test_not_unique_matches_extent_of_optimal_face(seed):
    """Small integer data makes most of these linear programs degenerate."""
    rng = np.random.default_rng(seed)
    A, costs = rng.integers(-1, 3, (4, 6)), rng.integers(-2, 3, 6)
    b = A @ rng.integers(0, 3, 6) + rng.integers(0, 2, 4)
    face = np.r_[A, [costs]], np.r_[b, linprog(costs, A, b, bounds=(0, 2)).fun + 1e-9]
    weights = rng.normal(size=6)
    extent = -sum(linprog(sign * weights, *face, bounds=(0, 2)).fun for sign in (1, -1))
    constraints = LinearConstraint(A, -np.inf, b)
    result = bvi.solve(bvi.VI(bvi.Affine(None, costs), (0, 2), constraints=constraints))
    assert ("x" in result.not_unique) == (extent > 1e-5)
