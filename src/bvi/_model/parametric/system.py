"""The conditions of a model as a function F(x, p), within the bounds lower(p) and upper(p).

x is the flat vector of all unknowns, and p has the entries of some constants.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvi._expression.graph import Degree, concatenate_indices
from bvi._ipm.block_arrow_solver import compute_scaling
from bvi._ipm.block_mcp import BlockMCP, MatrixTerm, Scaling
from bvi._ipm.linear_system import FlatLayout, multiply_sum
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds, clip_to_interior, normalize_infinite_bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._model.compiler.cache import ModelProblem
from bvi._model.compiler.tree_problem import TreeModelProblem
from bvi._model.model_data import Parameter
from bvi._model.parametric.functions import (
    ModelFunction,
    ModelJacobian,
    SymbolValues,
    replace_nonfinite_entries,
)
from bvi._model.parametric.kinks import has_jumps, smooth_kinks
from bvi._model.parametric.symbolic_model import BlockNodes, SymbolicModel
from bvi._model.parametric.tree_model import SymbolicTreeModel
from bvi._model.parametric.two_stage_model import SymbolicTwoStageModel
from bvi._problems.point import Point
from bvi._problems.risk.measures import RiskMeasure
from bvi._utils.arrays import Array, compute_max_abs

# Dividing a multiplier by a smaller risk density would amplify its round-off into an error.
MIN_DENSITY = 1e-6
# A Jacobian is evaluated at least this far from a bound, which leaves a solution a solution.
BOUND_MARGIN = 1e-12
# The scaling is computed this fraction of each variable's mean magnitude inside the bounds,
SCALING_MARGIN = 0.1
# or of 1 if that magnitude is below this, and so may be the error of the solution.
MIN_MAGNITUDE = 1e-5


class ParameterJacobian(NamedTuple):
    """The derivative of a flat vector with respect to p."""

    layout: FlatLayout
    scenario_matrices: list[ScenarioMatrix]
    link_matrices: list[ScenarioMatrix]

    def multiply(self, direction: Array) -> Array:
        """Return the change of the vector for a change `direction` of p."""
        return self.layout.assemble_rows(
            multiply_sum(self.scenario_matrices, direction),
            multiply_sum(self.link_matrices, direction)[0],
        )

    def multiply_transpose(self, x: Array) -> Array:
        """Return the gradient in p of the probability-weighted inner product with `x`."""
        scenario_products, link_product = (
            multiply_sum([matrix.T for matrix in matrices], factor)
            for matrices, factor in (
                (self.scenario_matrices, self.layout.repeat_links(x)),
                (self.link_matrices, self.layout.split_vector(x)[1]),
            )
        )
        return self.layout.compute_expectation(scenario_products) + link_product[0]


class ParameterDerivatives(NamedTuple):
    """The derivatives with respect to p. `bounds` is None if they do not depend on it."""

    conditions: ParameterJacobian
    bounds: tuple[ParameterJacobian, ParameterJacobian] | None

    def multiply(self, direction: Array) -> tuple[Array, Bounds | None]:
        """Return the changes of the conditions and of the bounds, for a change `direction` of p."""
        bound_change = self.bounds and Bounds(*(bound.multiply(direction) for bound in self.bounds))
        return self.conditions.multiply(direction), bound_change

    def compute_rate(self, direction: Array, variable_scale: Array, row_scale: Array) -> np.float64:
        """Return the largest scaled entry of those changes."""
        row_change, bound_change = self.multiply(direction)
        changes = [row_change / row_scale, *(part / variable_scale for part in bound_change or ())]
        return np.max(list(map(compute_max_abs, changes)))


class ParametricSystem:
    """The conditions of `model`, with the entries of `constants` as the parameter vector p.

    Attributes
    ----------
    model : SymbolicModel
    layout : FlatLayout
    unknown_symbols, parameter_symbols : array
        The symbols of (u, y), and those of p.
    bound_degree : Degree
        How the bounds depend on p.
    is_affine : bool
        Whether F is affine in x.
    """

    def __init__(self, model: SymbolicModel, constants: Sequence[Parameter]) -> None:
        self.model, self.layout = model, model.layout
        self._parameter_indices = concatenate_indices(map(model.constant_indices.get, constants))
        self.parameter_symbols = model.constant_symbols[self._parameter_indices]
        self.unknown_symbols = np.r_[model.block_symbols, model.link_symbols]
        self._conditions, self._lower, self._upper = (
            [ModelFunction(model, nodes) for nodes in vector]
            for vector in (model.conditions, model.lower, model.upper)
        )
        bound_nodes = concatenate_indices([*model.lower, *model.upper])
        self._nodes = concatenate_indices([*model.conditions, bound_nodes])
        self.bound_degree = model.graph.compute_max_degree(bound_nodes, self.parameter_symbols)
        degree = model.graph.compute_max_degree(
            concatenate_indices(model.conditions), self.unknown_symbols
        )
        self.is_affine = degree <= Degree.AFFINE
        self._scenario_jacobian = self._build_jacobian(
            model.conditions.scenario_nodes, self.unknown_symbols
        )
        self._link_jacobian = self._build_jacobian(model.conditions.link_nodes, model.link_symbols)

    def bind_symbols(self, x: Array, p: Array) -> SymbolValues:
        constants = self._insert_parameters(p)
        return SymbolValues(*self.layout.split_vector(x), constants[None])

    def evaluate_conditions(self, x: Array, p: Array) -> Array:
        return self._evaluate_vector(self._conditions, self.bind_symbols(x, p))

    def evaluate_bounds(self, p: Array) -> Bounds:
        """Return the bounds, as flat vectors."""
        values = self.bind_symbols(np.zeros(self.layout.size), p)
        lower, upper = (
            normalize_infinite_bounds(self._evaluate_vector(functions, values))
            for functions in (self._lower, self._upper)
        )
        return Bounds(lower, upper).remove_roundoff()

    def evaluate_jacobian(self, x: Array, p: Array) -> BlockMCP:
        """Return the Jacobian in x, as a system without offsets and bounds."""
        values, layout = self.bind_symbols(x, p), self.layout
        link_shape = (layout.link_count, layout.link_count)
        link_matrix = ScenarioMatrix.from_sum(self._link_jacobian(values), link_shape)
        return BlockMCP(
            terms=tuple(map(MatrixTerm, self._scenario_jacobian(values))),
            offsets=(),
            bound_segments=(Bounds.create_unbounded(layout.block_size),),
            weights=layout.weights,
            linking_map=SemilinearMap(link_matrix, np.zeros((1, layout.link_count))),
            linking_bounds=Bounds.create_unbounded(layout.link_count),
        )

    def linearize(self, x: Array, p: Array) -> BlockMCP:
        """Return the first-order model in x, with its bounds."""
        x = self.move_inside_bounds(x, p)
        jacobian, layout = self.evaluate_jacobian(x, p), self.layout
        offset = self.evaluate_conditions(x, p) - layout.multiply_matrix(jacobian, x)
        return layout.replace_bounds(
            layout.replace_offset(jacobian, offset), self.evaluate_bounds(p)
        )

    def compute_scaling(self, x: Array, p: Array) -> Scaling:
        """Equilibrate the conditions near the solution `x`.

        They are linearized well inside the bounds, because the Jacobian may be almost infinite at
        one, as that of a vanishing norm is.
        """
        u, y = self.layout.split_vector(np.abs(x))
        magnitudes = self.layout.join_vector(u.mean(axis=0), y)
        margins = SCALING_MARGIN * np.where(magnitudes > MIN_MAGNITUDE, magnitudes, 1.0)
        model = self.linearize(clip_to_interior(*self.evaluate_bounds(p), x, margins), p)
        is_finite = np.isfinite(self.layout.evaluate_operator(model, x)).all()
        return compute_scaling(model if is_finite else self.linearize(x, p))

    def move_inside_bounds(self, x: Array, p: Array) -> Array:
        """Return a point next to `x` at which a Jacobian such as that of sqrt(x) is finite."""
        return clip_to_interior(*self.evaluate_bounds(p), x, BOUND_MARGIN)

    def differentiate_in_parameters(self, x: Array, p: Array) -> ParameterDerivatives:
        values = self.bind_symbols(x, p)
        conditions, *bounds = (
            ParameterJacobian(
                self.layout, *(replace_nonfinite_entries(jacobian(values)) for jacobian in pair)
            )
            for pair in self._parameter_jacobians
        )
        return ParameterDerivatives(conditions, (bounds[0], bounds[1]) if bounds else None)

    @cached_property
    def is_smooth_in_parameters(self) -> bool:
        """Whether the conditions and bounds have no kink in p, such as that of ``fmax(p, 0)``."""
        return not len(self.model.graph.find_nonsmooth_nodes(self._nodes, self.parameter_symbols))

    @property
    def has_jumps(self) -> bool:
        """Whether the conditions or bounds contain a step function of p."""
        return has_jumps(self.model.graph, self._nodes, self.parameter_symbols)

    def reduce_solution(self, problem: ModelProblem, point: Point, p: Array) -> Array:
        """Return x for a solution of the `problem` at `p`.

        A multiplier whose density is zero cannot be recovered, and becomes zero.
        """
        u, y = self.model.extend_solution(problem, point)
        densities = self.model.compute_densities(u, self._insert_parameters(p))
        u = np.divide(u, densities, out=np.zeros_like(u), where=densities >= MIN_DENSITY)
        return self.layout.join_vector(u, y)

    def restore_point(self, x: Array, p: Array) -> Point:
        """Return the point of the standard form that `x` represents."""
        u, y, (constants,), _ = self.bind_symbols(x, p)
        return self.model.extract_point(u * self.model.compute_densities(u, constants), y)

    @cached_property
    def _parameter_jacobians(self) -> list[list[ModelJacobian]]:
        model = self.model
        vectors: list[BlockNodes] = [model.conditions]
        if self.bound_degree > Degree.CONSTANT:
            vectors += [model.lower, model.upper]

        def differentiate(nodes: Array) -> ModelJacobian:
            smoothed = smooth_kinks(
                model.graph, nodes, self.parameter_symbols, has_width_symbols=False
            )
            return self._build_jacobian(smoothed.nodes, self.parameter_symbols)

        return [list(map(differentiate, vector)) for vector in vectors]

    def _insert_parameters(self, p: Array) -> Array:
        constants = self.model.constant_values.copy()
        constants[self._parameter_indices] = p
        return constants

    def _build_jacobian(self, nodes: Array, symbols: Array) -> ModelJacobian:
        varying_symbols = np.r_[self.unknown_symbols, self.parameter_symbols]
        return ModelJacobian(self.model, nodes, symbols, varying_symbols)

    def _evaluate_vector(self, functions: list[ModelFunction], values: SymbolValues) -> Array:
        scenario_rows, link_rows = (function(values) for function in functions)
        return self.layout.assemble_rows(scenario_rows, link_rows[0])


def build_symbolic_model(problem: ModelProblem) -> SymbolicModel:
    """Return the symbolic form of `problem`. Raises ValueError if it has a `RiskMeasure`."""
    model_data = problem.compiled.model_data
    for name, measure in zip(model_data.player_names, model_data.risk_measures, strict=True):
        if isinstance(measure, RiskMeasure):
            raise ValueError(
                "derivatives in a constant need the second derivatives of each risk measure, "
                f"which the RiskMeasure of player {name!r} does not provide"
            )
    if isinstance(problem, TreeModelProblem):
        return SymbolicTreeModel(problem)
    return SymbolicTwoStageModel(problem)
