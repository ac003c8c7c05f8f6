"""Pyomo models, solved by the plugin and by the installed `bvi-ampl` command."""

import os
import re
import sysconfig

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.errors import ApplicationError
from pyomo.mpec import Complementarity, complements

import bvi
import bvi.pyomo

SMOOTH_FUNCTION_NAMES = [
    *("sqrt", "exp", "log", "log10", "sin", "tan", "asin", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "atanh"),
]


@pytest.fixture(autouse=True)
def _add_scripts_to_path(monkeypatch):
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)


def create_path_solver():
    """Return Pyomo's interface to the PATH solver, with `bvi-ampl` as its executable."""
    return pyo.SolverFactory("path", executable="bvi-ampl")


def create_plugin_solver():
    return pyo.SolverFactory("bvi")


def build_mixed_complementarity_model():
    model = pyo.ConcreteModel()
    model.low, model.high, model.free, model.price = (pyo.Var(initialize=1) for _ in range(4))
    model.total = pyo.Expression(expr=pyo.exp(model.free) + model.low)
    model.a = Complementarity(
        expr=complements(model.low >= 1, model.low**3 + model.total - 13 >= 0)
    )
    model.b = Complementarity(expr=complements(model.high <= 2, model.high - model.total <= 0))
    model.d = pyo.Constraint(expr=model.total == model.low + 3)
    model.e = pyo.Constraint(expr=model.price == model.high - 1)
    return model


@pytest.mark.parametrize("create_solver", [create_path_solver, create_plugin_solver])
def test_solver_handles_complementarity_equations_and_defined_variables(create_solver):
    model = build_mixed_complementarity_model()
    assert create_solver().solve(model).solver.termination_condition == "optimal"
    values = [variable.value for variable in (model.low, model.high, model.free, model.price)]
    np.testing.assert_allclose(values, [2, 2, np.log(3), 1], atol=1e-6)


@pytest.mark.parametrize("sense", [1, -1])
def test_plugin_returns_duals_with_sign_of_objective_sense(sense):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, None)), pyo.Var()
    model.cost = pyo.Objective(expr=sense * ((model.x - 3) ** 2 + model.y**4), sense=sense)
    model.cap = pyo.Constraint(expr=model.x**2 <= 4)
    model.floor = pyo.Constraint(expr=model.y >= 1)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    create_plugin_solver().solve(model)
    duals = [sense * model.dual[constraint] for constraint in (model.cap, model.floor)]
    np.testing.assert_allclose([model.x.value, model.y.value, *duals], [2, 1, -0.5, 4], atol=1e-5)


def test_path_interface_applies_known_options_and_reports_ignored_ones():
    options = {"major_iteration_limit": 1, "crash_method": "none"}
    outcome = create_path_solver().solve(
        build_mixed_complementarity_model(), options=options, load_solutions=False
    )
    assert outcome.solver.termination_condition == "maxIterations"
    assert "crash_method" in outcome.solver.message


def test_path_interface_reports_problem_without_solution():
    model = pyo.ConcreteModel()
    model.x = pyo.Var()
    model.pair = Complementarity(expr=complements(model.x >= 0, -model.x - 1 >= 0))
    outcome = create_path_solver().solve(model, load_solutions=False)
    assert outcome.solver.termination_condition in ("infeasible", "unbounded")


@pytest.mark.parametrize(
    ("make_unsupported", "message"),
    [
        (lambda m: setattr(m.free, "domain", pyo.Integers), "integer"),
        (lambda m: m.add_component("goal", pyo.Objective(expr=m.low)), "goal.*MPEC"),
        (lambda m: m.add_component("f", pyo.Constraint(expr=m.low + m.free == 1)), "square"),
        (lambda m: m.e.set_value(m.price == pyo.floor(m.high)), "constraint e uses .* floor"),
    ],
)
def test_path_interface_logs_why_model_is_unsupported(make_unsupported, message, caplog):
    model = build_mixed_complementarity_model()
    make_unsupported(model)
    with pytest.raises(ApplicationError):
        create_path_solver().solve(model, symbolic_solver_labels=True)
    assert re.search(message, caplog.text)


@pytest.mark.parametrize("function_name", SMOOTH_FUNCTION_NAMES)
def test_read_nl_reads_smooth_functions_and_names_written_by_pyomo(tmp_path, function_name):
    model, function = pyo.ConcreteModel(), getattr(pyo, function_name)
    model.x = pyo.Var(initialize=0.5)
    model.row = pyo.Constraint(expr=function(model.x) / (5 - model.x) == function(0.7) / 4.3)
    model.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    result = bvi.solve(bvi.read_nl(tmp_path / "m.nl"), tol=1e-10)
    assert result["x"] == pytest.approx(0.7)
    assert result.iterations < 10


def test_plugin_reads_options_from_environment(monkeypatch):
    monkeypatch.setenv("bvi_options", "max_iter=1")
    model = build_mixed_complementarity_model()
    outcome = create_plugin_solver().solve(model, load_solutions=False)
    assert outcome.solver.termination_condition == "maxIterations"


def test_plugin_returns_bound_duals():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(2, 7))
    model.cost = pyo.Objective(expr=(model.x - 10) ** 2)
    model.ipopt_zU_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    create_plugin_solver().solve(model)
    assert model.ipopt_zU_out[model.x] == pytest.approx(-6, abs=1e-5)


def test_plugin_solves_logarithm_of_free_variable_without_start():
    model = pyo.ConcreteModel()
    model.a, model.b = pyo.Var(), pyo.Var()
    model.budget = pyo.Constraint(expr=model.a + model.b == 3)
    model.utility = pyo.Objective(expr=pyo.log(model.a) + 2 * pyo.log(model.b), sense=pyo.maximize)
    create_plugin_solver().solve(model)
    assert (model.a.value, model.b.value) == pytest.approx((1, 2), abs=1e-5)


def test_plugin_reports_crossed_bounds_as_infeasible():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(2, 1))
    model.cost = pyo.Objective(expr=model.x)
    assert create_plugin_solver().solve(model).solver.termination_condition == "infeasible"
