"""Validation of the arguments of `bvi.TwoStageProblem`."""

from dataclasses import replace

import numpy as np
import pytest

import bvi
from tests.support.known_solution import generate_regular_case


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("M", np.inf, "F.M is inf at row 1, column 1 of scenario 3"),
        ("c", np.nan, "F.c is nan at entry 1 of scenario 3"),
        ("A", np.nan, "A is nan .* of scenario 3"),
        ("B", -np.inf, "B is -inf .* of scenario 3"),
        ("d", np.nan, "d is nan at entry 1 of scenario 3"),
        ("x_lower", np.nan, r"x_bounds \(lower\) is nan at entry 1 of scenario 3"),
        ("x_lower", np.inf, "x_bounds define an empty interval at entry 1 of scenario 3"),
        ("probabilities", -0.1, "probabilities .* scenario 3 has -0.1"),
        ("probabilities", 0.9, "probabilities sum to"),
    ],
)
def test_two_stage_problem_error_locates_invalid_value(name, value, message):
    case, _ = generate_regular_case(0)
    array = getattr(case, name).copy()
    array[(3, 1, 1)[: array.ndim]] = value
    with pytest.raises(ValueError, match=message):
        bvi.solve(replace(case, **{name: array}).build_problem())


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("A", np.ones((4, 7)), "A implies 7 variables in x"),
        ("B", np.ones((9, 4, 3)), "B implies 9 scenarios"),
        ("A", [np.ones((4, 6))] * 4 + [np.ones((3, 6))], r"A has shape \(3, 6\) in scenario 4"),
        ("d", np.ones(5), "d implies 5 rows"),
        ("d", None, "d is missing"),
        ("equality", [0, 2], "equality has shape"),
        ("z_bounds", (1, 0), "z_bounds define an empty interval"),
        ("F", np.eye(6), "F must be an Affine"),
    ],
)
def test_two_stage_problem_error_names_inconsistent_argument(name, value, message):
    case, _ = generate_regular_case(0)
    with pytest.raises(ValueError, match=message):
        case.build_problem(**{name: value})
