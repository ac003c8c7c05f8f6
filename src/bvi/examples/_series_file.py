"""A reader for hourly series in CSV files, in the dialects and locales that spreadsheets export."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from bvi._utils.arrays import Array
from bvi._utils.text_files import Line, PathLike, read_lines
from bvi.examples._series import Series
from bvi.examples._series_columns import (
    TOTAL_ROUNDING_TOL,
    SeriesColumn,
    build_series,
    find_field,
    select_columns,
)

# The limit on the rows, which bounds the memory that a file can request.
MAX_HOUR_COUNT = 1_000_000

# The number of leading lines that are searched for the header, which may follow a title.
MAX_TITLE_LINE_COUNT = 30

# The delimiters that are tried. The first wins if several fit equally well.
DELIMITERS = ",;\t|"

# A row is a summary of other rows, and is skipped, if its first nonempty cell matches this pattern.
SUMMARY_PATTERN = re.compile(
    r"(\w+ )?((sub)?totals?|sum|average|avg|mean|median|min(imum)?|max(imum)?)\b", re.IGNORECASE
)

# With fewer preceding rows, the last row could equal their sum by chance.
MIN_SUMMED_ROW_COUNT = 3

MISSING_VALUE_MARKERS = {"n/a", "#n/a", "na", "nan", "null", "none", "?", "-"}

# The characters of a placeholder for "no unit": a hyphen, an en dash, an em dash, and brackets.
NO_UNIT_CHARACTERS = "-\u2013\u2014[]()"

# Each decimal mark, and the thousands separator that accompanies it. The map is its own inverse.
OPPOSITE_MARK = {".": ",", ",": "."}


class _CsvRow(NamedTuple):
    """A line of the file, and its cells without surrounding white space."""

    line: Line
    cells: list[str]


class _HeaderCandidate(NamedTuple):
    """A line that could be the header if it is split at `delimiter`."""

    line_index: int
    delimiter: str
    column_count: int
    has_numeric_load: bool


def read_series(path: PathLike) -> Series:
    """Read hourly load, wind and solar series from a CSV file with one row per hour.

    Parameters
    ----------
    path : str or path-like
        The file. Its delimiter, decimal mark and encoding are detected, and a title above the
        header is skipped.

    Returns
    -------
    Series
        Arrays of shape (hours, zones), with the load in MW.

    Raises
    ------
    ValueError
        If there is no load column, if a value is missing or negative, if a value or a column is
        ambiguous, or if the file has more than 1,000,000 hours or 50 zones. The message names the
        file and, where it applies, the line.

    Notes
    -----
    Each column whose name contains the word *load* or *demand* is a zone, except for a total of the
    others and a forecast beside the actual values. Columns named *wind*, and *solar* or *pv*, are
    optional and default to 0. There may be one for all zones, or one with the name of each zone. A
    unit in a column's name, or in a row below the header, is converted. A wind or solar column is
    divided by its maximum if it is in a unit of power, or has no unit and exceeds 1.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> from bvi.examples import read_series
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     path = Path(directory, "hours.csv")
    ...     _ = path.write_text("Hour,Load,Wind\\n1,1210.5,0.52\\n2,1480.25,0.31\\n")
    ...     series = read_series(path)
    >>> series.load.tolist()
    [[1210.5], [1480.25]]
    """
    max_line_count = MAX_HOUR_COUNT + MAX_TITLE_LINE_COUNT
    lines = list(islice(read_lines(path), max_line_count + 1))
    if len(lines) > max_line_count:
        raise ValueError(f"{path} exceeds the limit of {MAX_HOUR_COUNT:,} hours")
    header = _find_header(path, lines)
    (header_line, names), *rows = _split_lines(lines[header.line_index :], header.delimiter)
    units = rows[0].cells if _is_unit_row(rows[0].cells, names) else []
    # Concatenated files repeat the header and the units.
    rows = [
        row
        for row in rows
        if not SUMMARY_PATTERN.match(next(filter(None, row.cells)))
        and row.cells not in (names, units)
    ]

    columns = select_columns(header_line, names, [_strip_placeholder(unit) for unit in units])
    used_columns = [column.position for column in columns]
    if not rows:
        raise header_line.create_error("no row of hourly values follows the header")
    for line, cells in rows:
        if len(cells) <= max(used_columns) or any(cells[len(names) :]):
            raise line.create_error(
                f"expected {len(names)} fields, as in the header, got {len(cells)}"
            )
    _validate_time_step(rows)
    decimal_mark = _detect_decimal_mark(rows, used_columns, header.delimiter)

    def read_column(column: SeriesColumn) -> tuple[Array, Array]:
        cells = [(row.line, row.cells[column.position]) for row in rows]
        values = [_parse_number(line, cell, column.name, decimal_mark) for line, cell in cells]
        return np.array(values), np.array([cell.endswith("%") for _, cell in cells])

    series = build_series(header_line, columns, read_column)
    if len(rows) > MIN_SUMMED_ROW_COUNT and np.allclose(
        series.load[-1], series.load[:-1].sum(axis=0), rtol=TOTAL_ROUNDING_TOL, atol=0
    ):
        raise rows[-1].line.create_error(
            "this row is the sum of the others; begin it with the word Total, or delete it"
        )
    return series


def _validate_time_step(rows: list[_CsvRow]) -> None:
    """Raise ValueError if the first time stamps of the first two rows differ in their minutes."""
    times = [re.search(r"\d:(\d\d)", " ".join(row.cells)) for row in rows[:2]]
    if len({time[1] for time in times if time}) > 1:
        raise rows[1].line.create_error(
            "this time stamp is not an hour after the previous one; resample the series to hours"
        )


def _strip_placeholder(unit: str) -> str:
    """Return `unit`, or an empty string if it only indicates that there is no unit."""
    is_placeholder = unit.casefold() in MISSING_VALUE_MARKERS or not unit.strip(NO_UNIT_CHARACTERS)
    return "" if is_placeholder else unit


def _has_number(cells: list[str]) -> bool:
    return any(re.match(r"['+-]?[.,]?\d", cell) for cell in cells)


def _has_column_name(cells: list[str]) -> bool:
    return any(map(find_field, cells))


def _is_unit_row(cells: list[str], names: list[str]) -> bool:
    """Return whether `cells` are the columns' units. A row of missing values is not a unit row."""
    has_load_unit = any(
        cell and cell.casefold() not in MISSING_VALUE_MARKERS
        for cell, name in zip(cells, names, strict=False)
        if find_field(name) == "load"
    )
    has_only_placeholders = len(cells) > 1 and all(
        cell and not cell.strip(NO_UNIT_CHARACTERS) for cell in cells
    )
    return (
        (has_load_unit or has_only_placeholders)
        and not _has_number(cells)
        and not _has_column_name(cells)
    )


