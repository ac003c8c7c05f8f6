"""bvi as a solver of linopy and PyPSA, compared with HiGHS."""

import pickle

import linopy
import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr

import bvi.linopy


def build_dispatch_model(sense="min", quadratic=False, integer=False, peak_load=9.0):
    model = linopy.Model()
    hour, plant = pd.RangeIndex(4, name="hour"), pd.Index(["old", "new"], name="plant")
    is_available = xr.DataArray([[True, False], *[[True, True]] * 3], [hour, plant])
    output = model.add_variables(
        0, 6, [hour, plant], name="output", mask=is_available, integer=integer
    )
    load = xr.DataArray([2, 5, 7, peak_load], [hour])
    model.add_constraints(output.sum("plant") >= load, name="load")
    model.add_constraints(output.sel(plant="new").sum() <= 17.5, name="fuel")
    cost = (output * xr.DataArray([[5, 2], [6, 2.1], [7, 2.2], [8, 2.3]], [hour, plant])).sum()
    if quadratic:
        cost = cost + (output * output).sum() / 10
    model.add_objective(cost if sense == "min" else -cost, sense=sense)
    return model


@pytest.mark.parametrize("model_options", [{}, {"sense": "max"}, {"quadratic": True}])
def test_linopy_solve_stores_same_solution_as_highs(model_options):
    actual, expected = build_dispatch_model(**model_options), build_dispatch_model(**model_options)
    assert bvi.linopy.solve(actual, tol=1e-9) == expected.solve("highs", output_flag=False)
    assert (actual.status, actual.termination_condition) == ("ok", "optimal")
    assert actual.objective.value == pytest.approx(expected.objective.value)
    xr.testing.assert_allclose(actual.solution, expected.solution, atol=1e-4)
    xr.testing.assert_allclose(actual.dual, expected.dual, atol=1e-4)
    assert np.isnan(actual.solution["output"].sel(hour=0, plant="new"))


def test_linopy_solve_names_infeasible_constraint():
    with pytest.warns(UserWarning, match="load"):
        assert bvi.linopy.solve(build_dispatch_model(peak_load=13)) == ("warning", "infeasible")


def test_linopy_solve_rejects_integers_unless_relaxed():
    with pytest.raises(ValueError, match="'output' is integer"):
        bvi.linopy.solve(build_dispatch_model(integer=True))
    outcome = bvi.linopy.solve(build_dispatch_model(integer=True), relax_integers=True)
    assert outcome == ("ok", "optimal")


@pytest.mark.parametrize("io_api", [None, "direct", "lp", "mps"])
def test_solver_name_works_with_each_io_api_and_leaves_no_file(io_api, tmp_path):
    model, expected = build_dispatch_model(), build_dispatch_model()
    model.solver_dir = tmp_path
    assert model.solve("bvi", io_api=io_api) == expected.solve("highs", output_flag=False)
    assert model.objective.value == pytest.approx(expected.objective.value)
    assert model.solver_name == "bvi"
    assert not list(tmp_path.iterdir())
    assert pickle.loads(pickle.dumps(model)).objective.value == model.objective.value


def test_registration_keeps_default_solver():
    assert linopy.available_solvers[-1] == "bvi"
    assert linopy.available_solvers[0] != "bvi"
    assert "bvi" in linopy.solvers.quadratic_solvers


@pytest.mark.filterwarnings("ignore:bvi")
def test_failed_solve_leaves_nothing_of_earlier_solver():
    model = build_dispatch_model()
    model.solve("highs", output_flag=False)
    model.add_constraints(model["output"].sum() <= 1, name="conflict")
    assert model.solve("bvi") == ("warning", "infeasible")
    assert np.isnan(model.objective.value)
    assert (model.solver_name, model.solver_model) == ("bvi", None)
    assert "solution" not in model["output"].data


@pytest.mark.filterwarnings("ignore:bvi")
@pytest.mark.parametrize(
    ("lower", "upper", "expected_condition"),
    [(2, 1, "infeasible"), (0, -2e-16, "optimal"), (0, np.inf, "unbounded"), (0, 0, "optimal")],
)
def test_solver_reports_status_of_bounds(lower, upper, expected_condition):
    model = linopy.Model()
    model.add_objective(-1 * model.add_variables(lower, upper, name="x"))
    assert model.solve("bvi")[1] == expected_condition


