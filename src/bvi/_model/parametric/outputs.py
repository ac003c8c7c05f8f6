"""Evaluates and differentiates outputs of a `ParametricSystem`, which may contain expectations."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from bvi._expression.graph import concatenate_indices
from bvi._ipm.linear_system import FlatLayout, multiply_sum
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._model.parametric.functions import (
    ModelFunction,
    ModelJacobian,
    SymbolValues,
    replace_nonfinite_entries,
)
from bvi._model.parametric.kinks import MIN_KINK_WIDTH, has_jumps, smooth_kinks
from bvi._model.parametric.system import ParametricSystem
from bvi._utils.arrays import Array, hstack_broadcast


class OutputJacobian(NamedTuple):
    """The derivative of the output vector. The columns of its matrices are (u, y, p, means)."""

    layout: FlatLayout
    mean_count: int
    # For each expectation in order: its columns, and the Jacobian of its integrands.
    integrands: list[tuple[Array, list[ScenarioMatrix]]]
    first_stage_matrices: list[ScenarioMatrix]
    scenario_matrices: list[ScenarioMatrix]

    def multiply(self, x_change: Array, p_change: Array) -> Array:
        """Return the change of the output vector."""
        u, y = self.layout.split_vector(x_change)
        change = hstack_broadcast(u, np.concatenate([y, p_change, np.zeros(self.mean_count)])[None])
        for columns, matrices in self.integrands:
            change[:, columns] = self.layout.compute_expectation(multiply_sum(matrices, change))
        first_stage_change = multiply_sum(self.first_stage_matrices, change[:1])
        scenario_change = multiply_sum(self.scenario_matrices, change)
        return np.concatenate([first_stage_change[0], scenario_change.ravel()])

    def compute_gradient(self, index: int) -> tuple[Array, Array]:
        """Return the gradients in x and in p of the first-stage output `index`.

        That in x refers to the probability-weighted inner product.
        """
        layout = self.layout
        seed = np.eye(1, self.first_stage_matrices[0].shape[0], index)
        gradient = multiply_sum([matrix.T for matrix in self.first_stage_matrices], seed)
        for columns, matrices in reversed(self.integrands):
            seed = layout.compute_expectation(gradient[:, columns])
            gradient = gradient + multiply_sum([matrix.T for matrix in matrices], seed)
        unknown_count = layout.block_size + layout.link_count
        p_gradient = gradient[:, unknown_count : gradient.shape[1] - self.mean_count]
        return (
            layout.assemble_rows(gradient[:, :unknown_count], 0.0),
            layout.compute_expectation(p_gradient),
        )


class OutputFunction:
    """The arrays of nodes `outputs`, as one flat vector that is a function of x and p.

    An array whose value varies by scenario has the scenarios as its first axis. The argument
    `kink_widths` of the methods smooths each kink, as `smooth_kinks` describes.

    Attributes
    ----------
    indices : list of arrays
        For each of `outputs`, the index of each entry in the vector.
    has_scenario_values : bool
        Whether any value varies by scenario.
    is_smooth : bool
        Whether the outputs have no kink, such as that of ``fmax``.
    """

    def __init__(self, system: ParametricSystem, outputs: Sequence[Array]) -> None:
        self._system, model = system, system.model
        outputs = list(map(np.asarray, outputs))
        graph, scenario_count = model.graph, len(system.layout.weights)
        scenario_symbols = np.r_[model.block_symbols, model.scenario_symbols]
        is_per_scenario = [
            scenario_count > 1 and bool(graph.compute_max_degree(nodes[:1], scenario_symbols))
            for nodes in map(np.atleast_1d, outputs)
        ]
        self.has_scenario_values = any(is_per_scenario)
        # The vector has the first-stage values, and then those of each scenario in turn.
        node_lists: tuple[list[Array], list[Array]] = [], []
        for nodes, has_scenario_axis in zip(outputs, is_per_scenario, strict=True):
            node_lists[has_scenario_axis].append(nodes[0] if has_scenario_axis else nodes)
        groups = list(map(concatenate_indices, node_lists))
        self.indices: list[Array] = []
        starts = [0, len(groups[0])]
        for nodes, has_scenario_axis in zip(outputs, is_per_scenario, strict=True):
            row_starts = len(groups[1]) * np.arange(scenario_count if has_scenario_axis else 1)
            columns = starts[has_scenario_axis] + np.arange(nodes.size // len(row_starts))
            self.indices.append(np.add.outer(row_starts, columns).reshape(nodes.shape))
            starts[has_scenario_axis] += len(columns)

        self._mean_indices, integrands = self._find_expectations(concatenate_indices(groups))
        self._compile_functions([*integrands, *groups])

    @property
    def has_jumps(self) -> bool:
        """Whether an output contains a step function, such as an indicator."""
        return has_jumps(self._system.model.graph, self._nodes, self._symbols)

    def evaluate(self, x: Array, p: Array, kink_widths: Array | float = MIN_KINK_WIDTH) -> Array:
        values = self._bind_symbols(x, p, kink_widths)
        return np.concatenate([function(values).ravel() for function in self._functions[-2:]])

    def evaluate_kink_arguments(self, x: Array, p: Array) -> Array:
        """Return for each kink the values, by scenario, that are zero at it."""
        return self._kink_arguments(self._bind_symbols(x, p, MIN_KINK_WIDTH))

    def evaluate_jacobian(
        self, x: Array, p: Array, kink_widths: Array | float = MIN_KINK_WIDTH
    ) -> OutputJacobian:
        values = self._bind_symbols(x, p, kink_widths)
        *integrands, first_stage_matrices, scenario_matrices = (
            replace_nonfinite_entries(jacobian(values)) for jacobian in self._jacobians
        )
        first_column = len(self._symbols) - self._mean_count
        columns = (first_column + indices for indices in self._mean_indices)
        return OutputJacobian(
            self._system.layout,
            self._mean_count,
            list(zip(columns, integrands, strict=True)),
            first_stage_matrices,
            scenario_matrices,
        )

    def _find_expectations(self, nodes: Array) -> tuple[list[Array], list[Array]]:
        """Return the indices among all means, and the integrands, of those that `nodes` need."""
        model = self._system.model
        ends = accumulate(len(term.symbols) for term in model.expectations)
        used_symbols = model.graph.find_symbols(nodes)
        mean_indices: list[Array] = []
        integrands: list[Array] = []
        for term, end in reversed(list(zip(model.expectations, ends, strict=True))):
            if (is_used := np.isin(term.symbols, used_symbols)).any():
                mean_indices.insert(0, end - len(term.symbols) + np.flatnonzero(is_used))
                integrands.insert(0, term.integrands[is_used])
                used_symbols = np.r_[used_symbols, model.graph.find_symbols(integrands[0])]
        return mean_indices, integrands

    def _compile_functions(self, node_groups: list[Array]) -> None:
        system, model = self._system, self._system.model
        mean_symbols = concatenate_indices(term.symbols for term in model.expectations)
        self._mean_count = len(mean_symbols)
        self._symbols = np.r_[system.unknown_symbols, system.parameter_symbols, mean_symbols]
        self._nodes = concatenate_indices(node_groups)
        self.is_smooth = not len(model.graph.find_nonsmooth_nodes(self._nodes, self._symbols))
        smoothed = smooth_kinks(model.graph, self._nodes, self._symbols, has_width_symbols=True)
        auxiliary_symbols = np.r_[mean_symbols, smoothed.widths]
        self._auxiliary_count = len(auxiliary_symbols)
        node_groups = np.split(smoothed.nodes, np.cumsum(list(map(len, node_groups[:-1]))))
        self._functions = [ModelFunction(model, nodes, auxiliary_symbols) for nodes in node_groups]
        self._jacobians = [
            ModelJacobian(model, nodes, self._symbols, self._symbols, auxiliary_symbols)
            for nodes in node_groups
        ]
        self._kink_arguments = ModelFunction(model, smoothed.arguments, auxiliary_symbols)

    def _bind_symbols(self, x: Array, p: Array, kink_widths: Array | float) -> SymbolValues:
        auxiliaries = np.zeros((1, self._auxiliary_count))
        auxiliaries[0, self._mean_count :] = kink_widths
        values = self._system.bind_symbols(x, p)._replace(auxiliaries=auxiliaries)
        for indices, integrand in zip(self._mean_indices, self._functions, strict=False):
            auxiliaries[0, indices] = self._system.layout.compute_expectation(integrand(values))
        return values