def _split_lines(lines: Iterable[Line], delimiter: str) -> list[_CsvRow]:
    """Split `lines` into cells, and skip empty rows and comments that begin with "#"."""
    rows = []
    for line in lines:
        # Spreadsheets may export zero-width spaces and byte order marks inside a line.
        text = unicodedata.normalize("NFKC", line.text).replace("\u200b", "").replace("\ufeff", "")
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise line.create_error(str(error)) from None
        cells = [cell.strip() for cell in cells]
        if any(cells) and not cells[0].startswith("#"):
            rows.append(_CsvRow(line, cells))
    return rows


def _find_header(path: PathLike, lines: list[Line]) -> _HeaderCandidate:
    """Return the line that names a load column and is followed by data, and its delimiter.

    Among several candidates, the criteria are, in order: a number in the load column, the largest
    number of columns, and the earliest line.
    """
    candidates = []
    for delimiter in DELIMITERS:
        rows = _split_lines(lines[: MAX_TITLE_LINE_COUNT + 1], delimiter)
        for index, ((line, names), (_, data_cells)) in enumerate(pairwise(rows)):
            if _is_unit_row(data_cells, names) and index + 2 < len(rows):
                data_cells = rows[index + 2].cells
            load_columns = [i for i, name in enumerate(names) if find_field(name) == "load"]
            if not load_columns or load_columns[0] >= len(data_cells):
                continue
            if _has_number(data_cells) and not _has_column_name(data_cells):
                is_numeric = bool(re.fullmatch(r"[-+\d.,' eE]+", data_cells[load_columns[0]]))
                candidates.append(
                    _HeaderCandidate(lines.index(line), delimiter, len(names), is_numeric)
                )
    if not candidates:
        raise ValueError(
            f"{path} has no header with a column named load or demand that is followed by numbers"
        )
    return max(
        candidates,
        key=lambda header: (header.has_numeric_load, header.column_count, -header.line_index),
    )


def _detect_decimal_mark(rows: list[_CsvRow], columns: list[int], delimiter: str) -> str:
    """Return the decimal mark of the first unambiguous cell, such as 1,5 or 1.234,5.

    A cell such as 1,234 is ambiguous, and is an error if no other cell determines the mark. The
    exception is 1.234 in a comma-separated file, which is read with a decimal point.
    """
    ambiguous_cell = None
    for line, cell in ((row.line, row.cells[column]) for row in rows for column in columns):
        match re.findall("[.,]", cell):
            case [first_mark, *_, last_mark]:
                # A mark that repeats, as in 1,234,567, is the thousands separator.
                return last_mark if first_mark != last_mark else OPPOSITE_MARK[first_mark]
            case [mark] if not re.fullmatch(r"\+?[1-9]\d{0,2}[.,]\d{3}", cell):
                return mark
            case [mark] if (mark, delimiter) != (".", ",") and ambiguous_cell is None:
                ambiguous_cell = line, cell
    if ambiguous_cell is not None:
        line, cell = ambiguous_cell
        raise line.create_error(
            f"{cell!r} is ambiguous: it could contain a decimal mark or a thousands separator; "
            "save the file without thousands separators, or with other than three decimals"
        )
    return "."


def _parse_number(line: Line, cell: str, column_name: str, decimal_mark: str) -> float:
    """Parse a nonnegative number, and disregard its thousands separators and percent sign."""
    # A spreadsheet prefixes a number that is stored as text with an apostrophe.
    text = cell.removeprefix("'").removesuffix("%").strip()
    separator = f"[{OPPOSITE_MARK[decimal_mark]} '\u2019]"
    mark = re.escape(decimal_mark)
    if re.fullmatch(rf"\+?[1-9]\d{{0,2}}({separator}\d{{3}})+({mark}\d*)?", text):
        text = re.sub(separator, "", text)
    if not re.fullmatch(rf"[-+]?(\d+({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?", text):
        raise line.create_error(
            f"{cell!r} in column {column_name!r} is not a number with the decimal mark "
            f"{decimal_mark!r}"
        )
    value = line.parse_float(text.replace(decimal_mark, "."))
    if value < 0:
        raise line.create_error(f"{cell!r} in column {column_name!r} is negative")
    return value
