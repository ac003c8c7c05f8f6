"""The core file, indexed by the names and coefficients to which the other two files refer."""

import math
from collections.abc import Iterable

import numpy as np

from bvi._formats.mps.parser import MpsModel
from bvi._utils.text_files import Line

# Identifies one coefficient of the program as (kind, row, column). The forms are
# ("entry", row, column), ("rhs", row, 0), ("range", row, 0), ("lower", 0, column) and
# ("upper", 0, column).
type CoefficientKey = tuple[str, int, int]

BOUND_KINDS = ("lower", "upper")


class NameTable:
    """Assigns consecutive indices to names. Lookup ignores letter case if that is unambiguous."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self.indices: dict[str, int] = {}
        # The value is None if several names differ only in letter case.
        self._casefolded_indices: dict[str, int | None] = {}
        for name in names:
            self.add_name(name)

    def __len__(self) -> int:
        return len(self.indices)

    def add_name(self, name: str) -> None:
        """Append `name` if it is new."""
        if name not in self.indices:
            index, casefolded = len(self.indices), name.casefold()
            is_ambiguous = casefolded in self._casefolded_indices
            self._casefolded_indices[casefolded] = None if is_ambiguous else index
            self.indices[name] = index

    def find_index(self, name: str) -> int | None:
        """Return the index of `name`, or None if it is unknown."""
        return self.indices.get(name, self._casefolded_indices.get(name.casefold()))

    def require_index(self, name: str, kind_name: str, line: Line) -> int:
        """Return the index of `name`, or raise an error for `line` that calls it a `kind_name`."""
        index = self.find_index(name)
        if index is None:
            raise line.create_error(f"the core file has no {kind_name} {name!r}")
        return index


class CoreFile:
    """The deterministic program. The rows include the objective and any other free rows."""

    def __init__(self, model: MpsModel) -> None:
        self.rows = NameTable(model.row_names)
        self.columns = NameTable(model.column_names)
        self.row_senses: list[str] = model.row_senses.tolist()
        self.objective_row = model.objective_row
        # The factor that converts the objective to a cost to be minimized.
        self.objective_sign = -1.0 if model.maximize else 1.0
        self.cost_hessian = self.objective_sign * model.hessian
        self.set_names = {section: name.casefold() for section, name in model.set_names.items()}

        matrix = model.matrix.tocoo()
        entries = zip(matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist(), strict=True)
        self.coefficients: dict[CoefficientKey, float] = {
            ("entry", row, column): value for row, column, value in entries
        }
        vectors = {
            "rhs": model.rhs,
            "range": model.ranges,
            "lower": model.lower,
            "upper": model.upper,
        }
        for kind, values in vectors.items():
            for index in np.flatnonzero(~np.isnan(values)).tolist():
                key = (kind, 0, index) if kind in BOUND_KINDS else (kind, index, 0)
                self.coefficients[key] = float(values[index])

    @property
    def objective_constant(self) -> float:
        """The objective's constant term, which the stoch file may have replaced."""
        return 0.0 - self.get_coefficient(("rhs", self.objective_row, 0))

    def get_coefficient(self, key: CoefficientKey) -> float:
        """Return a coefficient, or its default: infinity for an upper bound, and 0 otherwise."""
        kind, _, _ = key
        return self.coefficients.get(key, math.inf if kind == "upper" else 0.0)
