"""Centers of a model's conditions, and their derivatives in its constants."""

import numpy as np
import pytest

import bvi
from bvi._ipm.block_arrow_solver import SolverResources
from bvi._model.parametric.central_path import CentralPath
from bvi._model.parametric.outputs import OutputFunction
from bvi._model.parametric.system import ParametricSystem, build_symbolic_model
from bvi._solve.warm_start import parse_start
from tests.support.regulation import build_regulated_market_model, build_royalty_tree_model

MARKET = build_regulated_market_model, {"tax": 20.0, "site": 15.0}, "welfare"
TREE = build_royalty_tree_model, {"royalty": 30.0, "turbine": 40.0}, "revenue"


def build_path(build_model, values, output_name, risk):
    """Return the central path, p, the function of the output, and the exact result."""
    model = build_model(risk=risk)
    for name, value in values.items():
        model.set(name, value)
    if risk is not None:
        values = values | {"level": risk.level, "weight": risk.weight}
    result, problem, p = (
        model.solve(tol=1e-9),
        model.prepare_problem(None),
        np.array([*values.values()]),
    )
    constants = [problem.compiled.model_data.parameters[name] for name in values]
    system = ParametricSystem(build_symbolic_model(problem), constants)
    anchor = system.reduce_solution(problem, parse_start(result, problem, problem.form), p)
    output = OutputFunction(system, [system.model.build_named_nodes()[output_name].values])
    return CentralPath(system, anchor, p, SolverResources()), p, output, result


@pytest.mark.parametrize("risk", [None, bvi.AVaR(0.7, 0.5), bvi.AVaR(0.7, 0.5, tau=30)])
@pytest.mark.parametrize("case", [MARKET, TREE])
def test_central_path_ends_at_solution(case, risk):
    path, p, output, result = build_path(*case, risk)
    center = path.find_center(p, 1e-10, None)
    assert output.evaluate(center.x, p) == pytest.approx(result[case[2]], rel=1e-6)


@pytest.mark.parametrize("risk", [None, bvi.AVaR(0.7, 0.5)])
@pytest.mark.parametrize("case", [MARKET, TREE])
def test_tangents_and_adjoint_match_finite_differences(case, risk):
    path, p, output, _ = build_path(*case, risk)

    def find_accurate_center(values, previous):
        return path.find_center(values, 1e-3, path.find_center(values, 1e-3, previous))

    center = find_accurate_center(p, None)
    jacobian = output.evaluate_jacobian(center.x, p)
    forward = [jacobian.multiply(dx, dp)[0] for dp, dx in path.iter_tangents(center)]
    x_gradient, p_gradient = jacobian.compute_gradient(0)
    adjoint = p_gradient + path.compute_gradients(center, [x_gradient])[0]
    differences = []
    for step in 1e-5 * np.diag(p):
        above, below = (
            output.evaluate(find_accurate_center(q, center).x, q) for q in (p + step, p - step)
        )
        differences.append((above - below)[0] / (2 * step.sum()))
    np.testing.assert_allclose(forward, differences, rtol=1e-3)
    np.testing.assert_allclose(adjoint, forward, rtol=1e-6)
