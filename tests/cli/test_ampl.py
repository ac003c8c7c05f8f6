"""The `bvi-ampl` command. `tests/test_pyomo.py` also calls it, through Pyomo."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

from bvi._cli.ampl import main
from tests.formats.test_nl import NL_TEXT


def test_ampl_command_follows_solver_protocol(tmp_path, monkeypatch, capsys):
    nl_path, sol_path = tmp_path / "m.nl", tmp_path / "m.sol"
    nl_path.write_bytes(NL_TEXT.encode())

    def solve_and_read_sol(*options):
        assert main([str(nl_path.with_suffix("")), "-AMPL", *options]) == 0
        return sol_path.read_text().splitlines()

    lines = solve_and_read_sol()
    assert lines[-1] == "objno 0 0"
    assert lines[2:11] == ["Options", "3", "1", "1", "0", "3", "3", "3", "3"]
    np.testing.assert_allclose(np.array(lines[-4:-1], float), [2, 1, 3], atol=1e-6)

    monkeypatch.setenv("path_options", "maj_ite_lim 1 crash_method=none")
    lines = solve_and_read_sol()
    assert lines[-1] == "objno 0 400"
    assert "crash_method" in lines[0]
    assert solve_and_read_sol("major_iteration_limit=50")[-1] == "objno 0 0"

    assert main(["-v"]) == main(["-="]) == 0
    assert "convergence_tolerance" in capsys.readouterr().out

    assert main([str(nl_path), "-AMPL", "tol=much"]) == 2
    assert sol_path.read_text().endswith("objno 0 510\n")


@pytest.fixture
def solve_model(tmp_path):
    """Run the command on a Pyomo model. Returns the message, the objno line and named values."""

    def solve(model, *options):
        pyo.TransformationFactory("mpec.nl").apply_to(model)
        model.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
        main([str(tmp_path / "m.nl"), "-AMPL", *options])
        lines = (tmp_path / "m.sol").read_text().splitlines()
        end = next(index for index, line in enumerate(lines) if line.startswith("objno"))
        names = (tmp_path / "m.col").read_text().split()
        values = dict(zip(names, map(float, lines[end - len(names) : end]), strict=True))
        return lines[0], lines[end], values

    return solve


def build_two_objective_model():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 10))
    model.limit = pyo.Constraint(expr=model.x**2 <= 16)
    model.first = pyo.Objective(expr=(model.x - 1) ** 2)
    model.second = pyo.Objective(expr=3 * model.x + 1, sense=pyo.maximize)
    return model


@pytest.mark.parametrize(
    ("options", "expected_line", "expected_x"),
    [((), "objno 0 0", 1), (("objno=1",), "objno 0 0", 1), (("objno=2",), "objno 1 0", 4)],
)
def test_objno_selects_objective(solve_model, options, expected_line, expected_x):
    _, line, values = solve_model(build_two_objective_model(), *options)
    assert line == expected_line
    assert values["x"] == pytest.approx(expected_x, abs=1e-5)


def test_objno_zero_finds_feasible_point(solve_model):
    message, line, values = solve_model(build_two_objective_model(), "objno=0")
    assert line == "objno 0 0"
    assert 0 <= values["x"] <= 4
    assert "objective" not in message


@pytest.mark.parametrize("number", ["3", "-1", "1.5"])
def test_objno_rejects_unknown_objective(solve_model, number):
    message, line, _ = solve_model(build_two_objective_model(), f"objno={number}")
    assert line.endswith(" 510")
    assert "objno" in message


@pytest.mark.parametrize(
    ("bounds", "offset"), [((2, None), 0), ((None, None), 3), ((0, 10), 7), ((None, -1), -4)]
)
def test_variable_without_condition_takes_any_consistent_value(solve_model, bounds, offset):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=bounds), pyo.Var()
    model.pair = Complementarity(expr=complements(model.y >= 0, model.x + model.y >= offset))
    message, line, values = solve_model(model)
    assert line == "objno 0 0"
    assert min(values["y"], values["x"] + values["y"] - offset) == pytest.approx(0, abs=1e-5)
    assert "objective" not in message


def test_conditions_without_solution_are_infeasible_and_not_unbounded(solve_model):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(), pyo.Var()
    model.first = Complementarity(expr=complements(model.x >= 0, model.x - model.y - 1 >= 0))
    model.second = Complementarity(expr=complements(model.y >= 0, model.y - model.x - 1 >= 0))
    assert solve_model(model)[1] == "objno 0 200"


def test_unbounded_objective_has_code_300(solve_model):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, None))
    model.cost = pyo.Objective(expr=-model.x)
    assert solve_model(model)[1] == "objno 0 300"
