"""A solved result is a local minimum for each player, from every interface."""

import numpy as np
import pytest

import bvi
from tests.model.builders import TREE_PARENTS, TREE_PROBABILITIES
from tests.support.nonconvex import IndefiniteProgram

MPS_TEXT = """NAME
ROWS
 N cost
 L early
 L late
COLUMNS
 x early 1
 y late 1
RHS
 b early 10 late 10
BOUNDS
 LO b x -1
 UP b x 2
 LO b y -1
 UP b y 3
QUADOBJ
 x x -2
 y y -2
ENDATA
"""


def build_single_player(probabilities=None, risk=None, tree=None):
    model = bvi.Model(probabilities, tree=tree)
    return model, model.player("firm", risk)


def assert_convex_solution(result):
    assert result.success, result.message
    assert "convex" not in result.message
    assert "negative curvature" not in result.recovery


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("stage", [1, 2])
@pytest.mark.parametrize(
    ("cost", "minima"),
    [
        (lambda x: -(x**2), [-1, 2]),
        (lambda x: x**4 - 0.5 * x**2, [-0.5, 0.5]),
        (np.cos, [-1, 2]),
    ],
)
def test_solve_leaves_maximum_in_any_units(cost, minima, stage, unit):
    model, firm = build_single_player()
    x = firm.variable("x", stage=stage, lower=-unit, upper=2 * unit)
    firm.minimize(second=cost(x / unit))
    result = model.solve(start={"firm.x": 0.0})
    assert result.success
    assert np.abs(np.ravel(result["x"]) / unit - minima).min() < 1e-3


@pytest.mark.parametrize("stage", [1, 2])
@pytest.mark.parametrize(
    ("cost", "minima"),
    [(lambda x: x**3, [-1]), (lambda x: -(x**4), [-1, 2]), (lambda x: x**4, [0])],
)
def test_solve_leaves_inflection_point(cost, minima, stage):
    model, firm = build_single_player()
    firm.minimize(second=cost(firm.variable("x", stage=stage, lower=-1, upper=2)))
    result = model.solve()
    assert result.success
    assert np.abs(np.ravel(result["x"]) - minima).min() < 2e-2


@pytest.mark.parametrize("risk", [None, bvi.AVaR(0.5, 0.5)])
@pytest.mark.parametrize("stage", [1, 2])
def test_solve_leaves_inflection_point_along_constraint(risk, stage):
    model, firm = build_single_player(risk=risk)
    x, y = firm.variable("x", stage=stage, lower=-1, upper=2), firm.variable("y")
    firm.constraint("link", x == y)
    firm.minimize(second=model.parameter("weight", [1.0, 2.0]) * x**3)
    result = model.solve()
    assert result.success
    np.testing.assert_allclose(result["y"], -1, atol=1e-4)


def test_solve_leaves_point_whose_hessian_is_zero():
    model, firm = build_single_player()
    x = firm.variable("x", 3, lower=-1, upper=1)
    firm.minimize(second=x[0] * x[1] * x[2])
    assert model.solve().objective == pytest.approx(-1, abs=1e-5)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("target", [0.0, 1.0])
def test_solve_accepts_minima_that_form_a_curve(seed, target):
    model, firm = build_single_player()
    x = firm.variable("x", 2)
    firm.minimize(second=(x[0] * x[1] - target) ** 2)
    result = model.solve(start={"firm.x": np.random.default_rng(seed).uniform(0.1, 3, 2)})
    assert result.success, result.message
    assert result.objective == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_solve_finds_local_minimum_of_indefinite_program(seed):
    program = IndefiniteProgram.from_seed(seed)
    result = bvi.solve(program.build_problem())
    assert result.success
    assert program.is_local_minimum(result)


def test_solve_names_player_and_variable_without_local_minimum():
    model, firm = build_single_player()
    x, y = firm.variable("x"), firm.variable("y")
    firm.minimize(second=x**2 + model.parameter("sign", [1.0, -1.0]) * y**2)
    result = model.solve()
    assert result.status == "numerical_error"
    assert "'firm' is not convex in variable firm.y in scenario 1" in result.message


def test_solve_rejects_maximum_as_start_without_iterations():
    model, firm = build_single_player()
    firm.minimize(second=-(firm.variable("x", lower=-1, upper=2) ** 2))
    result = model.solve(start={"firm.x": 0.0}, max_iter=0)
    assert result.status == "iteration_limit"
    assert "not convex" in result.message


