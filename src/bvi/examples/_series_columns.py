"""Interpretation of the columns of a series file: their quantity, unit and zone."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bvi._utils.arrays import Array
from bvi._utils.text_files import Line
from bvi.examples._series import Series

# The limit on the load columns, which bounds the memory that a file can request.
MAX_ZONE_COUNT = 50

# A total may differ from the sum of its parts by this fraction of its peak, because of rounding.
TOTAL_ROUNDING_TOL = 0.01

# A measured capacity factor may exceed 1 slightly. A larger one is in another unit.
MAX_CAPACITY_FACTOR = 1.1

# The field of `Series` that each word in a column name selects.
FIELD_KEYWORDS = {
    "load": "load",
    "demand": "load",
    "wind": "wind",
    "solar": "solar",
    "pv": "solar",
}

# The factor that converts each unit to MW. An hour's energy, such as kWh, has the same factor.
POWER_UNITS = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3, "tw": 1e6}
# The factor that converts each unit to a fraction.
FRACTION_UNITS = {"%": 1e-2, "pu": 1.0}
# Other spellings of those units, and their replacements.
UNIT_SPELLINGS = (
    (r"per ?cent(age)?|pct", "%"),
    (r"p\.u\.?|per unit|fraction|[kmg]wh?/[kmg]wp?", "pu"),
    (r"kilowatts?", "kw"),
    (r"megawatts?", "mw"),
    (r"gigawatts?", "gw"),
    (r"watts?", "(w)"),
    (r"([kmgt]?w)(?:h/h|h|el?)", r"\1"),
)
# A unit within a name. W and TW are also names of zones, so they must be in brackets.
UNIT_PATTERN = re.compile(r"%|\b(?:[kmg]w|pu)\b|(?<=[(\[])t?w(?=[)\]])")

# The words of a forecast or another derived column. It is used only if there is no measured one.
DERIVED_WORDS = {
    *("forecast", "forecasts", "forecasted", "fcst", "predicted", "prediction", "ahead"),
    *("expected", "estimated", "scheduled", "planned", "net", "residual"),
    *("peak", "max", "maximum", "min", "minimum", "average", "avg", "mean", "previous"),
}
# The words of a column that has another quantity than power or a capacity factor.
OTHER_QUANTITY_PATTERN = re.compile(
    r"\b(prices?|costs?|errors?|speed|direction|gusts?|irradiance|irradiation|radiation|m/s|w/m2"
    r"|shed|shedding|unserved|response|curtailed|curtailment|share|penetration)\b"
)
# The words of a column that has the installed capacity, unless it is a fraction of that.
CAPACITY_WORDS = {"installed", "capacity"}
# The words that declare a column to be the sum of the others, and those that only suggest it.
TOTAL_WORDS = {"total", "sum", "aggregate", "combined", "overall"}
POSSIBLE_TOTAL_WORDS = {"system", "all", "national"}
# The words that declare a column to be a fraction.
FRACTION_WORDS = {"factor", "cf", "availability"}
# The words of a wind column that covers one technology, and not one zone.
TECHNOLOGY_WORDS = {"onshore", "offshore"}
# The words that are no part of a zone's name.
NON_ZONE_WORDS = {
    *FIELD_KEYWORDS,
    *DERIVED_WORDS,
    *TOTAL_WORDS,
    *FRACTION_WORDS,
    *CAPACITY_WORDS,
    *("actual", "measured", "observed", "day", "generation", "output", "power"),
    *("profile", "zone", "region", "area", "in", "of"),
}


class SeriesColumn(NamedTuple):
    """A column of the file that provides a `field` of `Series`."""

    position: int
    name: str
    field: str
    words: frozenset[str]  # The casefolded words and numbers of `name`, without its unit.
    unit: str  # Empty if the file states none.
    is_other_quantity: bool

    @property
    def zone(self) -> frozenset[str]:
        """The words that name the column's zone."""
        return self.words - NON_ZONE_WORDS


def find_field(name: str) -> str | None:
    """Return the field of `Series` that the column `name` provides, if any."""
    words = _split_words(_normalize_name(name))
    # "wind" and "solar" sort after "load", so a name such as "wind load factor" is wind.
    return max((FIELD_KEYWORDS[word] for word in words if word in FIELD_KEYWORDS), default=None)


