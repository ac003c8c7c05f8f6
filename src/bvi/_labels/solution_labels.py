"""Names for the entries of a solution (x, z and the multipliers), used in results and messages."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bvi._labels.axis import Axis, format_label


class Label(NamedTuple):
    """A named array that is stored in C order from entry `start` of one part of the solution.

    On a scenario tree, the array is stored once for each of the `nodes` of its `stage`.
    """

    name: str
    # "x", "z", "mu", "nu" (the first-stage multipliers), or a key of the result's named values.
    part: str
    start: int
    shape: tuple[int, ...] = ()
    # "variable", "price", "expression", "constant", or "auxiliary" if only messages use the name.
    kind: str = "variable"
    owner: str | None = None
    axes: tuple[Axis, ...] = ()
    stage: int | None = None
    nodes: Axis | None = None

    @property
    def full_shape(self) -> tuple[int, ...]:
        """`shape`, preceded on a scenario tree by the number of nodes."""
        return self.shape if self.nodes is None else (len(self.nodes), *self.shape)

    @property
    def entry_slice(self) -> slice:
        """The entries of `part` that the array occupies."""
        return slice(self.start, self.start + math.prod(self.full_shape))

    def iter_entry_names(self) -> Iterator[str]:
        """Yield the name of each entry in C order, such as ``flow[north,3]``."""
        labels_by_axis = [axis.labels for axis in self.axes] or map(range, self.shape)
        return map(self._format_entry_name, itertools.product(*labels_by_axis))

    def describe_entry(self, offset: int, is_market: bool = False) -> str:
        """Describe the entry at `offset` from `start`, such as ``variable flow[north,3]``."""
        node_index, offset = divmod(offset, math.prod(self.shape))
        indices: Sequence[Any] = np.unravel_index(offset, self.shape) if self.shape else ()
        labels = [axis.labels[index] for axis, index in zip(self.axes, indices, strict=False)]
        kind_name = (
            "market" if is_market else "variable" if self.kind == "variable" else "constraint"
        )
        node_suffix = "" if self.nodes is None else f" at node {self.nodes.labels[node_index]}"
        return f"{kind_name} {self._format_entry_name(labels or indices)}{node_suffix}"

    def _format_entry_name(self, subscripts: Sequence[Any]) -> str:
        return f"{self.name}[{','.join(map(str, subscripts))}]" if self.shape else self.name


@dataclass(frozen=True)
class SolutionLabels:
    """All the names that a problem defines. The default instance has none."""

    items: tuple[Label, ...] = ()
    players: tuple[str, ...] = ()
    scenarios: Axis | None = None  # The labels of this process's scenarios.
    markets: frozenset[str] = frozenset()  # The names of the market-clearing prices.

    def describe_entry(self, part: str, entry: int) -> str:
        """Describe an `entry` of a `part` of the solution by its name, or else by its index."""
        for label in self.items:
            if label.part == part and label.start <= entry < label.entry_slice.stop:
                return label.describe_entry(entry - label.start, label.name in self.markets)
        if part == "mu":
            return f"row {entry}"
        return f"first-stage constraint {entry}" if part == "nu" else f"{part}[{entry}]"

    def describe_scenario(self, index: int, first_index: int = 0) -> str:
        """Return the label of the local scenario `index`, or else its global index.

        `first_index` is the global index of this process's first scenario.
        """
        if self.scenarios is None:
            return str(first_index + index)
        return format_label(self.scenarios.labels[index])
