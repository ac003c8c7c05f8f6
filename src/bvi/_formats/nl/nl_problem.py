"""The base class of the problems that are built from a .nl file."""

from collections.abc import Mapping
from typing import Any

from bvi._expression.graph import ZERO, Graph
from bvi._formats.nl.nl_file import NlFile
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._labels.solution_labels import Label, SolutionLabels
from bvi._linalg.bounds import Bounds
from bvi._problems.flat import FlatProblem
from bvi._problems.operators.symbolic import SymbolicOperator
from bvi._utils.arrays import Array
from bvi._utils.validation import as_scenario_vectors, broadcast_scenario_vectors

# The error for an unknown name lists at most this many of the valid ones.
MAX_LISTED_NAME_COUNT = 30


def add_expressions(
    F: SemilinearMap, graph: Graph, expressions: Array, symbols: Array, bounds: Bounds
) -> SemilinearMap:
    """Return the affine map `F` plus `expressions`, which has a graph node for each row."""
    if (expressions == ZERO).all():
        return F
    addend = SymbolicOperator(graph, expressions, symbols).bind_data((), bounds)
    return SemilinearMap((F.M + addend.M).sum_duplicates(), F.c + addend.c, addend.nonlinear)


class NlProblem(FlatProblem):
    """A problem whose starts and results are in terms of the variables of `nl_file`."""

    def __init__(
        self, nl_file: NlFile, F: SemilinearMap, bounds: Bounds, variable_count: int
    ) -> None:
        self._nl_file = nl_file
        constraint_names = nl_file.row_names[: nl_file.constraint_count]
        labels = [Label(name, "x", index) for index, name in enumerate(nl_file.column_names)]
        labels += [
            Label(name, "mu", index, kind="price") for index, name in enumerate(constraint_names)
        ]
        super().__init__(F, bounds, variable_count, 0, SolutionLabels(tuple(labels)))

    def convert_start(self, start: Any) -> Any:
        # The default is the file's start. An all-zero one means that the file specifies none.
        nl_file = self._nl_file
        if start is None:
            return self._select_form_variables(nl_file.start) if nl_file.start.any() else None
        if isinstance(start, Mapping):
            x = nl_file.start.copy()
            indices = {name: index for index, name in enumerate(nl_file.column_names)}
            for name, value in start.items():
                if name not in indices:
                    raise ValueError(
                        f"start has the key {name!r}, which is not among the variables "
                        f"{nl_file.column_names[:MAX_LISTED_NAME_COUNT]}"
                    )
                x[indices[name]] = value
        else:
            x = as_scenario_vectors(getattr(start, "x", start), "start")
            x = broadcast_scenario_vectors(x, "start", 1, nl_file.variable_count)[0]
        return self._select_form_variables(x)

    def _select_form_variables(self, x: Array) -> Array:
        """Convert values of the file's variables to values of the standard form's variables."""
        return x
