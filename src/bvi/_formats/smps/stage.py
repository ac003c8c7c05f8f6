"""The rows and columns of each stage, with their coefficients at each node of the stage."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvi._formats.mps.parser import compute_row_limits
from bvi._formats.smps.core_file import BOUND_KINDS, CoefficientKey, CoreFile
from bvi._formats.smps.time_file import Periods
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.tree import TreeLevel
from bvi._utils.arrays import Array

_FREE_ROW = -1  # The stage that is recorded for a row of sense N.


class StageConstraints(NamedTuple):
    """The one-sided constraints signs[:, k] * (row row_indices[k]) <= limits[:, k] of a stage.

    The stage's rows come first, in order. A row with a range is repeated at the end for its lower
    limit. Where a limit is infinite, the constraint is 0 <= 1.
    """

    row_indices: Array
    signs: Array
    limits: Array
    is_equality: Array
    names: list[str]


class StagePartition:
    """The rows, columns and matrix entries of the core file, grouped by stage in a single pass."""

    def __init__(
        self, core: CoreFile, periods: Periods, random_keys: Iterable[CoefficientKey]
    ) -> None:
        stage_count = periods.stage_count
        column_stages = periods.column_stages.tolist()
        row_stages = [
            _FREE_ROW if sense == "N" else stage
            for stage, sense in zip(periods.row_stages.tolist(), core.row_senses, strict=True)
        ]
        self.rows = _group_indices(row_stages, stage_count)
        self.columns = _group_indices(column_stages, stage_count)
        self.row_names = list(core.rows.indices)
        self.column_names = list(core.columns.indices)
        self.hessian = core.cost_hessian

        keys = dict.fromkeys([*core.coefficients, *random_keys])
        self.ranged_rows = {row for kind, row, _ in keys if kind == "range"}
        # The matrix entries, by the pair (stage of the row, stage of the column).
        self.entries: dict[tuple[int, int], list[CoefficientKey]] = defaultdict(list)
        for key in keys:
            kind, row, column = key
            if kind == "entry" and row_stages[row] != _FREE_ROW:
                self.entries[row_stages[row], column_stages[column]].append(key)

        # For each stage, the stages whose columns occur in its rows or in its quadratic cost.
        self.coupled_stages = [{stage} for stage in range(stage_count)]
        hessian_pairs = periods.column_stages[np.transpose(self.hessian.nonzero())].tolist()
        for stage_pair in [*self.entries, *hessian_pairs]:
            self.coupled_stages[max(stage_pair)].add(min(stage_pair))


def _group_indices(stages: list[int], stage_count: int) -> list[list[int]]:
    """Return for each stage the indices at which it occurs in `stages`."""
    groups: list[list[int]] = [[] for _ in range(stage_count)]
    for index, stage in enumerate(stages):
        if stage != _FREE_ROW:
            groups[stage].append(index)
    return groups


class Stage:
    """The stage `index`, whose nodes are `level`.

    `random_values` has the value of each random coefficient at each node. A returned array has one
    row for each node if it contains a random coefficient, and a single row otherwise.
    """

    def __init__(
        self,
        core: CoreFile,
        partition: StagePartition,
        index: int,
        level: TreeLevel,
        random_values: dict[CoefficientKey, Array],
    ) -> None:
        self._core = core
        self._partition = partition
        self._random_values = random_values
        self.index = index
        self.level = level
        self.coupled_stages = partition.coupled_stages[index]
        self.rows = partition.rows[index]
        self.columns = partition.columns[index]
        self.row_names = [partition.row_names[row] for row in self.rows]
        self.column_names = [partition.column_names[column] for column in self.columns]
        self._senses = np.array([core.row_senses[row] for row in self.rows], str)
        self._has_range = np.array([row in partition.ranged_rows for row in self.rows], bool)

    def build_costs(self) -> Array:
        """Return the linear cost of each column, with the sign of a minimization."""
        keys = [("entry", self._core.objective_row, column) for column in self.columns]
        return self._core.objective_sign * self._gather_values(keys)

    def build_bounds(self) -> Bounds:
        """Return the bounds of the columns."""
        lower, upper = (
            self._gather_values([(kind, 0, column) for column in self.columns])
            for kind in BOUND_KINDS
        )
        return Bounds(lower, upper)

    def build_row_limits(self) -> Bounds:
        """Return the lower and upper limits of the rows."""
        rhs, ranges = (
            self._gather_values([(kind, row, 0) for row in self.rows]) for kind in ("rhs", "range")
        )
        return compute_row_limits(self._senses, rhs, np.where(self._has_range, ranges, np.nan))

    def build_matrix(self, column_stage: Stage) -> ScenarioMatrix:
        """Return the coefficients of this stage's rows on the columns of `column_stage`."""
        local_rows = {row: index for index, row in enumerate(self.rows)}
        local_columns = {column: index for index, column in enumerate(column_stage.columns)}
        keys = self._partition.entries.get((self.index, column_stage.index), [])
        return ScenarioMatrix(
            np.array([local_rows[row] for _, row, _ in keys], int),
            np.array([local_columns[column] for _, _, column in keys], int),
            self._gather_values(keys),
            (len(self.rows), len(column_stage.columns)),
        )

    def build_hessian(self, column_stage: Stage) -> ScenarioMatrix:
        """Return the block of the cost's Hessian between this stage and `column_stage`."""
        if not self._partition.hessian.nnz:
            return ScenarioMatrix.zeros(len(self.columns), len(column_stage.columns))
        block = self._partition.hessian[self.columns][:, column_stage.columns]
        return ScenarioMatrix.from_sparse(block)

    @cached_property
    def constraints(self) -> StageConstraints:
        """The rows as one-sided constraints."""
        lower, upper = self.build_row_limits()
        has_range, senses = self._has_range, self._senses
        ranged_rows = np.flatnonzero(has_range)
        is_negated = (senses == "G") & ~has_range
        signs = np.r_[np.where(is_negated, -1.0, 1.0), -np.ones(len(ranged_rows))]
        limits = np.hstack([np.where(is_negated, -lower, upper), -lower[:, has_range]])
        is_unlimited = limits == np.inf
        if (is_unlimited == is_unlimited[:1]).all() and len(is_unlimited):
            # The coefficients then stay shared between the nodes.
            is_unlimited = is_unlimited[:1]
        return StageConstraints(
            row_indices=np.r_[np.arange(len(self.rows)), ranged_rows],
            signs=np.where(is_unlimited, 0.0, signs),
            limits=np.where(is_unlimited, 1.0, limits),
            is_equality=np.r_[(senses == "E") & ~has_range, np.zeros(len(ranged_rows), bool)],
            names=self.row_names + [f"{self.row_names[row]} (lower)" for row in ranged_rows],
        )

    def build_constraint_matrix(self, column_stage: Stage) -> ScenarioMatrix:
        """Return the coefficients of `constraints` on the columns of `column_stage`."""
        matrix = self.build_matrix(column_stage)
        all_columns = np.ones(len(column_stage.columns), bool)
        repeated_rows = matrix.extract_submatrix(self._has_range, all_columns)
        repeated_rows = repeated_rows.shift_indices(len(self.rows), 0)
        stacked = ScenarioMatrix.from_sum([matrix, repeated_rows], repeated_rows.shape)
        return stacked.scale(left=self.constraints.signs)

    def _gather_values(self, keys: Sequence[CoefficientKey]) -> Array:
        """Return the values of the coefficients `keys`, with one column for each."""
        random_indices = [index for index, key in enumerate(keys) if key in self._random_values]
        row_count = len(self.level.probabilities) if random_indices else 1
        values = np.tile([self._core.get_coefficient(key) for key in keys], (row_count, 1))
        for index in random_indices:
            values[:, index] = self._random_values[keys[index]]
        return values
