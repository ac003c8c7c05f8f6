"""Fingerprints that identify a problem, for checkpoints and for comparing MPI ranks.

Checkpoints store these values, so they must not change between releases.
"""

import hashlib
import json
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bvi._linalg.bounds import Bounds, clip_to_interior
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.games.game import StochasticGame
from bvi._problems.operators.resolvent import ResolventTerm
from bvi._problems.point import Point
from bvi._problems.problem import Problem
from bvi._problems.risk.avar import AVaR
from bvi._problems.risk.measures import Measure, RiskMeasure, compute_user_density
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array

# The sample point keeps this distance from the bounds, at which a function may be singular.
SAMPLE_MARGIN = 1.0
# A probe keeps this smaller distance, so that it can tell functions apart on a narrow interval.
PROBE_MARGIN = 1e-3
# The magnitudes of the probes. They are moderate, since a function may be slow far from its range.
PROBE_SCALES = (-1e3, -1.0, 0.1, 1e3)
# A resolvent is defined everywhere. The large probes reach the limits of a projection.
RESOLVENT_PROBE_SCALES = (-1e9, *PROBE_SCALES, 1e9)
# At a solution, the value of an operator is round-off, so it is sampled this far away.
RELATIVE_DISPLACEMENT = 1e-2
# Samples must match to this fraction of their terms. It allows for round-off that differs between
# machines and library versions.
SAMPLE_RTOL = 1e-9


class FunctionSample(NamedTuple):
    """For each output of a function at one point, a weighted sum over the scenarios."""

    sums: Array
    # The sums of the absolute terms, which bound the round-off.
    magnitudes: Array

    def matches(self, sums: Array) -> bool:
        """Return whether `sums` equals this sample up to round-off."""
        return sums.shape == self.sums.shape and bool(
            (np.abs(sums - self.sums) <= SAMPLE_RTOL * self.magnitudes).all()
        )


class _SampledFunction(NamedTuple):
    """A function whose argument and value have a row for each scenario."""

    evaluate: Callable[[Array], Array]
    # Returns the argument of `evaluate` at a point.
    select: Callable[[Point], Array]
    probe_scales: tuple[float, ...] = PROBE_SCALES


