"""The search for several equilibria, by solving from many starting points."""

import copy
from dataclasses import replace
from itertools import combinations
from time import perf_counter
from typing import TypedDict, Unpack

import numpy as np

from bvi._linalg.bounds import Bounds
from bvi._problems.point import Point, Subgradients
from bvi._problems.problem import Problem, build_solve_form
from bvi._problems.standard_form import StandardForm
from bvi._problems.termination import check_convergence
from bvi._solve.method_selection import MethodOptions
from bvi._solve.result import Result
from bvi._solve.solve import DEFAULT_TOL, Callback, solve
from bvi._solve.warm_start import StartLike, parse_start
from bvi._utils.arrays import Array, compute_max_abs
from bvi._utils.mpi_process_group import create_process_group
from bvi._utils.process_group import Communicator
from bvi._utils.resource_limits import SOLVE_THREAD_COUNT
from bvi._utils.validation import validate_integer, validate_positive_number

# A random start is a known point times log-normal factors. Their standard deviation is itself
# drawn log-uniformly from this range, so that both nearby and distant equilibria are reached.
MIN_PERTURBATION = 1e-2
MAX_PERTURBATION = 3.0
# A factor cannot move a zero, so entries below this fraction of their scale get additive noise.
NEAR_ZERO_FRACTION = 1e-2
# If nothing indicates the scale of the variables, it is drawn from 10 to the power of plus or
# minus this.
MAX_SCALE_EXPONENT = 6
# The probability that a start is the solution on a random face of the bounds. An equilibrium on
# the boundary may attract few starts in the interior.
FACE_PROBABILITY = 0.6
# A face fixes at least this fraction of the variables, on average.
MIN_FIXED_FRACTION = 0.3
# A face that has been tried is drawn again, up to this many times, which covers small problems.
MAX_FACE_DRAW_COUNT = 4
# A face may be infeasible, so its solve is limited to this many iterations.
MAX_FACE_ITERATION_COUNT = 30
# The probability of starting from the midpoint of two equilibria, while an untried pair remains.
MIDPOINT_PROBABILITY = 0.5
# Unless the user sets `max_iter`, each later solve is limited to this many iterations,
MIN_ITERATION_LIMIT = 200
# or to this multiple of the iterations of the first solve if that is more.
ITERATION_LIMIT_FACTOR = 4
# Two results are the same if the point at this fraction of the way between them is a solution too.
# It is irrational, so that it misses a third equilibrium, such as one at the midpoint.
SEGMENT_FRACTION = (3 - 5**0.5) / 2
# That point may exceed the tolerance by this factor, since both results may be just within it.
SEGMENT_TOL_FACTOR = 2


class SolveSettings(TypedDict, total=False):
    """The keyword arguments of `solve` that apply to a search."""

    method: str
    tol: float
    max_iter: int | None
    time_limit: float | None
    threads: int | None
    start: StartLike
    callback: Callback | None
    verbose: bool
    options: MethodOptions
    comm: Communicator | None


