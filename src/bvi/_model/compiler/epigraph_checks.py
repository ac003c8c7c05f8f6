"""Checks that the epigraph variables of a model stand for its nonsmooth terms exactly.

A factor that consists of data is checked in every scenario before the solve. Any other, such as a
market price, is checked at the point where the solve ends.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bvi._expression.function import Function
from bvi._expression.graph import Degree, concatenate_indices
from bvi._labels.solution_labels import SolutionLabels
from bvi._model.compiler.tree_conditions import find_symbol_indices
from bvi._model.model_data import ModelData, Variable
from bvi._model.reformulations.epigraph import EpigraphTerms
from bvi._problems.point import Point
from bvi._problems.problem import VariableCopies
from bvi._status import Certificate
from bvi._utils.arrays import Array, compute_max_abs

# A negative factor below this fraction of the largest one is round-off in the data.
FACTOR_ROUNDOFF_TOL = 1e-14
# An entry of a ray below this fraction of the largest one is an error of the ray's computation.
RAY_ROUNDOFF_TOL = 1e-6


class NonconvexTermError(ValueError):
    """A nonsmooth term has a factor for which its reformulation is not exact."""


class CompiledEpigraph(NamedTuple):
    """The functions of x, z and the data by which one `EpigraphTerms` is checked."""

    player_name: str
    data_factors: Function  # The factors that are known before the solve, together with t.
    other_factors: Function
    maxima: Function
    part: str  # "x" or "z", whichever contains t.
    indices: Array  # The indices of t in that part.


def compile_epigraphs(
    smooth_model: ModelData,
    all_terms: Sequence[EpigraphTerms],
    symbols: Sequence[Array],
    expand_to_stage: Callable[[Array, int], Array] = lambda nodes, _: nodes,
) -> list[CompiledEpigraph]:
    """Compile `all_terms` as functions of `symbols`: those of x, of z and of each table of data.

    On a tree, `expand_to_stage` copies expressions to the nodes of a stage.
    """
    graph, (x, z, *data), compiled = smooth_model.graph, symbols, []

    def build_function(nodes: Array, stage: int) -> Function:
        return Function(graph, expand_to_stage(nodes, stage).ravel(), x, [z, *data])

    for player_name, t, maxima, (factors, factor_stage) in all_terms:
        unknown_symbols = concatenate_indices(
            used_symbols
            for declaration, used_symbols in smooth_model.find_declarations(factors)
            if isinstance(declaration, Variable) or declaration.stage > t.stage
        )
        is_data = graph.compute_degrees(factors, unknown_symbols) == Degree.CONSTANT
        t_symbols = expand_to_stage(t.symbols, t.stage).ravel()
        part, part_symbols = ("z", z) if t_symbols[0] in z else ("x", x)
        compiled.append(
            CompiledEpigraph(
                player_name,
                build_function(factors[is_data], factor_stage),
                build_function(factors[~is_data], factor_stage),
                build_function(maxima, t.stage),
                part,
                find_symbol_indices(part_symbols, t_symbols),
            )
        )
    return compiled


@dataclass(frozen=True, eq=False)
class EpigraphChecks:
    """Implements `EpigraphRelaxation` for `epigraphs` with the current `data`."""

    epigraphs: Sequence[CompiledEpigraph]
    data: Sequence[Array]
    labels: SolutionLabels
    z_size: int = 0  # The number of entries of z before the multipliers of its constraints.
    copies: Sequence[VariableCopies] = ()

    @property
    def needs_solution(self) -> bool:
        """Whether some factor can be checked only after the solve."""
        return any(epigraph.other_factors.shape[0] for epigraph in self.epigraphs)

    def validate_data(self) -> None:
        """Raise ValueError if a factor that consists of data is negative in some scenario."""
        for epigraph in self.epigraphs:
            factors = epigraph.data_factors(None, [np.zeros((1, self.z_size)), *self.data])
            self._validate_factors(epigraph, factors)

    def validate_failure(self, point: Point, ray: Certificate | None) -> None:
        for epigraph in self.epigraphs:
            if not epigraph.other_factors.shape[0]:
                continue
            factors = epigraph.other_factors(point.x, [point.z[None, : self.z_size], *self.data])
            self._validate_factors(epigraph, factors)
            if ray is not None:
                t_entries = getattr(ray, epigraph.part)[..., epigraph.indices]
                ray_size = max(compute_max_abs(ray.x), compute_max_abs(ray.z))
                if compute_max_abs(t_entries) > RAY_ROUNDOFF_TOL * ray_size:
                    raise _create_factor_error(epigraph, "at every solution")

    def tighten_point(self, point: Point, min_slack: float) -> tuple[Point, set[str]]:
        parts = {"x": point.x, "z": point.z[None]}
        slacks = {part: np.zeros_like(values) for part, values in parts.items()}
        owners = set()
        for epigraph in self.epigraphs:
            if not epigraph.other_factors.shape[0]:
                continue
            x = point.x if epigraph.part == "x" else None
            maxima = epigraph.maxima(x, [parts["z"][:, : self.z_size], *self.data])
            slack = parts[epigraph.part][:, epigraph.indices] - maxima
            if (is_slack := slack > min_slack).any():
                slacks[epigraph.part][:, epigraph.indices] = slack * is_slack
                owners.add(epigraph.player_name)
        for indices, part, original_indices, _ in self.copies:
            slacks["x"][:, indices] = slacks[part][:, original_indices]
        return replace(point, x=point.x - slacks["x"], z=point.z - slacks["z"][0]), owners

    def _validate_factors(self, epigraph: CompiledEpigraph, factors: Array) -> None:
        is_negative = factors < -FACTOR_ROUNDOFF_TOL * compute_max_abs(factors)
        if is_negative.any():
            scenario = self.labels.describe_scenario(int(is_negative.any(axis=1).argmax()))
            location = f"in scenario {scenario}" if len(factors) > 1 else ""
            raise _create_factor_error(epigraph, location)


def _create_factor_error(epigraph: CompiledEpigraph, location: str) -> NonconvexTermError:
    problem = f"the problem of {epigraph.player_name!r} is not convex {location}".rstrip()
    return NonconvexTermError(
        f"{problem}: a maximum, minimum, absolute value or norm of its variables has a factor of "
        "the wrong sign. A cost may add a maximum or subtract a minimum, and a profit the reverse"
    )
