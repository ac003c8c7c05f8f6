"""Problems that several test modules of `bvi.solve` use."""

import numpy as np
from scipy.optimize import LinearConstraint

import bvi
from tests.support.games import DUOPOLY_CASE, DUOPOLY_RISK_MEASURES, build_duopoly_game
from tests.support.known_solution import generate_regular_case

TWO_STAGE_METHODS = ["newton", "benders", "extragradient", "projected"]


def build_regular_problem(seed, scenario_count=5):
    case, _ = generate_regular_case(seed, scenario_count)
    return case.build_problem()


def build_risk_averse_duopoly():
    return build_duopoly_game(DUOPOLY_RISK_MEASURES)


def build_resolvent_problem():
    """Return the duopoly with the constant 1 added to F, in the form of a resolvent."""
    constant_term = bvi.Resolvent(lambda v, step: v - step)
    return DUOPOLY_CASE.build_problem(F=bvi.Affine(DUOPOLY_CASE.M, DUOPOLY_CASE.c) + constant_term)


def build_polyhedron_problems(limits):
    """Return an affine and a nonlinear VI on the 30 half-spaces A x <= limits."""
    rng = np.random.default_rng(0)
    A, c = rng.normal(size=(30, 20)) * (rng.random((30, 20)) < 0.2), 10 * rng.normal(size=20)
    operators = bvi.Affine(np.eye(20), c), bvi.Operator(lambda x: x + x**3 / 10 + c, size=20)
    return [bvi.VI(F, constraints=LinearConstraint(A, -np.inf, limits)) for F in operators]
