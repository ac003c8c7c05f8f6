"""Validates the arguments of `Model.optimize` that define the leader's problem."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from bvi._expression.graph import concatenate_indices
from bvi._labels.alignment import align_to_axes, as_labeled_array, has_explicit_labels
from bvi._labels.axis import Axis
from bvi._linalg.bounds import INFINITE_BOUND, Bounds, normalize_infinite_bounds
from bvi._model.model_data import ModelData
from bvi._model.parameters import ConstantValues, get_constant, override_constants
from bvi._model.parametric.outputs import OutputFunction
from bvi._model.parametric.system import ParametricSystem
from bvi._model.risk_measures import evaluate_risk_measures
from bvi._solve.named_arrays import NamedArray, get_named_value
from bvi._solve.result import Result
from bvi._utils.arrays import Array
from bvi._utils.validation import as_real_array

type RangeLike = tuple[ArrayLike | None, ArrayLike | None]

# A range may end at an invalid parameter of a risk measure, as (0, 1) does for a level, so it is
# validated this fraction of its width inside.
RANGE_END_MARGIN = 1e-9


class Decisions:
    """The constants that the leader chooses, as one vector p.

    Attributes
    ----------
    constants : list of Parameter
    bounds : Bounds
        Flat vectors.
    initial_values : array
        The current values, clipped to the bounds.
    """

    def __init__(self, model_data: ModelData, decisions: Mapping[str, RangeLike]) -> None:
        if not isinstance(decisions, Mapping) or not decisions:
            raise ValueError(
                "decisions must map the name of at least one constant to (lower, upper), "
                f"got {decisions!r}"
            )
        self.constants = [get_constant(model_data, name, "decisions") for name in decisions]
        ranges = [
            _parse_range(pair, constant.shape, constant.axes, f"decisions[{constant.name!r}]")
            for constant, pair in zip(self.constants, decisions.values(), strict=True)
        ]
        self.bounds = Bounds(*map(np.concatenate, zip(*ranges, strict=True)))
        self.initial_values = self.bounds.clip(
            np.concatenate([constant.values[0] for constant in self.constants])
        )
        self._validate_risk_ranges(model_data)

    def split_vector(self, p: Array) -> ConstantValues:
        ends = np.cumsum([constant.values.size for constant in self.constants])
        return dict(zip(self.constants, np.split(p, ends[:-1]), strict=True))

    def _validate_risk_ranges(self, model_data: ModelData) -> None:
        lower, upper = np.clip(self.bounds, -INFINITE_BOUND, INFINITE_BOUND)
        margin = RANGE_END_MARGIN * np.minimum(upper - lower, 1)
        for corner in (lower + margin, upper - margin):
            with override_constants(self.split_vector(corner)):
                try:
                    evaluate_risk_measures(model_data)
                except ValueError as error:
                    raise ValueError(f"decisions: a range is too wide for {error}") from None


class LeaderTerms:
    """The objective and the limits, as the terms (f, c) of:  minimize f  subject to  c <= 0.

    Attributes
    ----------
    objective_name : str
    system : ParametricSystem
    outputs : OutputFunction
    output_indices, signs, limits : array
        Term k is ``signs[k] * (outputs[output_indices[k]] - limits[k])``.
    """

    def __init__(
        self,
        system: ParametricSystem,
        minimize: str | None,
        maximize: str | None,
        subject_to: Mapping[str, RangeLike] | None,
    ) -> None:
        if (minimize is None) == (maximize is None):
            raise ValueError(
                "exactly one of minimize and maximize must name the objective, "
                f"got minimize={minimize!r} and maximize={maximize!r}"
            )
        if not isinstance(subject_to, Mapping | None):
            raise ValueError(f"subject_to must map names to (lower, upper), got {subject_to!r}")
        self.system = system
        arrays = system.model.build_named_nodes() | system.model.build_named_nodes(constants=True)
        argument_name = "minimize" if maximize is None else "maximize"
        name = maximize if minimize is None else minimize
        assert name is not None
        self.objective_name = name
        if math.prod(shape := _find_nodes(arrays, name, argument_name).shape) != 1:
            raise ValueError(
                f"{argument_name}: {name!r} must be one number, but has the shape {shape}; "
                "name its sum over the axes, and its model.expectation over the scenarios"
            )
        self._names = [name, *(subject_to or {})]
        lower, upper = [np.full(1, -np.inf)], [np.full(1, np.inf)]
        for name, pair in (subject_to or {}).items():
            nodes = _find_nodes(arrays, name, "subject_to")
            axes = _find_axes(arrays, name)
            bounds = _parse_range(pair, nodes.shape, axes, f"subject_to[{name!r}]")
            lower.append(bounds.lower)
            upper.append(bounds.upper)
        self._output_ends = np.cumsum(list(map(len, lower)))
        bounds = Bounds(np.concatenate(lower), np.concatenate(upper))
        lower_indices, upper_indices = (np.flatnonzero(np.isfinite(bound)) for bound in bounds)
        self._entry_indices = np.r_[0, lower_indices, upper_indices]
        self.outputs = OutputFunction(
            system, [get_named_value(arrays, item) for item in self._names]
        )
        if self.outputs.has_jumps or system.has_jumps:
            subject = f"one of {self._names}" if self.outputs.has_jumps else "the model"
            raise ValueError(
                f"{subject} depends on the decisions through a step function, such as a comparison "
                "or floor, which has no useful derivative; use a continuous one, such as fmax"
            )
        self.output_indices = concatenate_indices(self.outputs.indices)[self._entry_indices]
        objective_sign = 1.0 if maximize is None else -1.0
        self.signs = np.repeat([objective_sign, -1, 1], [1, len(lower_indices), len(upper_indices)])
        self.limits = np.r_[0, bounds.lower[lower_indices], bounds.upper[upper_indices]]

    def evaluate_result(self, result: Result) -> Array:
        """Return the terms at `result`."""
        outputs = np.concatenate([np.ravel(result[name]) for name in self._names])
        return self.signs * (outputs[self._entry_indices] - self.limits)

    def describe_violation(self, terms: Array, index: int) -> str:
        """Describe the limit `index` of `terms`, which is violated."""
        name = self._names[np.searchsorted(self._output_ends, self._entry_indices[index], "right")]
        sign, limit = self.signs[index], self.limits[index]
        relation = "above its upper" if sign > 0 else "below its lower"
        return f"{name!r} is {limit + sign * terms[index]:.6g}, {relation} limit {limit:.6g}"


def _find_nodes(arrays: dict[str, NamedArray], name: object, argument_name: str) -> Array:
    if not isinstance(name, str):
        raise ValueError(
            f"{argument_name} needs the name that model.expression gave to an expression, "
            f"got {type(name).__name__}"
        )
    try:
        return np.asarray(get_named_value(arrays, name))
    except KeyError as error:
        raise ValueError(f"{argument_name}: {error.args[0]}") from None


def _find_axes(arrays: dict[str, NamedArray], name: str) -> tuple[Axis, ...]:
    """Return the labeled axes of `name` in one scenario, or none if several players use it."""
    matches = [
        array.label
        for array in arrays.values()
        if array.label.name in (name, f"{array.label.owner}.{name}")
    ]
    return matches[0].axes if len(matches) == 1 else ()


def _parse_range(
    pair: object, shape: tuple[int, ...], axes: Sequence[Axis], argument_name: str
) -> Bounds:
    """Return the flat bounds that `pair` gives to an array of `shape`, which ends in `axes`."""
    if (
        not isinstance(pair, tuple | list | np.ndarray)
        or getattr(pair, "ndim", 1) == 0
        or len(pair) != 2
    ):
        raise ValueError(f"{argument_name} must be a pair (lower, upper), got {pair!r}")
    lower, upper = (
        _parse_limit(default if value is None else value, shape, axes, f"{argument_name} ({side})")
        for value, default, side in zip(pair, (-np.inf, np.inf), ("lower", "upper"), strict=True)
    )
    if not (is_valid := (lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        index = is_valid.argmin()
        location = f" at entry {index}" if shape else ""
        raise ValueError(
            f"{argument_name} is an empty range{location}: "
            f"lower is {lower[index]}, upper is {upper[index]}"
        )
    return Bounds(lower, upper)


def _parse_limit(
    value: object, shape: tuple[int, ...], axes: Sequence[Axis], argument_name: str
) -> Array:
    data = as_labeled_array(value, argument_name, axes)
    if data is not None and data.dimensions and axes:
        array, _ = align_to_axes(data, axes, argument_name, has_scenario_axis=False)
    elif data is not None and any(has_explicit_labels(labels) for _, labels in data.dimensions):
        raise ValueError(
            f"{argument_name} has labels, but no labeled axes match them; "
            "pass it through .to_numpy() to apply it by position"
        )
    else:
        array = as_real_array(value, argument_name)
    try:
        return normalize_infinite_bounds(np.broadcast_to(array, shape)).ravel()
    except ValueError:
        raise ValueError(
            f"{argument_name} has shape {array.shape}, but must be a number or have shape {shape}"
        ) from None