def equilibria(
    problem: Problem,
    *,
    starts: int = 40,
    seed: int = 0,
    apart: float = 1e-3,
    **settings: Unpack[SolveSettings],
) -> list[Result]:
    """Search for distinct equilibria by solving from many starting points.

    The starting points are the origin, random perturbations of the equilibria found so far, the
    solutions with random variables fixed at a bound, and the midpoints between equilibria, where
    an unstable one often lies. This is a heuristic: it may miss equilibria, and it cannot prove
    that one is unique.

    Parameters
    ----------
    problem : Problem
        Any problem that `solve` accepts.
    starts : int, default 40
        The number of starting points.
    seed : int, default 0
        The seed of the random starting points.
    apart : float, default 1e-3
        Two results are distinct if, for some name in `Result.names`, an entry differs by more than
        this fraction of the largest entry of that name, and if the line between them leaves the
        solution set. `Result.not_unique` tells whether a result is one point of a larger set.
    **settings
        Keyword arguments for `solve`. ``start`` applies to the first solve, ``max_iter`` to each,
        and ``time_limit`` to the whole search. ``checkpoint`` is not supported.

    Returns
    -------
    list of Result
        The distinct results with the status ``solved``, in the order found. It may be empty.

    Raises
    ------
    ValueError
        If an argument is invalid.

    Examples
    --------
    This operator is not monotone, and each of its three roots is an equilibrium:

    >>> import bvi
    >>> F = bvi.Operator(lambda x: (x - 1) * (x - 2) * (x - 3), size=1)
    >>> results = bvi.equilibria(bvi.VI(F, bounds=(0, None)))
    >>> sorted(result.x.round(3).item() for result in results)
    [1.0, 2.0, 3.0]
    """
    start_count = validate_integer(starts, "starts", 1)
    apart = validate_positive_number(apart, "apart")
    seed = validate_integer(seed, "seed", 0)
    if dict(settings).get("checkpoint") is not None:
        raise ValueError(
            "equilibria does not support checkpoint, because each solve would resume from the "
            "same stored point; store the results with bvi.save"
        )
    start_time = perf_counter()
    first_result = solve(problem, **settings)
    time_limit, tol = settings.get("time_limit"), settings.get("tol", DEFAULT_TOL)
    deadline = np.inf if time_limit is None else start_time + time_limit
    if settings.get("max_iter") is None:
        iteration_limit = ITERATION_LIMIT_FACTOR * first_result.iterations
        settings["max_iter"] = max(MIN_ITERATION_LIMIT, iteration_limit)
    problem = problem.prepare_problem(first_result)
    process_group = create_process_group(settings.get("comm"))

    def solve_from(problem: Problem, start: tuple[Array, Array], max_iter: int | None) -> Result:
        overrides: SolveSettings = {
            "start": start if problem.has_scenarios else start[0][0],
            "max_iter": max_iter,
            "time_limit": max(deadline - perf_counter(), 0.0),
        }
        return solve(problem, **settings | overrides)

    solve_count = 1
    with SOLVE_THREAD_COUNT.set(first_result.threads or 1):
        search = _Search(problem, build_solve_form(problem, process_group), first_result, seed)
        search.add_result(first_result, apart, tol)
        while solve_count < start_count and not process_group.allreduce_max(
            perf_counter() >= deadline
        ):
            start, face = search.draw_start() if solve_count > 1 else (search.get_origin(), None)
            if face is not None:
                face_limit = min(MAX_FACE_ITERATION_COUNT, settings["max_iter"] or 0)
                start = search.get_variables(solve_from(face, start, face_limit))
            search.add_result(solve_from(problem, start, settings["max_iter"]), apart, tol)
            solve_count += 1

    qualifier = f"it was found by a search from {solve_count} starts"
    if solve_count < start_count:
        qualifier += ", stopped by time_limit"
    qualifier += ", which proves nothing about other equilibria"
    return [replace(result, message=f"{result.message}; {qualifier}") for result in search.results]