def compute_digest(*parts: Array | ScenarioMatrix) -> str:
    """Return the SHA-256 digest of the shapes and values of `parts`."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, ScenarioMatrix):
            matrix = part.sum_duplicates()
            arrays = [matrix.rows, matrix.cols, matrix.values]
        else:
            arrays = [part]
        for array in arrays:
            hasher.update(str(array.shape).encode())
            hasher.update(np.ascontiguousarray(array, "<f8").reshape(-1).data)
    return hasher.hexdigest()


def compute_data_digest(form: StandardForm) -> str:
    """Return the digest of all matrices, vectors and bounds of `form`."""
    operators = (form.F.M, form.F.c, form.G.M, form.G.c)
    rows = (form.A, form.B, form.d, form.equality)
    return compute_digest(*operators, *rows, *form.x_bounds, *form.z_bounds, form.probabilities)


def sample_nonlinear_terms(form: StandardForm) -> Array:
    """Evaluate the nonlinear operators at a fixed point, since functions cannot be hashed."""
    samples = [np.zeros(0)]
    stages = ((form.F, form.x_bounds, form.scenario_count), (form.G, form.z_bounds, 1))
    for operator, bounds, scenario_count in stages:
        if operator.nonlinear is None:
            continue
        # The entries also weight the sum over the scenarios.
        sample_point = _create_pattern((scenario_count, operator.size))
        with np.errstate(all="ignore"):
            value = operator(clip_to_interior(*bounds, sample_point, SAMPLE_MARGIN))
        finite_value = np.nan_to_num(value, posinf=0, neginf=0)
        samples.append(np.abs(finite_value * sample_point).sum(axis=0))
    return np.concatenate(samples)


def compute_settings_digest(problem: Problem) -> str:
    """Return the digest of what defines `problem` besides its matrices and functions."""
    form = problem.form
    settings: list[object] = [
        problem.objective_sign,
        problem.objective_constant,
        *form.user_sizes,
        *(stage.resolvent is not None for stage in problem.stage_operators),
    ]
    arrays = [] if form.equation_mask is None else [form.equation_mask]
    if isinstance(problem, StochasticGame):
        settings += map(_describe_measure, problem.risk_measures)
        arrays.append(problem.cost_model.owner)
    text = json.dumps(settings, default=float) + compute_digest(*arrays)
    return hashlib.sha256(text.encode()).hexdigest()


def probe_functions(
    problem: Problem, resolvents: Sequence[ResolventTerm]
) -> list[FunctionSample | None]:
    """Sample each function of `problem` at points of both signs and of several magnitudes."""
    origin = problem.form.create_origin()
    return [
        _sample_function(function, origin, partial(_create_probe, scale))
        for function in _collect_functions(problem, resolvents)
        for scale in function.probe_scales
    ]


def sample_functions_near(
    problem: Problem, resolvents: Sequence[ResolventTerm], point: Point
) -> list[FunctionSample | None]:
    """Sample each function of `problem` near `point`, where a difference changes the solution."""
    return [
        _sample_function(function, point, _displace_argument)
        for function in _collect_functions(problem, resolvents)
    ]


def _describe_measure(measure: Measure) -> list[object]:
    if isinstance(measure, AVaR):
        tau = None if measure.tau is None else float(measure.tau)
        return ["avar", float(measure.level), float(measure.weight), tau, measure.smoothing]
    return ["function" if isinstance(measure, RiskMeasure) else "expectation"]


def _create_pattern(shape: tuple[int, ...]) -> Array:
    """Return an array of distinct entries in [1, 3]."""
    return 2 + np.sin(np.arange(math.prod(shape))).reshape(shape)


def _create_probe(scale: float, argument: Array) -> Array:
    return scale * _create_pattern(argument.shape)


def _displace_argument(argument: Array) -> Array:
    return argument * (1 + RELATIVE_DISPLACEMENT * _create_pattern(argument.shape))


def _sample_function(
    function: _SampledFunction, point: Point, transform: Callable[[Array], Array]
) -> FunctionSample | None:
    """Sample `function` at the `transform` of its argument at `point`. None if it raises."""
    try:
        with np.errstate(all="ignore"):
            argument = transform(function.select(point))
            value = np.nan_to_num(function.evaluate(argument), posinf=0, neginf=0)
            # The arcsinh prevents overflow. The weights differ, so that exchanging two scenarios
            # changes the sums.
            terms = np.arcsinh(value) * _create_pattern(value.shape)
    except Exception:
        # The user's function need not be defined at a point that the solve never visits.
        return None
    return FunctionSample(terms.sum(axis=0), np.abs(terms).sum(axis=0))


def _collect_functions(
    problem: Problem, resolvents: Sequence[ResolventTerm]
) -> list[_SampledFunction]:
    """Return the functions of `problem`. None of them communicates with another rank."""
    form = problem.form
    functions = [
        _SampledFunction(partial(_evaluate_within, operator, bounds), partial(_select_part, part))
        for part, operator, bounds in (("x", form.F, form.x_bounds), ("z", form.G, form.z_bounds))
        if operator.nonlinear is not None
    ]
    for part, term in zip("xz", resolvents, strict=True):
        if term.function is not None:
            functions.append(
                _SampledFunction(
                    partial(term.apply_resolvent, step=1.0),
                    partial(_select_resolvent_argument, part, term),
                    RESOLVENT_PROBE_SCALES,
                )
            )
    if isinstance(problem, StochasticGame):
        # The costs are not determined by their gradient, and the risk measures depend on them.
        evaluate_costs = partial(_evaluate_within, problem.cost_model.evaluate, form.x_bounds)
        if form.F.nonlinear is not None or not problem.is_risk_neutral:
            functions.append(_SampledFunction(evaluate_costs, partial(_select_part, "x")))
        functions += [
            _SampledFunction(
                partial(_evaluate_density, measure, form.probabilities),
                partial(_select_costs, problem, player),
            )
            for player, measure in enumerate(problem.risk_measures)
            if isinstance(measure, RiskMeasure)
        ]
    return functions


def _evaluate_within(function: Callable[[Array], Array], bounds: Bounds, x: Array) -> Array:
    return function(clip_to_interior(*bounds, x, PROBE_MARGIN))


def _evaluate_density(measure: RiskMeasure, probabilities: Array, costs: Array) -> Array:
    return compute_user_density(measure, costs[:, 0], probabilities, "a player")[:, None]


def _select_part(part: str, point: Point) -> Array:
    return np.atleast_2d(point.to_dict()[part])


def _select_costs(game: StochasticGame, player: int, point: Point) -> Array:
    return game.cost_model.evaluate(point.x)[:, [player]]


def _select_resolvent_argument(part: str, term: ResolventTerm, point: Point) -> Array:
    """Return the argument that the resolvent with a step of 1 maps to `point`."""
    element = point.subgradients.x_element if part == "x" else point.subgradients.z_element
    variables = term.select_variables(_select_part(part, point))
    return variables if element is None else variables + element