def select_columns(header: Line, names: list[str], units: list[str]) -> list[SeriesColumn]:
    """Return the columns to read. `units` is the row of units, in which a cell may be empty."""
    unit_by_position = dict(enumerate(units))
    columns = [
        _parse_column(header, position, name, field, unit_by_position.get(position, ""))
        for position, name in enumerate(names)
        if (field := find_field(name))
    ]
    selected = []
    for field in Series._fields:
        selected += _drop_alternatives(header, [c for c in columns if c.field == field])
    return selected


def build_series(
    header: Line,
    columns: list[SeriesColumn],
    read_column: Callable[[SeriesColumn], tuple[Array, Array]],
) -> Series:
    """Convert `columns` to MW and to fractions, and arrange them by zone.

    `read_column` returns a column's numbers, and the mask of those that have a percent sign.
    """
    load_columns = [column for column in columns if column.field == "load"]
    if len(load_columns) > MAX_ZONE_COUNT:
        raise header.create_error(
            f"{len(load_columns)} load columns exceed the limit of {MAX_ZONE_COUNT}"
        )
    if any(c.unit in ("w", "tw") for c in load_columns) and not all(c.unit for c in load_columns):
        raise header.create_error("W or TW may be a unit or a zone; give each load column a unit")
    loads = {column: _convert_load(header, column, *read_column(column)) for column in load_columns}
    zones = _drop_load_totals(header, loads)
    load = np.column_stack([loads[column] for column in zones])
    outputs = []
    for field in ("wind", "solar"):
        matches = _match_zones(header, zones, [c for c in columns if c.field == field])
        values = [_convert_output(header, column, *read_column(column)) for column in matches]
        outputs.append(np.zeros_like(load) + (np.column_stack(values) if values else 0.0))
    return Series(load, *outputs)


def _normalize_name(name: str) -> str:
    """Casefold `name`, separate its words with spaces, and give each unit one spelling."""
    text = re.sub(r"_|(?<=[a-z]{2})(?=[A-Z])", " ", name).casefold()
    for pattern, unit in UNIT_SPELLINGS:
        text = re.sub(rf"\b(?:{pattern})(?!\w)", unit, text)
    return text


def _split_words(text: str) -> frozenset[str]:
    return frozenset(word.lstrip("0") or "0" for word in re.findall(r"[^\W\d]+|\d+", text))


def _parse_column(
    header: Line, position: int, name: str, field: str, unit_cell: str
) -> SeriesColumn:
    text, row_unit = _normalize_name(name), _normalize_name(unit_cell).strip("[]() ")
    words = _split_words(UNIT_PATTERN.sub(" ", text))
    is_other_quantity = bool(OTHER_QUANTITY_PATTERN.search(f"{text} {row_unit}"))
    units = {*UNIT_PATTERN.findall(text), row_unit} - {""}
    if not is_other_quantity and (len(units) > 1 or units - {*POWER_UNITS, *FRACTION_UNITS}):
        raise header.create_error(
            f"column {name!r} has the unit {' and '.join(map(repr, sorted(units)))}; expected one "
            "of W, kW, MW, GW, TW, % and p.u."
        )
    unit = units.pop() if units else "pu" if words & FRACTION_WORDS else ""
    is_other_quantity |= field == "load" if unit in FRACTION_UNITS else bool(words & CAPACITY_WORDS)
    return SeriesColumn(position, name, field, words, unit, is_other_quantity)


def _drop_alternatives(header: Line, columns: list[SeriesColumn]) -> list[SeriesColumn]:
    """Drop from the `columns` of one field other quantities, and those derived from another."""
    usable = [column for column in columns if not column.is_other_quantity]
    if columns and not usable:
        expected = "in MW" if columns[0].field == "load" else "as power or as a capacity factor"
        raise header.create_error(
            f"column {columns[0].name!r} does not give {columns[0].field} {expected}; convert or "
            "rename it"
        )
    measured = [column for column in usable if not column.words & DERIVED_WORDS]
    measured_zones = {column.zone for column in measured}
    for column in usable:
        if measured and column.zone and column.zone not in measured_zones:
            raise header.create_error(
                f"column {column.name!r} may be a zone, or be derived from {measured[0].name!r}; "
                "rename or delete it"
            )
    return measured or usable


