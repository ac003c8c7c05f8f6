"""The parser of the stoch file, which represents each section as independent random blocks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import product
from typing import Any

import numpy as np

from bvi._formats.mps.records import MpsSource, Record
from bvi._formats.smps.core_file import BOUND_KINDS, CoefficientKey, CoreFile, NameTable
from bvi._formats.smps.distributions import (
    PARAMETER_DESCRIPTIONS,
    compute_quantiles,
    has_valid_parameters,
)
from bvi._linalg.bounds import INFINITE_BOUND
from bvi._utils.arrays import Array
from bvi._utils.resource_limits import require_memory
from bvi._utils.text_files import Line

SECTIONS = ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS")
# The keyword that begins a new outcome in each section that lists outcomes on several lines.
_OUTCOME_KEYWORDS = {"BLOCKS": "BL", "SCENARIOS": "SC"}
# The bound types that take a value, and the bounds that each of them sets.
VALUED_BOUND_TYPES = {
    "UP": ("upper",),
    "LO": ("lower",),
    "FX": ("lower", "upper"),
    "UI": ("upper",),
    "LI": ("lower",),
}

# A probability may exceed 1 by the rounding of its printed digits.
MAX_PROBABILITY = 1.001
# A sum of probabilities that is this close to 1 counts as exact.
PROBABILITY_SUM_TOL = 1e-6
# The limit on the error of a sum of rounded probabilities. The public airlift problem has 0.024,
# and its published optimum uses the probabilities as written.
MAX_PROBABILITY_SUM_ERROR = 0.03
FLOAT_BYTES = 8.0


@dataclass
class RandomBlock:
    """Coefficients that vary together, independently of all other blocks.

    Each list has one item for each outcome.
    """

    line: Line  # The line on which the block begins.
    probabilities: list[float] = field(default_factory=list)
    # The coefficients that differ from those of the parent outcome, or of the core file if the
    # parent is None.
    changes: list[dict[CoefficientKey, float]] = field(default_factory=list)
    parents: list[int | None] = field(default_factory=list)
    period_names: list[str] = field(default_factory=list)  # Empty where the file states none.
    outcome_lines: list[Line] = field(default_factory=list)
    # True for SCENARIOS, where each outcome branches from its parent in its own period.
    is_tree: bool = False
    # The inverse distribution function of a continuous block, whose one outcome is a placeholder.
    quantile_function: Callable[[Array], Array] | None = None

    def add_outcome(
        self, line: Line, probability_token: str, parent: int | None, period_name: str
    ) -> None:
        """Append an outcome that has no changes yet."""
        probability = line.parse_float(probability_token)
        if not 0 <= probability <= MAX_PROBABILITY:
            raise line.create_error(
                f"a probability must be between 0 and 1, got {probability_token}"
            )
        self.probabilities.append(probability)
        self.changes.append({})
        self.parents.append(parent)
        self.period_names.append(period_name)
        self.outcome_lines.append(line)

    def validate_probabilities(self) -> None:
        """Raise ValueError unless rounding or truncation explains the error of their sum."""
        total = math.fsum(self.probabilities)
        exponent = min(int(Decimal(repr(p)).as_tuple().exponent) for p in set(self.probabilities))
        # Each probability is off by less than one unit of the last digit.
        max_error = min((len(self.probabilities) - 1) * 10.0**exponent, MAX_PROBABILITY_SUM_ERROR)
        if abs(total - 1) > max_error + PROBABILITY_SUM_TOL:
            raise self.line.create_error(
                f"the probabilities of the block that starts here sum to {total:.6g}, not 1"
            )

    def build_value_table(self, core: CoreFile) -> tuple[list[CoefficientKey], Array]:
        """Return the random coefficients, and their values with one row for each outcome."""
        keys = list(dict.fromkeys(key for changes in self.changes for key in changes))
        key_indices = {key: index for index, key in enumerate(keys)}
        require_memory(
            FLOAT_BYTES * len(self.changes) * len(keys), f"storing the outcomes of {self.line.path}"
        )
        values = np.tile([core.get_coefficient(key) for key in keys], (len(self.changes), 1))
        for row, changes, parent in zip(values, self.changes, self.parents, strict=True):
            if parent is not None:
                row[:] = values[parent]
            row[[key_indices[key] for key in changes]] = list(changes.values())
        return keys, values


class _StochParser:
    """Builds `blocks` and `random_lines` from the records of a stoch file."""

    def __init__(self, core: CoreFile) -> None:
        self._core = core
        # The key is a tuple of coefficients for INDEP, a name for BLOCKS, and None for SCENARIOS.
        self.blocks: dict[object, RandomBlock] = {}
        self.random_lines: dict[CoefficientKey, Line] = {}
        self._block_by_coefficient: dict[CoefficientKey, RandomBlock] = {}
        self._scenario_names = NameTable()
        self._current_block: RandomBlock | None = None
        self._mode, self._distribution = "REPLACE", "DISCRETE"

    def parse_record(self, record: Record) -> None:
        """Add the contents of `record` to the blocks."""
        line, tokens = record.line, record.tokens
        keyword = _OUTCOME_KEYWORDS.get(record.section)
        if record.is_header:
            self._parse_header(record)
        elif record.section == "INDEP":
            self._parse_independent_entry(record)
        elif keyword is None:
            raise line.create_error("expected INDEP, BLOCKS or SCENARIOS")
        elif tokens[0].upper() == keyword and not self._is_matrix_entry(tokens):
            begin_outcome = self._begin_block_outcome if keyword == "BL" else self._begin_scenario
            self._current_block = begin_outcome(record)
        elif self._current_block is None:
            raise line.create_error(f"this entry precedes the first {keyword} line")
        elif self._is_bound_entry(tokens):
            record.validate_token_count((4,), "a bound type, a set, a column and a value")
            keys = self._resolve_bound_keys(tokens, line)
            self._set_values(self._current_block, line, keys, tokens[-1])
        else:
            record.validate_token_count((3, 5), "a column, then one or two rows with values")
            for row_name, token in zip(tokens[1::2], tokens[2::2], strict=True):
                keys = self._resolve_keys(tokens[0], row_name, line)
                self._set_values(self._current_block, line, keys, token)

    def _parse_header(self, record: Record) -> None:
        self._current_block = None
        self._mode, self._distribution = "REPLACE", "DISCRETE"
        if record.section in ("STOCH", "NAME"):
            return
        for token in map(str.upper, record.tokens[1:]):
            is_continuous = token in PARAMETER_DESCRIPTIONS and record.section == "INDEP"
            if token in ("REPLACE", "ADD", "MULTIPLY"):
                self._mode = token
            elif token == "DISCRETE" or is_continuous:
                self._distribution = token
            else:
                raise record.line.create_error(
                    f"{token} distributions are not supported in {record.section}; list DISCRETE "
                    "outcomes instead"
                )

    def _parse_independent_entry(self, record: Record) -> None:
        """Parse an entry of INDEP: a discrete outcome, or the parameters of a distribution."""
        line, tokens = record.line, record.tokens
        is_bound = self._is_bound_entry(tokens)
        # A bound is named by its type, set and column, and any other coefficient by two names.
        name_count = 3 if is_bound else 2
        record.validate_token_count(
            (name_count + 2, name_count + 3),
            "a column, a row, a value, an optional period and a probability",
        )
        value_token, *period_names, last_token = tokens[name_count:]
        if is_bound:
            keys = self._resolve_bound_keys(tokens, line)
        else:
            keys = self._resolve_keys(tokens[0], tokens[1], line)
        block = self.blocks.setdefault(tuple(keys), RandomBlock(line))
        is_discrete = self._distribution == "DISCRETE"
        if block.changes and (block.quantile_function or not is_discrete):
            raise line.create_error(
                f"this coefficient already has a distribution, from line {block.line.number}"
            )
        block.add_outcome(line, last_token if is_discrete else "1", None, "".join(period_names))
        self._set_values(block, line, keys, value_token)
        if is_discrete:
            return
        distribution, mode = self._distribution, self._mode
        core_value = self._core.get_coefficient(keys[0])
        parameters = line.parse_float(value_token), line.parse_float(last_token)
        if not has_valid_parameters(distribution, *parameters):
            raise line.create_error(
                f"{distribution} needs {PARAMETER_DESCRIPTIONS[distribution]}, got {parameters}"
            )
        block.quantile_function = lambda levels: _apply_mode(
            mode, core_value, compute_quantiles(distribution, *parameters, levels)
        )

    def _begin_block_outcome(self, record: Record) -> RandomBlock:
        """Parse a BL line. The first outcome of a block is the parent of the others."""
        record.validate_token_count((3, 4), "BL, a block, an optional period and a probability")
        _, block_name, *period_names, probability_token = record.tokens
        block = self.blocks.setdefault(block_name.casefold(), RandomBlock(record.line))
        parent = 0 if block.changes else None
        block.add_outcome(record.line, probability_token, parent, "".join(period_names))
        return block

    def _begin_scenario(self, record: Record) -> RandomBlock:
        """Parse an SC line."""
        record.validate_token_count(
            (4, 5), "SC, a scenario, its parent, a probability and a period"
        )
        _, name, parent_name, probability_token, *period_names = record.tokens
        name, parent_name = name.strip("'\""), parent_name.strip("'\"")
        parent = self._scenario_names.find_index(parent_name)
        if parent is None and parent_name.upper() != "ROOT":
            raise record.line.create_error(f"the parent {parent_name!r} is not an earlier scenario")
        if name in self._scenario_names.indices:
            raise record.line.create_error(f"scenario {name!r} is declared twice")
        self._scenario_names.add_name(name)
        block = self.blocks.setdefault(None, RandomBlock(record.line, is_tree=True))
        block.add_outcome(record.line, probability_token, parent, "".join(period_names))
        return block

    def _is_matrix_entry(self, tokens: list[str]) -> bool:
        """Return True if `tokens` begin with a column and a row. A column may be named BL or UP."""
        return (
            tokens[0] in self._core.columns.indices
            and len(tokens) > 1
            and tokens[1] in self._core.rows.indices
        )

    def _is_bound_entry(self, tokens: list[str]) -> bool:
        """Return True if `tokens` are a bound type followed by a set, a column and a value."""
        return (
            tokens[0].upper() in VALUED_BOUND_TYPES
            and len(tokens) > 3
            and not self._is_matrix_entry(tokens)
        )

    def _resolve_bound_keys(self, tokens: list[str], line: Line) -> list[CoefficientKey]:
        """Return the bounds that an entry with an explicit bound type sets."""
        bound_type, _, column_name, *_ = tokens
        column = self._core.columns.require_index(column_name, "column", line)
        return [(kind, 0, column) for kind in VALUED_BOUND_TYPES[bound_type.upper()]]

    def _resolve_keys(self, first_name: str, second_name: str, line: Line) -> list[CoefficientKey]:
        """Return the coefficients that an entry without a bound type sets.

        The bound set followed by a column refers to the bound that the core file gives that column.
        """
        core, casefolded = self._core, first_name.casefold()
        column = core.columns.find_index(second_name)
        is_bound_set = (
            casefolded == core.set_names.get("BOUNDS") and first_name not in core.columns.indices
        )
        is_rhs = (
            casefolded == core.set_names.get("RHS")
            and core.rows.find_index(second_name) is not None
        )
        if not is_bound_set or is_rhs or column is None:
            return [self._resolve_row_key(first_name, second_name, line)]
        keys = [
            (kind, 0, column)
            for kind in BOUND_KINDS
            if math.isfinite(core.coefficients.get((kind, 0, column), math.inf))
        ]
        if len({core.coefficients[key] for key in keys}) != 1:
            raise line.create_error(
                f"column {second_name!r} has {len(keys)} bounds in the core file; specify the "
                "bound type UP, LO or FX"
            )
        return keys

    def _resolve_row_key(self, name: str, row_name: str, line: Line) -> CoefficientKey:
        """Return the range, right-hand side or matrix entry that `name` selects in a row."""
        core, casefolded = self._core, name.casefold()
        row = core.rows.require_index(row_name, "row", line)
        if name not in core.columns.indices:
            rhs_set = core.set_names.get("RHS")
            if casefolded == core.set_names.get("RANGES") and casefolded != rhs_set:
                return ("range", row, 0)
            is_rhs = casefolded in (rhs_set, "rhs", "right")
            if is_rhs or (not rhs_set and casefolded.startswith("rhs")):
                return ("rhs", row, 0)
        return ("entry", row, core.columns.require_index(name, "column or right-hand side", line))

    def _set_values(
        self, block: RandomBlock, line: Line, keys: list[CoefficientKey], token: str
    ) -> None:
        """Set the coefficients `keys` to the value `token` in the last outcome of `block`."""
        for key in keys:
            kind, _, _ = key
            value = line.parse_float(token, allow_infinite=kind != "entry")
            if self._block_by_coefficient.setdefault(key, block) is not block:
                raise line.create_error(
                    "this coefficient is already random in another block, from line "
                    f"{self.random_lines[key].number}"
                )
            self.random_lines.setdefault(key, line)
            value = _apply_mode(self._mode, self._core.get_coefficient(key), value)
            if kind == "rhs":
                self._validate_right_hand_side(line, key, value)
            if (previous := block.changes[-1].setdefault(key, value)) != value:
                raise line.create_error(
                    f"the value {value} conflicts with the earlier {previous} in the same outcome"
                )

    def _validate_right_hand_side(self, line: Line, key: CoefficientKey, value: float) -> None:
        """Raise ValueError if `value` is infinite, unless it removes an inequality's only limit."""
        _, row, _ = key
        is_valid = abs(value) < INFINITE_BOUND or (
            self._core.row_senses[row] == ("L" if value > 0 else "G")
            and ("range", row, 0) not in self._core.coefficients
        )
        if not is_valid:
            raise line.create_error(f"this row cannot have the infinite right-hand side {value}")


