"""Evaluates nodes of a `SymbolicModel`, and their Jacobians."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvi._expression.function import Function
from bvi._expression.graph import Degree, concatenate_indices
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._model.parametric.symbolic_model import SymbolicModel
from bvi._utils.arrays import Array

# The stand-in for an infinite derivative. Its square is still finite.
MAX_DERIVATIVE = 1e100

NO_SYMBOLS = concatenate_indices([])


class SymbolValues(NamedTuple):
    """The values of the symbols of a `SymbolicModel`. Only `u` has more than one row."""

    u: Array
    y: Array
    constants: Array
    auxiliaries: Array = np.zeros((1, 0))  # Those of the symbols that only outputs contain.


class ModelFunction:
    """The expressions `nodes` of `model`. Their value has one row if all scenarios share it."""

    def __init__(
        self, model: SymbolicModel, nodes: Array, auxiliary_symbols: Array = NO_SYMBOLS
    ) -> None:
        self._scenario_data = model.scenario_data
        data_symbols = [
            model.block_symbols,
            model.constant_symbols,
            auxiliary_symbols,
            model.scenario_symbols,
        ]
        self._function = Function(model.graph, nodes, model.link_symbols, data_symbols)

    def __call__(self, values: SymbolValues) -> Array:
        u, y, constants, auxiliaries = values
        return self._function(y, [u, constants, auxiliaries, self._scenario_data])


class _JacobianPart(NamedTuple):
    rows: Array
    cols: Array
    entries: ModelFunction
    is_varying: bool


class ModelJacobian:
    """The Jacobian of `nodes` in `symbols`, as a sum of matrices of fixed patterns.

    The entries that all scenarios share are separate from the others. So are those that depend on
    neither `varying_symbols` nor `auxiliary_symbols`, which are evaluated only once.
    """

    def __init__(
        self,
        model: SymbolicModel,
        nodes: Array,
        symbols: Array,
        varying_symbols: Array,
        auxiliary_symbols: Array = NO_SYMBOLS,
    ) -> None:
        rows, cols, entries = model.graph.build_jacobian(nodes, symbols)
        is_varying, is_per_scenario = (
            model.graph.compute_degrees(entries, np.concatenate(groups)) > Degree.CONSTANT
            for groups in (
                (varying_symbols, auxiliary_symbols),
                (model.block_symbols, model.scenario_symbols),
            )
        )
        self._shape = (len(nodes), len(symbols))
        keys = 2 * is_varying + is_per_scenario
        self._parts = [
            _JacobianPart(
                rows[mask],
                cols[mask],
                ModelFunction(model, entries[mask], auxiliary_symbols),
                bool(is_varying[mask].any()),
            )
            for mask in [keys == key for key in np.unique(keys)] or [is_varying]
        ]
        self._matrices: list[ScenarioMatrix] = []

    def __call__(self, values: SymbolValues) -> list[ScenarioMatrix]:
        self._matrices = [
            ScenarioMatrix(part.rows, part.cols, part.entries(values), self._shape)
            if part.is_varying or not self._matrices
            else self._matrices[index]
            for index, part in enumerate(self._parts)
        ]
        return self._matrices


def replace_nonfinite_entries(matrices: Sequence[ScenarioMatrix]) -> list[ScenarioMatrix]:
    """Replace NaN by zero and infinity by `MAX_DERIVATIVE`, so that a product with zero is zero.

    Both occur at a bound, as in the derivative of sqrt(x) in x, or of x^p in p.
    """
    return [
        matrix
        if np.isfinite(matrix.values).all()
        else replace(
            matrix, values=np.nan_to_num(matrix.values, True, 0, MAX_DERIVATIVE, -MAX_DERIVATIVE)
        )
        for matrix in matrices
    ]