def _convert_load(header: Line, column: SeriesColumn, values: Array, is_percent: Array) -> Array:
    if is_percent.any():
        raise header.create_error(f"load column {column.name!r} has percentages; expected MW")
    if not values.any():
        raise header.create_error(f"load column {column.name!r} contains only zeros")
    return values * POWER_UNITS[column.unit or "mw"]


def _convert_output(header: Line, column: SeriesColumn, values: Array, is_percent: Array) -> Array:
    """Return the capacity factors of a wind or solar column."""
    if column.unit in POWER_UNITS and not is_percent.any():
        return values / (values.max() or 1.0)
    fractions = np.where(is_percent | (column.unit == "%"), values / 100, values)
    if (column.unit or is_percent.any()) and fractions.max() > MAX_CAPACITY_FACTOR:
        raise header.create_error(
            f"column {column.name!r} is a capacity factor, but reaches {fractions.max():g}; state "
            "its unit, such as (%) or (MW), in its name"
        )
    return fractions / fractions.max(initial=1)


def _drop_load_totals(header: Line, loads: dict[SeriesColumn, Array]) -> list[SeriesColumn]:
    """Return the load columns that are zones. Some operators call each zone's load a total."""
    parts = [column for column in loads if not column.words & TOTAL_WORDS] or list(loads)
    zones = []
    for column, values in loads.items():
        others = [loads[part] for part in parts if part != column]
        tolerance = TOTAL_ROUNDING_TOL * values.max()
        is_sum = bool(others) and np.abs(values - sum(others)).max() <= tolerance
        if column not in parts and not is_sum:
            raise header.create_error(
                f"column {column.name!r} is named as a total, but is not the sum of the other load "
                "columns; rename or delete it"
            )
        may_be_total = column.zone <= POSSIBLE_TOTAL_WORDS and len(others) > 1
        if column in parts and not (is_sum and may_be_total):
            zones.append(column)
    return zones


def _match_zones(
    header: Line, zones: list[SeriesColumn], columns: list[SeriesColumn]
) -> list[SeriesColumn]:
    """Return the wind or solar `columns` in the order of `zones`, or else at most one for all."""
    totals = [column for column in columns if column.words & TOTAL_WORDS]
    parts = [column for column in columns if column not in totals]
    if totals:
        is_by_zone = len(parts) == len(zones) and not any(c.words & TECHNOLOGY_WORDS for c in parts)
        columns = parts if is_by_zone else totals
    if not columns:
        return []
    zone_names = _find_distinct_words(zones)
    if len(columns) == 1 and not any(name and name <= columns[0].zone for name in zone_names):
        return columns
    column_names = _find_distinct_words(columns)
    if len(columns) == len(zones):
        if len(set(zone_names)) == len(zones) and set(zone_names) == set(column_names):
            return [columns[column_names.index(name)] for name in zone_names]
        # The order decides if the columns of one kind have no names, or are merely numbered.
        if _is_numbered(column_names) or (
            _is_numbered(zone_names) and not any(name & TECHNOLOGY_WORDS for name in column_names)
        ):
            return columns
    raise header.create_error(
        f"the {columns[0].field} columns {[column.name for column in columns]} do not match the "
        f"load columns {[zone.name for zone in zones]}; expected one for all zones, or one with "
        "the name of each zone"
    )


def _find_distinct_words(columns: list[SeriesColumn]) -> list[frozenset[str]]:
    """Return the zone of each column, without the words that all of them have."""
    common_words = frozenset.intersection(*(column.zone for column in columns))
    return [column.zone - common_words for column in columns]


def _is_numbered(names: list[frozenset[str]]) -> bool:
    """Return whether `names` are empty, or are consecutive numbers from 0 or 1."""
    texts = [" ".join(name) or "0" for name in names]
    numbers = [str(number) for number in range(len(names) + 1)]
    return not any(names) or texts in (numbers[:-1], numbers[1:])
