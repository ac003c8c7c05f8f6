"""Differentiates the solution of a model with respect to one of its constants."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
lazy import xarray

from bvi._ipm.block_arrow_solver import SolverResources, SymbolicCache
from bvi._model.compiler.cache import ProblemCache
from bvi._model.compiler.result_labels import CONSTANTS_PART, concatenate_constant_values
from bvi._model.model_data import Parameter
from bvi._model.parametric.solution_derivatives import SolutionDifferentiator
from bvi._model.parametric.symbolic_model import SymbolicModel
from bvi._model.parametric.system import build_symbolic_model
from bvi._problems.point import Point
from bvi._problems.termination import check_convergence
from bvi._solve.export import build_dataset
from bvi._solve.named_arrays import NamedArray, get_label_axes, get_named_value
from bvi._solve.result import Result
from bvi._solve.warm_start import parse_start
from bvi._utils.arrays import Array
from bvi._utils.resource_limits import SOLVE_THREAD_COUNT, resolve_thread_count

# A result is stale if its residual on the current model exceeds the reported one times this factor,
STALE_RESIDUAL_FACTOR = 100
# plus this margin, which covers a reported residual near zero.
STALE_RESIDUAL_MARGIN = 1e-5

MAX_REPR_NAME_COUNT = 8  # Keeps the repr on one line.


class PlayerSensitivity(NamedTuple):
    """A player's name, and the derivatives of the `PlayerResult` attributes of the same names."""

    name: str
    expected_cost: float | Array
    risk: float | Array
    first_stage_cost: float | Array
    whole_cost: float | Array


class Sensitivity:
    """The derivatives of a solution with respect to a constant, from `Model.sensitivity`.

    ``sensitivity[name]`` is the derivative of ``result[name]``, for a variable, a price or a named
    expression. Its shape is that of ``result[name]``, followed by that of the constant.

    The derivatives are those for an increase of the constant, or for a decrease if an increase
    would make the model invalid. An entry is NaN where the value jumps. Where the solution is not
    unique, they are those of one path of solutions through the result.

    Parameters
    ----------
    arrays, players, objective, one_sided
        Internal. Instances come from `Model.sensitivity`, and are not constructed directly.

    Attributes
    ----------
    players : tuple
        For each player, its ``name`` and the derivatives ``expected_cost``, ``risk``,
        ``first_stage_cost`` and ``whole_cost``. A profit is a negative cost.
    objective : float, ndarray or None
        The derivative of the objective, if the model has one.
    one_sided : bool or ndarray of bool
        For each entry of the constant, whether the solution has a kink or a jump there, so that a
        change in the other direction may have other derivatives.

    Examples
    --------
    A monopolist sells half a unit less for each unit of tax.

    >>> import bvi
    >>> model = bvi.Model()
    >>> tax = model.constant("tax", 10.0)
    >>> firm = model.player("firm")
    >>> sales = firm.variable("sales", lower=0)
    >>> firm.maximize(second=(100 - sales - tax) * sales)
    >>> sensitivity = model.sensitivity(model.solve(), "tax")
    >>> sensitivity["firm.sales"].round(3)
    array([-0.5])
    """

    def __init__(
        self,
        arrays: dict[str, NamedArray],
        players: tuple[PlayerSensitivity, ...] = (),
        objective: float | Array | None = None,
        one_sided: bool | Array = False,
    ) -> None:
        self._arrays = arrays
        self.players = players
        self.objective = objective
        self.one_sided = one_sided

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the variables, prices and expressions that have derivatives."""
        return tuple(self._arrays)

    def __getitem__(self, name: str) -> Array:
        return get_named_value(self._arrays, name)

    def to_xarray(self) -> xarray.Dataset:
        """Return all derivatives by name, with labeled axes. This needs the extra ``xarray``.

        Returns
        -------
        xarray.Dataset
            The layout is that of `Result.to_xarray`. The axes of the constant come last, and their
            names begin with the name of the constant.
        """
        return build_dataset(self._arrays)

    def __repr__(self) -> str:
        ellipsis = ", ..." if len(self.names) > MAX_REPR_NAME_COUNT else ""
        return f"<Sensitivity of {', '.join(self.names[:MAX_REPR_NAME_COUNT])}{ellipsis}>"


def compute_sensitivity(cache: ProblemCache, constant: Parameter, result: Result) -> Sensitivity:
    """Differentiate `result`, which must solve the model of `cache` with its current data."""
    if not isinstance(result, Result):
        raise ValueError(f"result must be a bvi.Result, got {type(result).__name__}")
    if not result.success:
        raise ValueError(f"result must have the status 'solved', got '{result.status}'")
    with np.errstate(all="ignore"), SOLVE_THREAD_COUNT.set(resolve_thread_count(result.threads)):
        problem = cache.get_or_build_problem()
        model = build_symbolic_model(problem)
        point = parse_start(result, problem, model.form)
        assert point is not None
        if _is_stale(result, model, point):
            raise ValueError(
                "result does not solve the model with its current data; solve it again"
            )
        resources = SolverResources(
            SOLVE_THREAD_COUNT.get(), symbolic_cache=SymbolicCache(result.internals.symbolic_cache)
        )
        differentiator = SolutionDifferentiator(cache, model, constant, point, resources)
        derivatives = np.empty((constant.values.size, differentiator.output_count))
        one_sided = np.empty(len(derivatives), bool)
        for index in range(len(derivatives)):
            derivatives[index], one_sided[index] = differentiator.differentiate_entry(index)

    def select_outputs(indices: Array) -> Array:
        return np.asarray(derivatives.T[indices]).reshape((*indices.shape, *constant.shape))

    arrays = {
        name: _append_constant_axes(array._replace(values=select_outputs(array.values)), constant)
        for name, array in differentiator.named_indices.items()
    }
    costs = select_outputs(differentiator.cost_indices)
    players = tuple(
        PlayerSensitivity(player.name, expected_cost, risk, first_cost, first_cost + risk)
        for player, (expected_cost, risk, first_cost) in zip(result.players, costs, strict=False)
    )
    sign = model.model_data.single_objective_sign
    return Sensitivity(
        arrays,
        players,
        None if sign is None or not players else sign * players[0].whole_cost,
        one_sided.reshape(constant.shape) if constant.shape else bool(one_sided[0]),
    )


def _is_stale(result: Result, model: SymbolicModel, point: Point) -> bool:
    """Return whether the constants or other data of `model` have changed since the solve."""
    constants = concatenate_constant_values(model.model_data)
    solved_values = result.internals.derived_values or {}
    if not np.array_equal(solved_values.get(CONSTANTS_PART, constants), constants):
        return True
    max_residual = STALE_RESIDUAL_FACTOR * result.residual + STALE_RESIDUAL_MARGIN
    return check_convergence(model.form, point, 0.0).residual > max_residual


def _append_constant_axes(array: NamedArray, constant: Parameter) -> NamedArray:
    """Label the last dimensions of `array`, which are those of `constant`."""
    if not constant.shape:
        return array
    constant_axes = tuple(
        replace(axis, name=f"{constant.name}_{axis.name}") for axis in constant.axes
    ) or get_label_axes(constant.build_label("z", 0))
    label = array.label._replace(
        shape=array.label.shape + constant.shape,
        axes=(*get_label_axes(array.label), *constant_axes),
    )
    return array._replace(label=label)