@pytest.mark.filterwarnings("ignore:bvi")
@pytest.mark.parametrize("shortfall", [1e-4, 1e-3, 1e-2])
def test_slightly_infeasible_model_is_not_ok(shortfall):
    model = linopy.Model()
    feeder, local = (model.add_variables(0, name=name) for name in ("feeder", "local"))
    model.add_constraints(feeder + local == 4000)
    model.add_constraints(feeder <= 3600 - shortfall)
    model.add_constraints(local <= 400)
    model.add_objective(20 * feeder + 700 * local)
    assert model.solve("bvi")[0] != "ok"


def test_solver_handles_removed_and_infinite_constraints():
    actual, expected = build_dispatch_model(), build_dispatch_model()
    for model in (actual, expected):
        model.add_constraints(model["output"].sum() <= np.inf, name="unlimited")
        model.add_constraints(model["output"].sum() >= 25, name="quota")
        model.remove_constraints("fuel")
    assert actual.solve("bvi", tol=1e-9) == expected.solve("highs", output_flag=False)
    xr.testing.assert_allclose(actual.dual, expected.dual, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"), [({"crossover": 0}, "'crossover'"), ({"basis_fn": "a.bas"}, "basis_fn")]
)
def test_solver_rejects_unsupported_options(options, message):
    with pytest.raises(ValueError, match=message):
        build_dispatch_model().solve("bvi", **options)


def test_solver_rejects_model_without_objective():
    model = linopy.Model()
    model.add_variables(0, 1)
    with pytest.raises(ValueError, match="objective"):
        bvi.linopy.solve(model)


def test_solver_writes_requested_files(tmp_path):
    paths = {f"{name}_fn": tmp_path / f"{name}.lp" for name in ("problem", "solution", "log")}
    build_dispatch_model().solve("bvi", keep_files=True, **paths)
    assert "min" in paths["problem_fn"].read_text()
    assert "output" in paths["solution_fn"].read_text("utf-8-sig")
    assert "solved" in paths["log_fn"].read_text()


def build_network(is_extendable=True):
    rng = np.random.default_rng(0)
    network = pypsa.Network(snapshots=range(8))
    network.add("Carrier", ["AC", "gas", "wind"])
    network.add("Bus", ["north", "south"], carrier="AC")
    network.add("Line", "line", bus0="north", bus1="south", x=0.1, r=0.01, s_nom=60, carrier="AC")
    network.add("Load", "town", bus="south", p_set=rng.uniform(40, 90, 8))
    sizing = {"p_nom": 100, "p_nom_extendable": is_extendable}
    for carrier, bus, costs, availability in (
        ("gas", "south", {"capital_cost": 20, "marginal_cost": 50}, 1.0),
        ("wind", "north", {"capital_cost": 90, "marginal_cost": 1}, rng.random(8)),
    ):
        network.add(
            "Generator", carrier, bus=bus, carrier=carrier, p_max_pu=availability, **sizing, **costs
        )
    return network


PYPSA_STUDIES = {
    "optimize": lambda network, **options: network.optimize(**options),
    "rolling horizon": lambda network, **options: network.optimize.optimize_with_rolling_horizon(
        horizon=4, **options
    ),
    "mga": lambda network, **options: (
        network.optimize(**options),
        network.optimize.optimize_mga(
            weights={"Generator": {"p_nom": {"wind": 1}}}, slack=0.05, **options
        ),
    ),
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("study", PYPSA_STUDIES)
def test_pypsa_study_matches_highs(study):
    actual, expected = (build_network(study != "rolling horizon") for _ in range(2))
    PYPSA_STUDIES[study](actual, solver_name="bvi")
    PYPSA_STUDIES[study](expected, solver_name="highs")
    assert actual.objective == pytest.approx(expected.objective, rel=1e-6)
    np.testing.assert_allclose(actual.generators_t.p, expected.generators_t.p, atol=1e-4)
    np.testing.assert_allclose(
        actual.buses_t.marginal_price, expected.buses_t.marginal_price, atol=1e-4
    )
    assert actual.copy().generators.p_nom_opt.equals(actual.generators.p_nom_opt)