def _apply_mode(mode: str, core_value: float, value: Any) -> Any:
    """Combine a random `value` with `core_value` by the `mode` ADD, MULTIPLY or REPLACE."""
    if mode == "ADD":
        return core_value + value
    return core_value * value if mode == "MULTIPLY" else value


def _join_period_name(tokens: list[str], split_names: list[list[str]]) -> None:
    """Join in place the tokens of a period's name that has spaces.

    `split_names` lists the casefolded tokens of each such name. The name follows at least two other
    fields, and is either the last field or precedes the probability.
    """
    for split_name, stop in product(split_names, (len(tokens), len(tokens) - 1)):
        name_slice = slice(max(stop - len(split_name), 2), stop)
        if [token.casefold() for token in tokens[name_slice]] == split_name:
            tokens[name_slice] = [" ".join(tokens[name_slice])]
            return


def parse_stoch_file(
    core: CoreFile, period_names: NameTable, source: MpsSource
) -> tuple[list[RandomBlock], dict[CoefficientKey, Line]]:
    """Return the blocks of the file, and the line on which each random coefficient first occurs."""
    parser = _StochParser(core)
    split_names = [name.casefold().split() for name in period_names.indices if " " in name]
    for record in source.iter_records(SECTIONS):
        if not record.may_be_comment:
            _join_period_name(record.tokens, split_names)
            parser.parse_record(record)
    for block in parser.blocks.values():
        block.validate_probabilities()
    return list(parser.blocks.values()), parser.random_lines