def test_solve_says_that_minimum_of_concave_cost_is_local():
    model, firm = build_single_player()
    q = firm.variable("q", lower=0, upper=500)
    firm.maximize(second=(q - 50) * q)
    result = model.solve()
    assert result.success
    assert "local minimum" in result.message


def test_solve_tests_every_scenario():
    curvatures = np.ones(5000)
    curvatures[1234] = -1
    model, firm = build_single_player()
    firm.minimize(
        second=model.parameter("c", curvatures) * firm.variable("x", lower=-1, upper=1) ** 2
    )
    np.testing.assert_allclose(np.abs(model.solve()["x"]), curvatures < 0, atol=1e-4)


@pytest.mark.parametrize(("probability", "expected"), [(0.01, 1), (0.5, 0)])
def test_solve_weights_first_stage_curvature_by_probability(probability, expected):
    model, firm = build_single_player([probability, 1 - probability])
    z = firm.variable("z", stage=1, lower=-1, upper=1)
    firm.minimize(second=model.parameter("c", [10.0, -1.0]) * z**2)
    assert abs(model.solve()["z"]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("sign", "expected"), [(1, 0), (-1, -1)])
def test_solve_follows_only_feasible_directions_from_degenerate_corner(sign, expected):
    model, firm = build_single_player()
    x, y = (firm.variable(name, lower=0, upper=1) for name in "xy")
    firm.minimize(second=sign * x * y)
    result = model.solve(start={"firm.x": 0.0, "firm.y": 0.0})
    assert result.success
    assert result.objective == pytest.approx(expected, abs=1e-5)


def test_solve_includes_curvature_of_constraints():
    model, firm = build_single_player()
    x, y = firm.variable("x"), firm.variable("y")
    firm.constraint("circle", x**2 + y**2 == 1)
    firm.minimize(second=y)
    assert model.solve(start={"firm.y": 1.0}).objective == pytest.approx(-1, abs=1e-5)


