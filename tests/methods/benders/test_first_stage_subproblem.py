"""The subproblem (31): the choice of G_k, and a set-valued G."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import bvi


def build_duopoly(G, **arguments):
    F = bvi.Affine([[2, 1], [1, 2]], [[-60, -50], [-110, -100]])
    return bvi.TwoStageProblem(F, G, np.eye(2), -np.eye(2), [0, 0], x_bounds=(0, None), **arguments)


def solve_without_polish(problem, **options):
    result = bvi.solve(problem, tol=1e-5, options=bvi.BendersOptions(polish=False, **options))
    assert result.success
    return result


class SteepApproximation(bvi.Approximation):
    def around(self, centre):
        return bvi.Affine(10 * np.eye(2), centre.value[0] - 10 * centre.x[0])


@pytest.mark.parametrize("constraints", [(), LinearConstraint([[1, 1]], ub=30)])
@pytest.mark.parametrize("choice", ["linearized", SteepApproximation()])
def test_first_stage_subproblem_changes_iterates_but_not_solution(choice, constraints):
    problem = build_duopoly(bvi.Operator(lambda z: z + z**3 / 1000), z_constraints=constraints)
    exact = solve_without_polish(problem, columns="resolvent")
    result = solve_without_polish(problem, columns="resolvent", first_stage_subproblem=choice)
    np.testing.assert_allclose(result.z, bvi.solve(problem).z, atol=1e-3)
    assert [record.gap for record in result.history] != [record.gap for record in exact.history]


@pytest.mark.parametrize("safeguards", [True, False])
@pytest.mark.parametrize("columns", ["feasible", "resolvent"])
@pytest.mark.parametrize("weight", [1.0, 65.0])
def test_resolvent_of_first_stage_enters_benders_iterations(weight, columns, safeguards):
    """The larger weight of the absolute value makes an entry of z zero."""
    smooth = bvi.Affine(np.eye(2), [1, 1])
    term = bvi.Resolvent(lambda v, step: np.sign(v) * np.maximum(np.abs(v) - weight * step, 0))
    result = solve_without_polish(
        build_duopoly(smooth + term), columns=columns, safeguards=safeguards
    )
    expected = bvi.solve(build_duopoly(smooth + bvi.PiecewiseLinear([0], [-weight, weight])))
    np.testing.assert_allclose(result.z, expected.z, atol=1e-3)
    assert list(result.phase_iterations) == ["benders"]
    gaps = [record.gap for record in result.history[1:]]
    assert abs(gaps[-1]) < 1e-6 * max(map(abs, gaps))
    assert safeguards or max(gaps) <= 1e-6  # Proposition 5 covers only the printed algorithm.
