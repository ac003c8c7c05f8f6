"""The conditions of a compiled model as one symbolic system, in which the constants are symbols.

The unknowns are those of a `BlockMCP`: u in each scenario, and the linking variables y. The system
includes the unknowns of each AVaR, and is density-scaled, as `_reductions/avar_system.py`
describes. It is built in a copy of the model's graph, so that the model does not grow.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvi._expression.function import Function
from bvi._expression.graph import concatenate_indices
from bvi._ipm.block_mcp import BlockVector
from bvi._ipm.linear_system import FlatLayout
from bvi._methods.risk.weight_limit import REDUCED_WEIGHT, find_reduced_measures
from bvi._model.compiler.cache import ModelProblem
from bvi._model.compiler.nested_avar import AVAR_DATA_FIELDS
from bvi._model.compiler.result_labels import CONSTANTS_PART
from bvi._model.expression.expression import Expression
from bvi._model.model_data import Parameter
from bvi._problems.point import Point
from bvi._problems.problem import build_solve_form
from bvi._problems.solution_values import SolutionValues
from bvi._solve.named_arrays import NamedArray, build_named_arrays
from bvi._utils.arrays import Array, hstack_broadcast
from bvi._utils.process_group import SERIAL


class BlockNodes(NamedTuple):
    """A symbolic vector over (u, y)."""

    # The entries of u, and then the terms whose expectation is added to the entries of y.
    scenario_nodes: Array
    link_nodes: Array


class ExpectationNodes(NamedTuple):
    """Symbols for the expectation of `integrands`, which may contain earlier such symbols."""

    symbols: Array
    integrands: Array


class SymbolicModel(ABC):
    """The symbols, conditions and outputs of a model with its data.

    Attributes
    ----------
    form : StandardForm
        That of the problem.
    graph : Graph
    block_symbols, link_symbols : array
        The unknowns u and y.
    scenario_symbols, scenario_data : array
        The data that varies by block, and its table.
    constant_symbols, constant_values : array
        All other data, and its vector of values.
    conditions, lower, upper : BlockNodes
    densities : array
        For each entry of u, the node of the factor that undoes its density scaling.
    expectations : list of ExpectationNodes
        Those that the outputs contain.
    solution_nodes : SolutionValues
        The node of each value of a result. An array that varies by scenario repeats one row.
    has_symbolic_risk_parameters : bool
        Whether a parameter of an AVaR depends on constants.
    player_costs : array
        A row for each player, with the nodes of its expected, risk-adjusted and first-stage cost.
    """

    block_symbols: Array
    link_symbols: Array
    scenario_symbols: Array
    scenario_data: Array
    constant_symbols: Array
    constant_values: Array
    conditions: BlockNodes
    lower: BlockNodes
    upper: BlockNodes
    densities: Array
    solution_nodes: SolutionValues
    player_costs: Array

    def __init__(self, problem: ModelProblem, constant_table: Iterable[Parameter]) -> None:
        self.model_data = model_data = problem.compiled.model_data
        self.has_symbolic_risk_parameters = False
        self._labels = problem.labels
        self.form = build_solve_form(problem, SERIAL)
        self.context = copy.copy(model_data.context)
        self.context.graph = self.graph = copy.copy(model_data.graph)
        self.expectations = [
            ExpectationNodes(term.symbols, term.entries) for term in model_data.expectations
        ]
        # The entries of `constant_values` that each parameter of `constant_table` occupies.
        self.constant_indices: dict[Parameter, Array] = {}
        start = 0
        for parameter in constant_table:
            self.constant_indices[parameter] = start + np.arange(parameter.values.size)
            start += parameter.values.size

    @property
    def layout(self) -> FlatLayout:
        return FlatLayout(self.form.probabilities, len(self.block_symbols), len(self.link_symbols))

    @abstractmethod
    def extend_solution(self, problem: ModelProblem, point: Point) -> BlockVector:
        """Return the unscaled unknowns at a solution of `problem`, whose constants may differ."""

    @abstractmethod
    def extract_point(self, u: Array, y: Array) -> Point:
        """Return the point of the standard form for unknowns without density scaling."""

    def fix_variables(self, names: Collection[str]) -> None:
        """Set both bounds of the variables `names` to their fixed values in the problem."""
        for label in self._labels.items:
            if label.name not in names:
                continue
            entries, is_link = label.entry_slice, label.part == "z"
            if is_link:
                nodes = self.graph.create_constants(self.form.z_bounds.lower[0, entries])
            else:
                values = self.form.x_bounds.lower[:, entries]
                nodes = self.graph.create_symbols(values.shape[1])
                self.scenario_symbols = np.r_[self.scenario_symbols, nodes]
                self.scenario_data = hstack_broadcast(self.scenario_data, values)
            for bound in (self.lower, self.upper):
                (bound.link_nodes if is_link else bound.scenario_nodes)[entries] = nodes

    def build_named_nodes(self, constants: bool = False) -> dict[str, NamedArray]:
        """Return the arrays of a result, or its `constants`, with nodes in place of values."""
        indices = concatenate_indices(
            entries for item, entries in self.constant_indices.items() if item.kind == "constant"
        )
        parts = {CONSTANTS_PART: self.constant_symbols[indices]}
        solution = replace(
            self.solution_nodes, derived_values=parts | (self.solution_nodes.derived_values or {})
        )
        return {
            name: array._replace(values=array.values.astype(np.int32, copy=False))
            for name, array in build_named_arrays(solution, self._labels, constants).items()
        }

    def compute_densities(self, u: Array, constant_values: Array) -> Array:
        """Return the values of `densities`. They are the same for scaled and unscaled `u`."""
        function = Function(self.graph, self.densities, self.block_symbols, [self.constant_symbols])
        return function(u, [constant_values[None]])

    def build_avar_parameters(self, player: int, is_scaled: bool) -> Array:
        """Return the nodes of `AVAR_DATA_FIELDS` for `player`, in the declared symbols.

        A player who is not density-scaled has no determined decisions where its density is zero,
        so a weight of 1 is reduced for it, as in a solve.
        """
        measure, nodes = self.model_data.risk_measures[player], {}
        for field in AVAR_DATA_FIELDS:
            value = getattr(measure, field)
            if isinstance(value, Expression):
                nodes[field] = value.node_array.nodes
                self.has_symbolic_risk_parameters = True
            else:
                nodes[field] = self.graph.create_constants(float(value or 0.0))
        if not is_scaled and player in find_reduced_measures(self.form):
            nodes["weight"] = self.graph.scale(REDUCED_WEIGHT, nodes["weight"])
        return concatenate_indices(nodes.values())
