"""Numerical evaluation of graph expressions and their Jacobians, for many scenarios at once."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvi._expression.graph import Graph
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._native import core
from bvi._utils.arrays import Array
from bvi._utils.resource_limits import SOLVE_THREAD_COUNT


class SymbolicJacobian(NamedTuple):
    """The sparsity pattern of a Jacobian, and the function that evaluates its entries."""

    rows: Array
    cols: Array
    entries: Function


class Function:
    """The expressions `nodes`, as a function of the symbols `variables` and `data`.

    Each argument has one row for each scenario or one row that all share, and so has the value.
    The compiled program and the derivatives are built on first use.
    """

    def __init__(
        self, graph: Graph, nodes: Array, variables: Array, data: Sequence[Array] = ()
    ) -> None:
        self._graph = graph
        self.nodes = nodes
        self._variables = variables
        self._data = data
        self.shape = (len(nodes), len(variables))

    def __getstate__(self) -> dict[str, object]:
        # The native program cannot be pickled, and is compiled again on first use.
        return {name: value for name, value in vars(self).items() if name != "_program"}

    @cached_property
    def _program(self) -> core.Program:
        return core.Program(self._graph.native, self.nodes, [self._variables, *self._data])

    @cached_property
    def symbolic_jacobian(self) -> SymbolicJacobian:
        """The Jacobian with respect to the variables."""
        rows, cols, entries = self._graph.build_jacobian(self.nodes, self._variables)
        return SymbolicJacobian(
            rows, cols, Function(self._graph, entries, self._variables, self._data)
        )

    @cached_property
    def summands(self) -> tuple[Array, Function]:
        """The output to which each additive term belongs, and the function of those terms."""
        rows, terms = self._graph.split_summands(self.nodes)
        return rows, Function(self._graph, terms, self._variables, self._data)

    @cached_property
    def degrees(self) -> Array:
        """The `Degree` of each output in the variables."""
        return self._graph.compute_degrees(self.nodes, self._variables)

    def __call__(self, x: Array | None, data: Sequence[Array] = ()) -> Array:
        """Evaluate the expressions at `x`, or at zero if `x` is None."""
        x = np.zeros((1, self.shape[1])) if x is None else np.atleast_2d(x)
        # Data that the program does not read has no effect on the number of rows of the value.
        data_row_counts = [
            (len(values),)
            for index, values in enumerate(data, 1)
            if self._program.reads_input(index)
        ]
        (scenario_count,) = np.broadcast_shapes((len(x),), *data_row_counts)
        values = self._program.evaluate(
            [x, *data], scenario_count, SOLVE_THREAD_COUNT.get(), self._call_external
        )
        return np.add(values, 0.0, out=values)  # Adding 0.0 converts -0.0 to 0.0.

    def evaluate_jacobian(self, x: Array | None, data: Sequence[Array] = ()) -> ScenarioMatrix:
        """Evaluate the Jacobian at `x`, or at zero if `x` is None."""
        rows, cols, entries = self.symbolic_jacobian
        return ScenarioMatrix(rows, cols, entries(x, data), self.shape)

    def build_native_term(
        self, data: Sequence[Array], bounds: Bounds, first_index: int = 0
    ) -> core.NativeTerm:
        """Return this function of x, projected onto `bounds`, as a term of cpp/terms.

        Its variables and outputs are those of a problem from `first_index` on.
        """
        rows, cols, entries = self.symbolic_jacobian
        programs = (self._program, entries._program)
        return core.create_program_term(
            *programs, rows, cols, *bounds, data, self._call_external, first_index
        )

    def _call_external(self, index: int, arguments: list[float]) -> float:
        return self._graph.external_functions[index](arguments)
