"""Follows a local optimum of the smoothed problem while the barrier parameter falls."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bvi._model.bilevel.smoothed_problem import SmoothedProblem
from bvi._model.bilevel.sqp import Evaluation, SqpOutcome, SqpSolver
from bvi._model.parametric.central_path import Center
from bvi._utils.arrays import Array, compute_max_abs

# The large values give a slope to regions in which the exact objective is flat. At an optimum that
# is a kink, the error is proportional to sqrt(t).
BARRIER_PARAMETERS = (1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
# The SQP tolerance is this fraction of t,
SQP_TOL_RATIO = 1e-2
# but at least this, which leaves a smooth optimum an error of about its square root.
MIN_SQP_TOL = 1e-9
# From this barrier parameter on, the search ends unless the objective has last changed
FINAL_BARRIER_PARAMETER = 1e-8
# by more than this fraction of its size. The remaining error is at most a tenth of the change.
FINAL_CHANGE_TOL = 1e-5
# That size is at least this fraction of its scale, since an objective may vanish.
MIN_OBJECTIVE_FRACTION = 1e-2
# If the barrier parameter can fall no further, the objective has converged if it has changed by at
# most this fraction of its value or its scale.
ACCEPTABLE_CHANGE = 1e-3
# Decisions that have not converged this far from the start are bounded only by the proximal energy.
MAX_DISTANCE = 1e3
# A variable is extrapolated unless it has moved by more than this multiple of sqrt(t), and so has
# left for another optimum.
MAX_DRIFT_FACTOR = 5
# The start moves by up to this, so that the search leaves a saddle point of a symmetric problem.
START_PERTURBATION = 1e-3


class SmoothedOptimum(NamedTuple):
    """The last iterate for one barrier parameter, and the outcome if the search ends there."""

    point: Evaluation[Center]
    outcome: SqpOutcome


def iter_smoothed_optima(
    problem: SmoothedProblem,
    barrier_parameters: Sequence[float],
    on_iterate: Callable[[Center | None], None],
) -> Iterator[SmoothedOptimum]:
    """Yield the optimum for each barrier parameter at which a center is found, until they converge.

    The search starts near q = 0. Each evaluation first passes the current iterate to `on_iterate`.
    """
    solver = SqpSolver[Center](len(problem.units))
    history: list[Evaluation[Center]] = []
    initial_terms = np.zeros(0)

    def evaluate(t: float, q: Array, previous: Center | None) -> Evaluation[Center] | None:
        on_iterate(previous)
        return problem.evaluate(t, q, previous, adds_energy=previous is not None)

    for t in barrier_parameters:
        bounds, previous = problem.compute_inner_bounds(t), history[-1].state if history else None
        points = (
            evaluate(t, bounds.clip(q), previous) for q in _predict_optimum(problem, history, t)
        )
        point = next(filter(None, points), None)
        if point is not None and not history:
            initial_terms = problem.compute_terms(point.state)
            problem.initialize_term_scales(point)
            point = evaluate(t, point.q, point.state)
        if point is None:
            continue
        solver.radius = max(solver.radius, t**0.5)
        tol = max(SQP_TOL_RATIO * t, MIN_SQP_TOL)
        point, outcome = solver.minimize(partial(evaluate, t), point, bounds, tol)
        terms = problem.compute_terms(point.state)
        change, magnitude, scale = np.inf, abs(terms[0]), problem.term_scales[0]
        if previous is not None and t <= FINAL_BARRIER_PARAMETER:
            change = abs(terms[0] - problem.compute_terms(previous)[0])
        if outcome == SqpOutcome.CONVERGED and change > ACCEPTABLE_CHANGE * max(magnitude, scale):
            is_far = t <= FINAL_BARRIER_PARAMETER and compute_max_abs(point.q) > MAX_DISTANCE
            outcome = SqpOutcome.DIVERGED if is_far else SqpOutcome.ITERATION_LIMIT
        yield SmoothedOptimum(point, outcome)
        final_change = FINAL_CHANGE_TOL * max(magnitude, MIN_OBJECTIVE_FRACTION * scale)
        if outcome == SqpOutcome.DIVERGED or change <= final_change:
            return
        # The derivatives at a start in a flat region understate the terms.
        scales = np.maximum(problem.term_scales, np.abs(terms - initial_terms))
        solver.hessian *= problem.term_scales[0] / scales[0]
        problem.term_scales = scales
        history.append(point)


def _predict_optimum(
    problem: SmoothedProblem, history: list[Evaluation[Center]], t: float
) -> Iterator[Array]:
    """Yield starts for the barrier parameter `t`: an extrapolation in sqrt(t), and the last one."""
    if len(history) > 1:
        old, new = history[-2:]
        old_root, new_root = (point.state.barrier_parameter**0.5 for point in (old, new))
        if compute_max_abs(new.q - old.q) <= MAX_DRIFT_FACTOR * old_root:
            yield new.q + (new.q - old.q) * (new_root - t**0.5) / (old_root - new_root)
    if history:
        yield history[-1].q
    else:
        yield START_PERTURBATION * np.random.default_rng(0).uniform(-1, 1, len(problem.units))
