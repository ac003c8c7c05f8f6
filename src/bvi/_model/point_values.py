"""Evaluates the expressions of a model, as declared, for given values of its variables."""

from collections.abc import Mapping, Sequence

import numpy as np

from bvi._expression.function import Function
from bvi._expression.graph import concatenate_indices
from bvi._model.model_data import ExpectationTerm, ModelData, SymbolDeclaration, Variable
from bvi._problems.tree import TreeLevel, compute_ancestry
from bvi._utils.arrays import Array


class PointValues:
    """The values of all symbols of `model_data`, with a row for each node of their stage.

    `tables` has those of the parameters and of the declared variables. Expectations and the copies
    of `Model.given` are computed from them. A two-stage model has the `levels` of a star.
    """

    def __init__(
        self,
        model_data: ModelData,
        levels: Sequence[TreeLevel],
        tables: Mapping[SymbolDeclaration, Array],
    ) -> None:
        self.model_data = model_data
        self.levels = levels
        self._tables = dict(tables)
        self._ancestry = [compute_ancestry(levels, t) for t in range(1, len(levels) + 1)]

    def evaluate_nodes(self, nodes: Array, stage: int) -> Array:
        """Return the values of `nodes`, with a row for each node of `stage`."""
        ancestors, _ = self._ancestry[stage - 1]
        declarations = self.model_data.find_declarations(nodes)
        columns = [np.zeros((ancestors.shape[1], 0))]
        for declaration, symbols in declarations:
            table = self.get_values(declaration, symbols)
            columns.append(table[ancestors[get_value_stage(declaration) - 1]])
        all_symbols = concatenate_indices(symbols for _, symbols in declarations)
        return Function(self.model_data.graph, nodes, all_symbols)(np.hstack(columns))

    def get_values(self, declaration: SymbolDeclaration, symbols: Array) -> Array:
        """Return the values of `symbols`, which belong to `declaration`."""
        if declaration not in self._tables:
            self._tables[declaration] = self._compute_table(declaration)
        return self._tables[declaration][:, declaration.get_entry_indices(symbols)]

    def _compute_table(self, declaration: SymbolDeclaration) -> Array:
        stage = declaration.stage
        if isinstance(declaration, ExpectationTerm):
            _, probabilities = self._ancestry[stage - 1]
            return probabilities[:1] @ self.evaluate_nodes(declaration.entries, stage)
        # The condition of a copy is the copy minus its original, so it is evaluated at zero.
        assert isinstance(declaration, Variable) and declaration.condition is not None
        node_count = len(self.levels[stage - 1].parents)
        self._tables[declaration] = np.zeros((node_count, len(declaration.symbols)))
        return -self.evaluate_nodes(declaration.condition, stage)


def get_value_stage(declaration: SymbolDeclaration) -> int:
    """Return the stage at which the symbols of `declaration` are known."""
    return 1 if isinstance(declaration, ExpectationTerm) else declaration.stage
