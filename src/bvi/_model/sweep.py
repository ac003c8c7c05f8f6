"""Solves a model at each point of a grid of constants, and collects the results in a dataset."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
lazy import xarray

from bvi._analysis.continuation import SolutionPath
from bvi._analysis.multistart import SolveSettings
from bvi._labels.alignment import build_axis, is_labeled, is_optional_instance, normalize_labels
from bvi._labels.axis import Axis, format_label
from bvi._model.compiler.cache import ModelProblem, ProblemCache
from bvi._model.compiler.epigraph_checks import NonconvexTermError
from bvi._model.fixed_variables import FixedValues
from bvi._model.model_data import Declaration, ModelData, Parameter, find_declarations_by_name
from bvi._model.parameters import (
    ConstantValues,
    get_constant,
    override_constants,
    parse_constant_value,
)
from bvi._model.risk_measures import evaluate_risk_measures
from bvi._problems.operators.symbolic import EmptyBoundsError
from bvi._solve.export import build_dataset
from bvi._solve.named_arrays import NamedArray
from bvi._solve.progress import StatusLine
from bvi._solve.result import Result, get_named_arrays
from bvi._solve.solve import solve, validate_time_limit
from bvi._status import Status
from bvi._utils.arrays import Array
from bvi._utils.mpi_process_group import create_process_group
from bvi._utils.optional_imports import import_optional
from bvi._utils.process_group import Communicator

STATUS_NAME = "status"
PROBABILITY_NAME = "scenario_probability"

type GridIndex = tuple[int, ...]


class _GridDimension(NamedTuple):
    """A constant, the labels of its values, and a flat row for each of them."""

    constant: Parameter
    axis: Axis
    rows: Array


class _Grid:
    """The validated argument `grid` of `Model.sweep`."""

    def __init__(self, model_data: ModelData, grid: Mapping[str, Any]) -> None:
        if not isinstance(grid, Mapping) or not grid:
            raise ValueError(f"grid must map the names of constants to their values, got {grid!r}")
        self._dimensions = [_parse_dimension(model_data, *item) for item in grid.items()]
        self.axes = tuple(dimension.axis for dimension in self._dimensions)
        self.shape = tuple(map(len, self.axes))
        for index in self.iter_indices():
            with override_constants(self.get_constant_values(index)):
                evaluate_risk_measures(model_data)

    def iter_indices(self) -> Iterator[GridIndex]:
        """Yield all indices such that consecutive ones are adjacent, in the longest lines."""
        order = np.argsort(self.shape, kind="stable")
        for counter in np.ndindex(*(self.shape[k] for k in order)):
            index, line_count = [0] * len(order), 0
            for k, offset in zip(order, counter, strict=True):
                index[k] = self.shape[k] - 1 - offset if line_count % 2 else offset
                line_count = line_count * self.shape[k] + offset
            yield tuple(index)

    def get_constant_values(self, index: GridIndex) -> ConstantValues:
        return {
            item.constant: item.rows[k] for item, k in zip(self._dimensions, index, strict=True)
        }

    def describe_point(self, index: GridIndex) -> str:
        return ", ".join(
            f"{axis.name}={format_label(axis.labels[k])}"
            for axis, k in zip(self.axes, index, strict=True)
        )


class _SweepTable:
    """The status and the outputs at each point. `output_names` maps keys to names in a result."""

    def __init__(self, grid: _Grid, output_names: Mapping[str, str]) -> None:
        self._grid, self._output_names = grid, output_names
        self._arrays: dict[str, NamedArray] = {}
        self._statuses = np.full(grid.shape, "", object)
        self._probabilities: Array | None = None  # Those of any result, once there is one.
        self._first_error: ValueError | None = None

    def add_outcome(self, index: GridIndex, outcome: Result | ValueError) -> Status:
        """Store the result or the error at the point `index`, and return its status."""
        if isinstance(outcome, ValueError):
            self._first_error = self._first_error or outcome
            is_empty = isinstance(outcome, EmptyBoundsError)
            status = Status.infeasible if is_empty else Status.numerical_error
        else:
            arrays, status = get_named_arrays(outcome), outcome.status
            for key, name in self._output_names.items():
                if key not in self._arrays:
                    self._arrays[key] = self._allocate_array(arrays[name])
                if outcome.success:
                    self._arrays[key].values[index] = arrays[name].values
            self._probabilities = outcome.probabilities
        self._statuses[index] = status
        return status

    def validate_any_result(self) -> None:
        """Raise the first error if no point has a result, as the model itself is then invalid."""
        if self._first_error is not None and self._probabilities is None:
            raise self._first_error

    def build_dataset(self, default_status: Status) -> xarray.Dataset:
        """Return the dataset, with `default_status` at the points that were not reached."""
        axes = self._grid.axes
        statuses = np.where(self._statuses == "", default_status, self._statuses).astype(str)
        dataset = build_dataset(self._arrays, axes)
        if "scenario" in dataset.dims:
            dataset.coords[PROBABILITY_NAME] = ("scenario", self._probabilities)
        return dataset.assign({STATUS_NAME: ([axis.name for axis in axes], statuses)})

    def _allocate_array(self, array: NamedArray) -> NamedArray:
        shape = (*self._grid.shape, *array.values.shape)
        label = array.label._replace(shape=shape, axes=(*self._grid.axes, *array.axes))
        return NamedArray(label, array.stage, np.full(shape, np.nan), None)


class _PointSolver:
    """Solves at consecutive points, each from a prediction by the earlier solutions."""

    def __init__(
        self,
        cache: ProblemCache,
        fixed_values: FixedValues,
        settings: SolveSettings,
        deadline: float,
    ) -> None:
        self._cache, self._fixed_values = cache, fixed_values
        self._settings, self._deadline = settings, deadline
        self._path = SolutionPath()
        self._starts_cold = "start" in settings and settings["start"] is None

    def solve_point(self, constant_values: ConstantValues) -> Result | ValueError:
        """Return the result, or the error that the model raises for `constant_values`."""
        comm = self._settings.get("comm")
        problem = _try_build_problem(self._cache, constant_values, self._fixed_values, comm)
        if isinstance(problem, ValueError):
            return problem
        coordinates = np.concatenate(list(constant_values.values()))
        overrides: SolveSettings = {"time_limit": max(self._deadline - perf_counter(), 0.0)}
        if (start := self._path.predict_solution(coordinates)) is not None:
            overrides["start"] = start
        try:
            result = solve(problem, **self._settings | overrides)
        except NonconvexTermError as error:
            return error
        if result.success and not self._starts_cold:
            self._path.add_solution(coordinates, result)
        return result


def run_sweep(
    model_data: ModelData,
    cache: ProblemCache,
    grid_values: Mapping[str, Any],
    outputs: str | Iterable[str] | None,
    fixed_values: FixedValues,
    settings: SolveSettings,
) -> xarray.Dataset:
    """Implement `Model.sweep`."""
    start_time = perf_counter()
    import_optional("xarray", "xarray", "sweep")
    if dict(settings).get("checkpoint") is not None:
        raise ValueError("sweep takes no checkpoint, because each point is another problem")
    deadline = start_time + validate_time_limit(settings.get("time_limit"))
    grid = _Grid(model_data, grid_values)
    table = _SweepTable(grid, _parse_outputs(model_data, outputs, grid))
    is_root = create_process_group(settings.get("comm")).rank == 0
    solver, status_line = _PointSolver(cache, fixed_values, settings, deadline), StatusLine()
    try:
        for count, index in enumerate(grid.iter_indices(), 1):
            progress = f"point {count} of {math.prod(grid.shape)}"
            if is_root and settings.get("verbose"):
                print(f"sweep: {progress}, {grid.describe_point(index)}", flush=True)
            elif is_root:
                status_line.show_text(f"sweep {progress}", perf_counter() - start_time)
            outcome = solver.solve_point(grid.get_constant_values(index))
            if table.add_outcome(index, outcome) == Status.time_limit:
                break
    except KeyboardInterrupt as interrupt:
        interrupt.result = table.build_dataset(Status.stopped)  # type: ignore[attr-defined]
        raise
    finally:
        status_line.erase_text()
    table.validate_any_result()
    return table.build_dataset(Status.time_limit)


def _try_build_problem(
    cache: ProblemCache,
    constant_values: ConstantValues,
    fixed_values: FixedValues,
    comm: Communicator | None,
) -> ModelProblem | ValueError:
    """Return the problem, or on all ranks the first error that its data causes on any."""
    process_group = create_process_group(comm)
    with process_group.propagate_exceptions():
        outcome: ModelProblem | ValueError
        try:
            outcome = cache.build_problem(constant_values, fixed_values)
        except ValueError as error:
            outcome = error
        errors = process_group.allgather(outcome if isinstance(outcome, ValueError) else None)
    return next((error for error in errors if error is not None), outcome)


def _parse_dimension(model_data: ModelData, name: str, values: Any) -> _GridDimension:
    constant, argument_name = get_constant(model_data, name, "grid"), f"grid[{name!r}]"
    is_iterable = isinstance(values, Iterable) and getattr(values, "ndim", 1) > 0
    if isinstance(values, str) or not is_iterable:
        raise ValueError(f"{argument_name} must be a sequence of values, got {values!r}")
    labels: Any = None
    if isinstance(values, Mapping):
        labels, values = list(values), values.values()
    elif constant.shape and is_optional_instance(values, "pandas", "DataFrame"):
        labels, values = values.index, (row for _, row in values.iterrows())
    elif constant.shape and is_optional_instance(values, "xarray", "DataArray"):
        labels = values[values.dims[0]]
    elif is_labeled(values):
        values = values.to_numpy()
    values = list(values)
    if not values:
        raise ValueError(f"{argument_name} has no values")
    rows = np.array(
        [
            parse_constant_value(constant, value, f"value {k} of {argument_name}")
            for k, value in enumerate(values)
        ]
    )
    if labels is None:
        labels = range(len(rows)) if constant.shape else np.array(values)
    return _GridDimension(constant, build_axis(name, normalize_labels(labels), argument_name), rows)


def _parse_outputs(
    model_data: ModelData, outputs: str | Iterable[str] | None, grid: _Grid
) -> dict[str, str]:
    """Return the full name of each output, by its key in the dataset."""
    declarations: Sequence[Declaration] = [
        *model_data.variables,
        *model_data.constraints,
        *model_data.named_expressions,
    ]
    selected = {}
    if outputs is None:
        selected = {item.name: item for item in declarations if item.kind != "auxiliary"}
    for name in () if outputs is None else [outputs] if isinstance(outputs, str) else outputs:
        matches = find_declarations_by_name(declarations, name, "outputs", "output")
        selected |= {name if len(matches) == 1 else item.name: item for item in matches}
    used_names = {"scenario", *(axis.name for item in selected.values() for axis in item.axes)}
    for name in (STATUS_NAME, PROBABILITY_NAME, *(axis.name for axis in grid.axes)):
        if name in used_names or name in selected:
            raise ValueError(
                f"the dataset would have two items named {name!r}; rename one of them in the "
                "model, or omit it from outputs"
            )
        used_names.add(name)
    return {key: item.name for key, item in selected.items()}