class _Search:
    """The distinct solutions of `problem` so far, and the starting points that they suggest."""

    def __init__(
        self, problem: Problem, form: StandardForm, first_result: Result, seed: int
    ) -> None:
        self._problem, self._form = problem, form
        self._sizes = [stage.size for stage in problem.stage_operators]
        # The draws for x are separate, so that ranks with different scenarios agree on all others.
        self._rng, self._x_rng = np.random.default_rng(seed).spawn(2)
        self._first_point = self._to_point(first_result)
        self._points: list[Point] = []
        self._tried_pairs: set[tuple[int, int]] = set()
        self._tried_faces: set[int] = set()
        self.results: list[Result] = []

    def add_result(self, result: Result, apart: float, tol: float) -> None:
        """Keep `result` if it is a solution that differs from all earlier ones."""
        if not result.success:
            return
        point = self._to_point(result)
        for other, other_point in zip(self.results, self._points, strict=True):
            is_apart = self._form.process_group.allreduce_max(_are_apart(result, other, apart))
            between = _interpolate_points(point, other_point, SEGMENT_FRACTION)
            with np.errstate(all="ignore"):
                convergence = check_convergence(self._form, between, SEGMENT_TOL_FACTOR * tol)
            if not is_apart or convergence.is_solved:
                return
        self.results.append(result)
        self._points.append(point)

    def get_origin(self) -> tuple[Array, Array]:
        return self._select_variables(self._form.create_origin())

    def get_variables(self, result: Result) -> tuple[Array, Array]:
        return self._select_variables(self._to_point(result))

    def draw_start(self) -> tuple[tuple[Array, Array], Problem | None]:
        """Return the user's x and z for the next solve, and any face on which to solve first."""
        rng, points = self._rng, self._points
        pairs = combinations(range(len(points)), 2)
        pair = next((pair for pair in pairs if pair not in self._tried_pairs), None)
        if pair is not None and rng.random() < MIDPOINT_PROBABILITY:
            self._tried_pairs.add(pair)
            midpoint = _interpolate_points(points[pair[0]], points[pair[1]], 0.5)
            return self._select_variables(midpoint), None
        center = points[rng.integers(len(points))] if points else self._first_point
        sigma = MIN_PERTURBATION * (MAX_PERTURBATION / MIN_PERTURBATION) ** rng.random()
        x_scale, z_scale = self._estimate_scales()
        x = _perturb_values(center.x, self._form.x_bounds, x_scale, sigma, self._x_rng)
        z = _perturb_values(center.z, self._form.z_bounds, z_scale, sigma, rng)[0]
        draw_count = MAX_FACE_DRAW_COUNT if rng.random() < FACE_PROBABILITY else 0
        face = next(filter(None, (self._draw_face() for _ in range(draw_count))), None)
        return self._select_variables(Point(x, z, center.mu)), face

    def _draw_face(self) -> Problem | None:
        """Return the problem with random variables fixed at a bound, the same in all scenarios.

        Returns None if that face has been tried.
        """
        face, (n, m), rng = copy.copy(self._problem), self._sizes, self._rng
        fixed_fraction, lower_fraction = rng.uniform(MIN_FIXED_FRACTION, 1), rng.random()

        def fix_variables(bounds: Bounds, variable_count: int) -> Bounds:
            (lower, upper), size = bounds, bounds.lower.shape[1]
            prefers_lower = rng.random(size) < lower_fraction
            bound = np.where(np.isfinite(lower) & (np.isinf(upper) | prefers_lower), lower, upper)
            is_drawn = (rng.random(size) < fixed_fraction) & (np.arange(size) < variable_count)
            is_fixed = is_drawn & np.isfinite(bound)
            return Bounds(np.where(is_fixed, bound, lower), np.where(is_fixed, bound, upper))

        face.form = replace(
            face.form,
            x_bounds=fix_variables(face.form.x_bounds, n),
            z_bounds=fix_variables(face.form.z_bounds, m),
        )
        key = hash(tuple(bound.tobytes() for bound in (*face.form.x_bounds, *face.form.z_bounds)))
        is_new = self._form.process_group.allreduce_max(key not in self._tried_faces)
        self._tried_faces.add(key)
        return face if is_new else None

    def _estimate_scales(self) -> list[Array]:
        """Return the typical magnitude of each entry of x, and of z."""
        form = self._form
        if form.is_affine:
            x_scale, z_scale, _ = form.split_by_part(form.scaling.variable_scale)
            return [x_scale, z_scale]
        scales = []
        points = self._points or [self._first_point]
        for variables in zip(*map(self._select_variables, points), strict=True):
            scale = form.process_group.allreduce_max(max(map(compute_max_abs, variables)))
            # A solution at zero has a small error, which says nothing about the scale.
            random_scale = 10 ** self._rng.uniform(-MAX_SCALE_EXPONENT, MAX_SCALE_EXPONENT)
            scales.append(np.array(scale if len(self._points) > 1 else max(scale, random_scale)))
        return scales

    def _select_variables(self, point: Point) -> tuple[Array, Array]:
        n, m = self._sizes
        return point.x[:, :n], point.z[:m]

    def _to_point(self, result: Result) -> Point:
        point = parse_start(result, self._problem, self._form)
        assert point is not None
        return point


def _perturb_values(
    values: Array, bounds: Bounds, scale: Array, sigma: float, rng: np.random.Generator
) -> Array:
    is_near_zero = np.abs(values) < NEAR_ZERO_FRACTION * scale
    noise = sigma * scale * rng.normal(size=values.shape) * is_near_zero
    perturbed = values * rng.lognormal(0, sigma, values.shape) + noise
    # Reflecting at the bounds lets every perturbation move a variable that is at one.
    return 2 * bounds.clip(perturbed) - perturbed


def _interpolate_points(first: Point, second: Point, fraction: float) -> Point:
    def interpolate(start: Array, end: Array) -> Array:
        return start + fraction * (end - start)

    subgradients = (
        None if start is None or end is None else interpolate(start, end)
        for start, end in zip(first.subgradients, second.subgradients, strict=True)
    )
    return Point.from_parts(
        map(interpolate, first, second, strict=True), Subgradients(*subgradients)
    )


def _are_apart(result: Result, other: Result, relative_distance: float) -> bool:
    for name in result.names:
        values, other_values = np.asarray(result[name]), np.asarray(other[name])
        scale = max(compute_max_abs(values), compute_max_abs(other_values))
        if compute_max_abs(values - other_values) > relative_distance * scale:
            return True
    return False
