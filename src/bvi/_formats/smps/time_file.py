"""The parser of the time file, which assigns each row and column of the core file to a stage."""

from typing import NamedTuple

import numpy as np

from bvi._formats.mps.records import MpsSource, Record
from bvi._formats.smps.core_file import BOUND_KINDS, CoefficientKey, CoreFile, NameTable
from bvi._utils.arrays import Array
from bvi._utils.text_files import Line

SECTIONS = ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS")


class Periods(NamedTuple):
    """The names of the periods, and the stage of each row and column of the core file."""

    names: NameTable
    row_stages: Array
    column_stages: Array

    @property
    def stage_count(self) -> int:
        """The number of periods."""
        return len(self.names)

    def get_stage(self, key: CoefficientKey, core: CoreFile) -> int:
        """Return the stage in which the coefficient `key` is used."""
        kind, row, column = key
        if kind in BOUND_KINDS or (kind == "entry" and row == core.objective_row):
            return int(self.column_stages[column])
        return 0 if row == core.objective_row else int(self.row_stages[row])


class _TimeParser:
    """Builds `periods` from the records of a time file, in implicit or explicit format."""

    def __init__(self, core: CoreFile) -> None:
        self._core = core
        self.periods = Periods(
            NameTable(), np.zeros(len(core.rows), int), np.zeros(len(core.columns), int)
        )
        # The first row and column of the most recent period.
        self._previous_row = self._previous_column = 0
        # For each period that PERIODS only names, its line.
        self._explicit_period_lines: list[Line] = []
        self._assigned_stages: dict[tuple[str, int], int] = {}  # By section and index.

    def parse_period(self, record: Record) -> None:
        """Parse an entry of PERIODS. In implicit format, it has the first column and row."""
        core, periods, line, tokens = self._core, self.periods, record.line, record.tokens
        has_start = len(tokens) > 1 and (
            core.columns.find_index(tokens[0]) is not None
            or core.rows.find_index(tokens[1]) is not None
        )
        _join_period_name(tokens, 2 if has_start else 0)
        stage = periods.stage_count
        has_new_name = len(tokens) != 2 and tokens[-1] not in periods.names.indices
        periods.names.add_name(tokens[-1] if has_new_name else f"(period {stage + 1})")
        if not has_start:
            self._explicit_period_lines.append(line)
            return
        column_name, row_name, *_ = tokens
        row = core.rows.require_index(row_name, "row", line)
        column = core.columns.require_index(column_name, "column", line)
        if stage > 1 and (row < self._previous_row or column < self._previous_column):
            raise line.create_error(
                f"this period starts at column {column_name!r} and row {row_name!r}, which is "
                "before the previous period in the core file's order"
            )
        periods.row_stages[row:] = stage
        periods.column_stages[column:] = stage
        self._previous_row, self._previous_column = row, column

    def parse_assignment(self, record: Record) -> None:
        """Parse an entry of ROWS or COLUMNS, which assigns one name to a period."""
        _join_period_name(record.tokens, 1)
        record.validate_token_count((2,), "a name and its period")
        name, period_name = record.tokens
        if (stage := self.periods.names.find_index(period_name)) is None:
            raise record.line.create_error(f"period {period_name!r} is not in PERIODS")
        if record.section == "ROWS":
            index = self._core.rows.require_index(name, "row", record.line)
            self.periods.row_stages[index] = stage
        else:
            index = self._core.columns.require_index(name, "column", record.line)
            self.periods.column_stages[index] = stage
        if self._assigned_stages.setdefault((record.section, index), stage) != stage:
            raise record.line.create_error(f"{name!r} is already in another period")

    def validate_assignments(self) -> None:
        """Raise ValueError if the format is explicit, and a row or a column has no period."""
        if not self._explicit_period_lines:
            return
        line = self._explicit_period_lines[0]
        if not self._assigned_stages:
            raise line.create_error(
                f"expected a column and a row of the core file, got {line.text.strip()!r}"
            )
        for section, names in (("ROWS", self._core.rows), ("COLUMNS", self._core.columns)):
            for name, index in names.indices.items():
                is_free_row = section == "ROWS" and self._core.row_senses[index] == "N"
                if (section, index) not in self._assigned_stages and not is_free_row:
                    raise ValueError(f"{line.path}: {section} assigns no period to {name!r}")


def _join_period_name(tokens: list[str], start: int) -> None:
    """Join `tokens[start:]` in place. A period's name is the last field, and may have spaces."""
    if len(tokens) > start:
        tokens[start:] = [" ".join(tokens[start:])]


def parse_time_file(core: CoreFile, source: MpsSource) -> Periods:
    """Parse a time file, which refers to the rows and columns of `core`."""
    parser = _TimeParser(core)
    for record in source.iter_records(SECTIONS):
        # These entries have no numbers, and a name may begin with an asterisk.
        is_comment = record.may_be_comment and all(
            names.find_index(record.tokens[0]) is None for names in (core.rows, core.columns)
        )
        if record.is_header or is_comment:
            continue
        if record.section in ("ROWS", "COLUMNS"):
            parser.parse_assignment(record)
        else:
            parser.parse_period(record)
    parser.validate_assignments()
    if (stage_count := parser.periods.stage_count) < 2:
        raise ValueError(
            f"{source.path} must define at least two periods, but defines {stage_count}"
        )
    return parser.periods