def test_solve_tests_each_player_under_shared_expectation():
    model = bvi.Model()
    weight, total = model.parameter("weight", [1.0, 2.0, 5.0]), 0
    for name, sign in (("convex", 1), ("concave", -1)):
        player = model.player(name)
        x = player.variable("x", lower=-1, upper=1)
        player.minimize(second=sign * weight * x**2)
        total = total + x
    model.constraint("cap", model.expectation(total) <= 100)
    result = model.solve()
    np.testing.assert_allclose(result["convex.x"], 0, atol=1e-4)
    np.testing.assert_allclose(np.abs(result["concave.x"]), 1, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("slopes", [[1.0] * 3, [1.0, 2.0, 3.0]])
def test_solve_accepts_monopolist_on_demand_curve(unit, slopes):
    model, firm = build_single_player()
    q, price = firm.variable("q", lower=0), firm.variable("price")
    intercept = model.parameter("intercept", [80.0, 100.0, 120.0])
    slope = model.parameter("slope", slopes) if slopes[1] > 1 else 1.0
    firm.constraint("demand", price == intercept - slope * q / unit)
    firm.maximize(second=price * q / unit)
    assert_convex_solution(model.solve())


@pytest.mark.parametrize(("weight", "is_convex"), [(1.0, True), (0.5, False)])
def test_solve_accepts_variance_but_not_concave_difference_of_moments(weight, is_convex):
    model, firm = build_single_player()
    z, mean = firm.variable("z", stage=1, lower=-1, upper=1), model.expectation
    profit = model.parameter("price", [1.0, 2.0, 5.0]) * z
    firm.minimize(first=weight * mean(profit**2) - mean(profit) ** 2)
    result = model.solve()
    assert result.success
    assert ("not convex" in result.message) != is_convex
    assert abs(result["z"]) == pytest.approx(0 if is_convex else 1, abs=1e-4)


def test_solve_treats_market_prices_and_exogenous_terms_as_constants():
    model, firm = build_single_player()
    x, price = firm.variable("x", lower=0, upper=10), model.price("price")
    model.clear(price, supply=x, demand=9 - price)
    firm.minimize(second=x**2 - 1.5 * x * model.given(x) - price * x)
    assert_convex_solution(model.solve())


@pytest.mark.parametrize("tau", [None, 0.01])
@pytest.mark.parametrize(("slope", "expected"), [(1.0, 0), (0.0, 0.1)])
@pytest.mark.parametrize("is_tree", [False, True])
def test_solve_includes_curvature_of_risk_measure(tau, slope, expected, is_tree):
    """The worse of the two scenarios costs slope * |z| - z^2."""
    tree = bvi.Tree([-1, 0, 0, 1, 2]) if is_tree else None
    model, firm = build_single_player(tree=tree, risk=bvi.AVaR(0.5, 1.0, tau))
    z = firm.variable("z", stage=1, lower=-0.1, upper=0.1)
    cost = model.parameter("slope", [slope, -slope], stage=2) * z - z**2
    firm.minimize(stages=[0, cost, *[0] * is_tree])
    result = model.solve()
    assert result.success
    assert abs(result["z"]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("stage", [2, 3])
def test_solve_weights_curvature_on_tree(stage):
    model, firm = build_single_player(tree=bvi.Tree(TREE_PARENTS, TREE_PROBABILITIES))
    x = firm.variable("x", stage=stage, lower=-1, upper=1)
    curvature = model.parameter("curvature", [1.0, -2.0, 1.0, -2.0], stage=3)
    firm.minimize(stages=[0, 0, curvature * x**2])
    expected = [1, 0] if stage == 2 else [0, 1, 0, 1]
    np.testing.assert_allclose(np.abs(model.solve()["x"]), expected, atol=1e-4)


def test_solve_leaves_maximum_of_smooth_game_costs():
    costs = bvi.SmoothCosts(lambda x, _: np.cos(x), lambda x, _: -np.sin(x), owner=[0, 1])
    result = bvi.solve(bvi.StochasticGame(costs, x_bounds=(-4, 4)), start=np.zeros(2))
    np.testing.assert_allclose(np.abs(result.x), np.pi, atol=1e-4)


def test_solve_accepts_any_solution_of_variational_inequality():
    problem = bvi.VI(bvi.Affine([[-2.0]], [0.0]), bounds=(-1, 2))
    assert_convex_solution(bvi.solve(problem, start=[0.0]))


def test_solve_leaves_maximum_of_mps_program(tmp_path):
    (path := tmp_path / "concave.mps").write_text(MPS_TEXT)
    assert bvi.solve(bvi.read_mps(path), start=np.zeros(2)).objective == pytest.approx(-13)


def test_solve_leaves_maximum_of_smps_program_after_saving(tmp_path):
    texts = {
        "cor": MPS_TEXT,
        "tim": "TIME\nPERIODS\n x early one\n y late two\nENDATA\n",
        "sto": "STOCH\nINDEP DISCRETE\n b late 10 two 0.5\n b late 20 two 0.5\nENDATA\n",
    }
    for suffix, text in texts.items():
        (tmp_path / f"concave.{suffix}").write_text(text)
    problem = bvi.read_smps(*(tmp_path / f"concave.{suffix}" for suffix in texts))
    bvi.save(tmp_path / "concave.bvi", problem)
    for program in (problem, bvi.load(tmp_path / "concave.bvi")):
        assert bvi.solve(program, start=np.zeros((2, 1))).objective == pytest.approx(-13)


def test_solve_leaves_maximum_of_smps_program_on_tree(tmp_path):
    core = MPS_TEXT.replace(" L early", " L root\n L early").replace(
        "COLUMNS", "COLUMNS\n w root 1"
    )
    texts = {
        "cor": core,
        "tim": "TIME\nPERIODS\n w root zero\n x early one\n y late two\nENDATA\n",
        "sto": "STOCH\nINDEP DISCRETE\n b early 10 one 0.1\n b early 20 one 0.9\nENDATA\n",
    }
    for suffix, text in texts.items():
        (tmp_path / f"concave.{suffix}").write_text(text)
    problem = bvi.read_smps(*(tmp_path / f"concave.{suffix}" for suffix in texts))
    result = bvi.solve(problem, start=np.zeros(5))
    assert "negative curvature" in result.recovery
    assert result.objective == pytest.approx(-13)


def test_solve_leaves_maximum_of_nl_objective(tmp_path):
    pyo = pytest.importorskip("pyomo.environ")
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0.3)
    model.cost = pyo.Objective(expr=model.x**4 - 2 * model.x**2)
    model.write(str(tmp_path / "quartic.nl"))
    assert bvi.solve(bvi.read_nl(tmp_path / "quartic.nl")).objective == pytest.approx(-1)
