"""Partitions a VI into blocks and the constraints that couple them.

The variables are u = (x, lambda, mu): x with the multipliers of any piecewise-linear terms, then
the multipliers of the nonlinear rows, then those of the linear rows. Each row of u is a separate
problem: there is one for a `VI`, and one for each scenario inside Benders.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.constraints.nonlinear import (
    NonlinearConstraintRows,
    append_nonlinear_constraints,
)
from bvi._problems.standard_form import StandardForm
from bvi._problems.vi import VI
from bvi._utils.arrays import Array

# The group of a row that does not belong to exactly one block.
COUPLING_GROUP = -1
# The pattern of a nonlinear constraint is read at a random point in this range, where no
# derivative is likely to vanish or to be undefined.
PATTERN_SAMPLE_RANGE = (0.5, 1.5)


class BlockStructure:
    """The optimality conditions of a VI, with the block of each variable and multiplier.

    `groups` gives the block of each of the user's variables. With `elastic_diagonal`, the diagonal
    of P, the linear rows are A x <= d + P mu, and P mu is part of the operator as in (33).

    Attributes
    ----------
    size, decision_count : int
        The number of entries of u, and the number of the user's variables at its start.
    linear_offset : int
        The index in u of the first multiplier of a linear row.
    bounds : Bounds
        The bounds of u.
    conditions : SemilinearMap
        The optimality conditions in u.
    groups : array of int
        The block of each entry of u, or COUPLING_GROUP.
    is_multiplier, is_coupling, is_local_multiplier : array of bool
        The masks of the multipliers of all constraints, of the coupling entries of u, and of the
        multipliers of the constraints within one block.
    is_nonlinear_coupling : array of bool
        The mask of the multipliers of the nonlinear constraints that couple the blocks.
    """

    def __init__(
        self,
        F: SemilinearMap,
        bounds: Bounds,
        groups: Array,
        A: ScenarioMatrix,
        d: Array,
        equality: Array,
        nonlinear_constraints: Sequence[NonlinearConstraintRows] = (),
        elastic_diagonal: Array | None = None,
        block_names: Sequence[Hashable] = (),
    ) -> None:
        self.block_names = block_names
        self.F = F
        self.x_bounds = bounds
        self.nonlinear_constraints = nonlinear_constraints
        self.decision_count = len(groups)
        self.A = A
        self.d = d
        self.equality = equality
        _, lagrangian_bounds = append_nonlinear_constraints(F, bounds, nonlinear_constraints)
        self.bounds = lagrangian_bounds.concatenate(Bounds.from_equality_mask(equality))
        self.size = self.bounds.lower.shape[1]
        self.linear_offset = self.size - len(equality)
        if elastic_diagonal is None:
            self.elastic_matrix = ScenarioMatrix.zeros(self.size, self.size)
        else:
            self.elastic_matrix = ScenarioMatrix.from_diagonal(elastic_diagonal).shift_indices(
                self.linear_offset, self.linear_offset
            )
        self.conditions = self.build_conditions(F)

        self.groups = self._assign_multiplier_groups(groups)
        self.is_multiplier = np.arange(self.size) >= F.size
        self.is_coupling = self.groups == COUPLING_GROUP
        self.is_local_multiplier = self.is_multiplier & ~self.is_coupling
        self.is_nonlinear_coupling = self.is_coupling & (np.arange(self.size) < self.linear_offset)

    @classmethod
    def from_problem(cls, problem: VI, form: StandardForm) -> Self:
        """Partition `form`, which may have other affine terms than `problem`, by its blocks."""
        if problem.variable_groups is None or problem.block_names is None:
            raise ValueError(
                'method="dantzig-wolfe" requires blocks: pass VI(..., blocks=labels), '
                "where labels[j] is the block of x[j]"
            )
        stage = problem.stage_operators[0]
        size = stage.map.size
        return cls(
            replace(form.F.restrict_to_leading(size), nonlinear=stage.map.nonlinear),
            stage.bounds,
            problem.variable_groups,
            form.A.with_shape(form.row_count, size),
            form.d,
            form.equality,
            list(problem.nonlinear_constraints.values()),
            block_names=problem.block_names,
        )

    def build_conditions(
        self, F: SemilinearMap, include_nonlinear_constraints: bool = True
    ) -> SemilinearMap:
        """Return the optimality conditions in u for the operator `F`."""
        lagrangian, _ = append_nonlinear_constraints(F, self.x_bounds, self.nonlinear_constraints)
        if not include_nonlinear_constraints:
            lagrangian = replace(lagrangian, nonlinear=F.nonlinear)
        A = self.A.with_shape(self.A.shape[0], self.linear_offset)
        conditions = lagrangian.append_constraints(A, self.d)
        return replace(conditions, M=conditions.M + self.elastic_matrix)

    def build_master_operator(self) -> SemilinearMap:
        """Return the conditions without the local constraints, which every column satisfies."""
        M, is_local = self.conditions.M, self.is_local_multiplier
        return replace(
            self.conditions,
            M=M.select_entries(~(is_local[M.rows] | is_local[M.cols]) | (M.rows == M.cols)),
            c=np.where(is_local, 0.0, self.conditions.c),
        )

    def _assign_multiplier_groups(self, decision_groups: Array) -> Array:
        """Extend `decision_groups` to all of u."""
        F = self.F
        sample = np.random.default_rng(0).uniform(*PATTERN_SAMPLE_RANGE, (1, F.size))
        sample = self.x_bounds.clip(sample)[:1, : self.decision_count]
        is_decision = np.arange(F.size) < self.decision_count
        matrices = [
            F.M.extract_submatrix(~is_decision, is_decision),  # The piecewise-linear terms.
            *(constraint.evaluate_jacobian(sample) for constraint in self.nonlinear_constraints),
        ]
        groups = np.concatenate(
            [decision_groups, *(_find_row_groups(matrix, decision_groups) for matrix in matrices)]
        )
        # An empty row couples nothing, and would only enlarge the master.
        has_entries = np.bincount(self.A.rows, minlength=self.A.shape[0]) > 0
        return np.r_[groups, np.where(has_entries, _find_row_groups(self.A, groups), 0)]


def split_indices(labels: Array, label_count: int) -> list[Array]:
    """Return for each label from 0 to `label_count` - 1 the indices at which it occurs."""
    ends = np.cumsum(np.bincount(labels, minlength=label_count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])


def _find_row_groups(matrix: ScenarioMatrix, groups: Array) -> Array:
    """Return for each row the one group of its variables, or else COUPLING_GROUP."""
    min_groups, max_groups = np.full(matrix.shape[0], len(groups)), np.full(matrix.shape[0], -1)
    np.minimum.at(min_groups, matrix.rows, groups[matrix.cols])
    np.maximum.at(max_groups, matrix.rows, groups[matrix.cols])
    return np.where(min_groups == max_groups, min_groups, COUPLING_GROUP)
