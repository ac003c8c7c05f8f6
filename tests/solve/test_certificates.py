"""Certificates of infeasibility and unboundedness."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import bvi
from bvi._ipm.block_mcp import Scaling
from bvi._methods.solve_state import SolveState
from bvi._solve.certificates import find_certificate
from tests.solve.builders import TWO_STAGE_METHODS, build_polyhedron_problems
from tests.support.known_solution import (
    add_infeasible_row,
    add_unbounded_ray,
    generate_regular_case,
)


def combine_conditions(case, certificate, x, z, mu):
    """Return the inner product of the certificate with the conditions at (x, z, mu)."""
    weighted_case = replace(case, probabilities=certificate.weights)
    x_condition, z_condition, slack = weighted_case.evaluate_conditions(x, z, mu)
    scenario_terms = np.vecdot(certificate.x, x_condition) + np.vecdot(certificate.mu, slack)
    return certificate.z @ z_condition + certificate.weights @ scenario_terms


@pytest.mark.parametrize("method", TWO_STAGE_METHODS)
@pytest.mark.parametrize(
    ("make_unsolvable", "status"),
    [(add_infeasible_row, "infeasible"), (add_unbounded_ray, "unbounded")],
)
def test_certificate_holds_at_random_points_within_bounds(method, make_unsolvable, status):
    rng = np.random.default_rng(1)
    case = make_unsolvable(rng, *generate_regular_case(0))
    result = bvi.solve(case.build_problem(), method)
    certificate = result.certificate
    assert result.status == status
    assert (certificate.mu[:, ~case.equality] >= 0).all()
    assert (certificate.x[np.isfinite(case.x_lower)] >= 0).all()
    assert (certificate.x[np.isfinite(case.x_upper)] <= 0).all()
    for _ in range(20):
        x = np.clip(1e3 * rng.normal(size=result.x.shape), case.x_lower, case.x_upper)
        z = np.clip(1e3 * rng.normal(size=3), case.z_lower, case.z_upper)
        mu = 1e3 * rng.random(result.mu.shape)
        assert combine_conditions(case, certificate, x, z, mu) <= -0.99 * certificate.margin < 0


def test_find_certificate_is_not_misled_by_underestimated_scales():
    problem, _ = build_polyhedron_problems(np.zeros(30))
    form = problem.form
    vars(form)["scaling"] = Scaling(np.full(50, 1e-13), 1e-26)  # Overrides a cached property.
    assert find_certificate(form, SolveState(form, 1e-6), None, search_rays=True) is None


@pytest.mark.parametrize("load", [400, 41376.166, 9e4])
@pytest.mark.parametrize("shortfall", [1e-5, 1e-4, 3e-3, 3e-2])
def test_certificate_of_slightly_infeasible_program_is_never_a_ray(load, shortfall):
    """A plant behind a feeder and a local unit together miss the load by `shortfall`."""
    constraint = LinearConstraint(
        [[1, -1, 0], [0, 1, 1], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
        [0, load, -np.inf, -np.inf, -np.inf],
        [0, load, 1e5, 0.9 * load - shortfall, 0.1 * load],
    )
    result = bvi.solve(bvi.VI(bvi.Affine(None, [20, 0, 700]), (0, None), constraint))
    is_resolvable = shortfall > 1e-8 * load
    assert result.status in (("infeasible",) if is_resolvable else ("infeasible", "inaccurate"))


@pytest.mark.parametrize("parents", [None, [-1, 0, 0, 1, 2]])
def test_certificate_of_contradictory_equations_is_not_a_ray(parents):
    model = bvi.Model(tree=parents and bvi.Tree(parents))
    x, y = model.variable("x"), model.variable("y")
    model.complementarity(x, x + y - 1)
    model.complementarity(y, x + y - 2)
    assert model.solve().status == "infeasible"


@pytest.mark.parametrize("seed", range(10))
def test_vi_of_contradictory_equations_is_infeasible(seed):
    rng = np.random.default_rng(seed)
    M, c = rng.normal(size=(5, 5)), rng.normal(size=5)
    M[1], c[1] = 2 * M[0], 2 * c[0] + 10 ** rng.uniform(-3, 1)
    lower = np.where(np.arange(5) < rng.integers(2, 6), -np.inf, 0)
    result = bvi.solve(bvi.VI(bvi.Affine(M, c), bounds=(lower, None)))
    assert result.status == "infeasible"
    assert "x[0]" in result.message and "x[1]" in result.message


def test_vi_of_linear_cost_on_free_variable_is_unbounded():
    result = bvi.solve(bvi.VI(bvi.Affine([[1.0, 0.0], [0.0, 0.0]], [1.0, 1.0])))
    assert result.status == "unbounded"
