"""Messages that explain, with the user's names, why a point is not a solution."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvi._linalg.bounds import clip_to_interior
from bvi._problems.point import Point
from bvi._problems.problem import Problem
from bvi._problems.standard_form import StandardForm
from bvi._problems.termination import ROUNDOFF_TOL, compute_natural_residual
from bvi._utils.arrays import Array, compute_max_abs

# A message lists at most this many entries of the residual,
MAX_LISTED_RESIDUAL_COUNT = 3
# and only those of at least this fraction of the largest.
MIN_LISTED_RESIDUAL_FRACTION = 1e-2

# At most this many variables are tested as the cause of a non-finite value. Each test evaluates
# the operator.
MAX_CANDIDATE_COUNT = 50
# A test moves the variable to at least this value, and this far from its bounds, where logarithms,
# roots and quotients are defined.
SAFE_VALUE = 1.0

# A positive variable below this value is treated as a price that converges to zero.
NEAR_ZERO_PRICE = 1e-4
# The conditions count as homogeneous in the prices if doubling all of them has less than this
# fraction of the effect of doubling one,
HOMOGENEITY_TOL = 1e-2
# provided that doubling one changes some condition by more than this.
MIN_PRICE_EFFECT = NEAR_ZERO_PRICE**0.5


class _ResidualEntry(NamedTuple):
    magnitude: float
    location: str


def compute_scenario_offset(form: StandardForm) -> int:
    """Return the global index of the first scenario of this rank. All ranks must call it."""
    process_group = form.process_group
    return sum(process_group.allgather(form.scenario_count)[: process_group.rank])


def diagnose_failure(problem: Problem, form: StandardForm, point: Point) -> list[str]:
    """Return clauses for the message of a failed solve. Some may be empty."""
    entries = _find_largest_residuals(problem, form, point)
    max_residual = entries[0].magnitude if entries else None
    if max_residual == np.inf:
        return [
            f"the operator is not finite at {entries[0].location}",
            _describe_non_finite_cause(problem, form, point),
        ]
    descriptions = [
        f"{magnitude:.2e}, at {location}"
        for magnitude, location in entries
        if magnitude >= MIN_LISTED_RESIDUAL_FRACTION * entries[0].magnitude
    ]
    return [
        f"the largest residual is {', then '.join(descriptions)}" if descriptions else "",
        _describe_tail_error(problem, form, point, max_residual),
        _suggest_numeraire(form, point),
    ]


def _find_largest_residuals(
    problem: Problem, form: StandardForm, point: Point
) -> list[_ResidualEntry]:
    """Return the largest entries of the residual over all ranks, in decreasing order.

    On each rank, an entry is listed only for the scenario in which it is largest.
    """
    scenario_offset = compute_scenario_offset(form)
    local_entries = []
    for part, residual in compute_natural_residual(form, point).to_dict().items():
        magnitudes = np.atleast_2d(np.where(np.isnan(residual), np.inf, np.abs(residual)))
        max_magnitudes = magnitudes.max(axis=0, initial=0)
        for index in np.argsort(-max_magnitudes, kind="stable")[:MAX_LISTED_RESIDUAL_COUNT]:
            if max_magnitudes[index] == 0:
                continue
            location = problem.describe_entry(part, int(index))
            if part != "z" and problem.has_scenarios:
                scenario = int(magnitudes[:, index].argmax())
                scenario_name = problem.labels.describe_scenario(scenario, scenario_offset)
                location += f" in scenario {scenario_name}"
            local_entries.append(_ResidualEntry(max_magnitudes[index], location))
    # The set removes the entries of z, which every rank reports.
    entries = {entry for items in form.process_group.allgather(local_entries) for entry in items}
    sorted_entries = sorted(entries, key=lambda entry: (-entry.magnitude, entry.location))
    return sorted_entries[:MAX_LISTED_RESIDUAL_COUNT]


def _describe_tail_error(
    problem: Problem, form: StandardForm, point: Point, max_residual: float | None
) -> str:
    """Name the player with the largest error in its tail indicators, if above `max_residual`."""
    tail_errors = form.risk.compute_tail_errors(point, ROUNDOFF_TOL) if form.risk else {}
    errors = {player: error.residual for player, error in tail_errors.items()}
    if not errors:
        return ""
    player = max(errors, key=errors.__getitem__)
    if max_residual is not None and errors[player] <= max_residual:
        return ""
    name = repr(problem.labels.players[player]) if problem.labels.players else player
    return (
        f"the risk weights of player {name} are inconsistent with its costs, "
        f"with a residual of {errors[player]:.2e}"
    )


def _describe_non_finite_cause(problem: Problem, form: StandardForm, point: Point) -> str:
    """Name the variable that makes the most conditions finite when moved to a safe value."""
    if form.process_group.size > 1:
        return ""
    non_finite = _find_non_finite_conditions(form, point)
    initial_count = sum(map(np.sum, non_finite))
    best_score, cause = 0.0, ""
    for part, operator, bounds, values, non_finite_mask in (
        ("x", form.F, form.x_bounds, point.x, non_finite.x),
        ("z", form.G, form.z_bounds, point.z, np.atleast_2d(non_finite.z)),
    ):
        if operator.nonlinear is None or operator.is_coupled or not non_finite_mask.any():
            continue
        safe_values = clip_to_interior(*bounds, np.maximum(values, SAFE_VALUE), SAFE_VALUE)
        safe_values = safe_values.reshape(values.shape)
        jacobian = operator.evaluate_jacobian(np.atleast_2d(safe_values))
        is_in_non_finite_row = non_finite_mask[:, jacobian.rows].any(axis=0)
        scenario = non_finite_mask.any(axis=1).argmax()
        for index in np.unique(jacobian.cols[is_in_non_finite_row])[:MAX_CANDIDATE_COUNT]:
            trial_values = np.where(np.arange(values.shape[-1]) == index, safe_values, values)
            trial_point = Point.from_parts((point.to_dict() | {part: trial_values}).values())
            score = initial_count - sum(map(np.sum, _find_non_finite_conditions(form, trial_point)))
            # The methods move a variable off its bound themselves, so a free one is more likely
            # to be the cause.
            if np.isfinite(bounds.lower[:, index]).all():
                score /= initial_count
            if score > best_score:
                value = np.atleast_2d(values)[scenario, index]
                best_score = score
                cause = f"{problem.describe_variable(part, int(index))} is {value:.4g}"
    if not cause:
        return ""
    return f"that is because {cause}: add a bound, or pass a different start"


def _find_non_finite_conditions(form: StandardForm, point: Point) -> Point:
    return Point.from_parts(~np.isfinite(values) for values in form.evaluate_conditions(point))


def _suggest_numeraire(form: StandardForm, point: Point) -> str:
    """Detect prices that converge to zero because the conditions depend only on their ratios."""
    if form.F.nonlinear is None or form.F.is_coupled or form.process_group.size > 1:
        return ""
    lower, upper = form.x_bounds
    is_small_price = (lower >= 0) & (lower < upper) & (point.x > 0) & (point.x < NEAR_ZERO_PRICE)
    if is_small_price.sum() < 2:
        return ""
    condition_values = form.evaluate_conditions(point).x

    def compute_doubling_effect(mask: Array) -> float:
        doubled_point = replace(point, x=point.x * (1 + mask))
        return compute_max_abs(form.evaluate_conditions(doubled_point).x - condition_values)

    flat_indices = np.arange(point.x.size).reshape(point.x.shape)
    joint_effect = compute_doubling_effect(is_small_price)
    single_effect = compute_doubling_effect(flat_indices == np.argmax(point.x * is_small_price))
    if not (joint_effect < HOMOGENEITY_TOL * single_effect and single_effect > MIN_PRICE_EFFECT):
        return ""
    return (
        "the prices converge to zero, and the conditions depend only on their ratios: "
        "fix one of them as the numeraire"
    )
