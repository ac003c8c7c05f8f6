"""The master (51) as in the paper: one set of convex weights, and x among its variables.

    0 in F(x) + A' Mu alpha

In the block system, x_w is the block, and the variables of `FirstStageSystem` link the blocks. This
master also serves an F that couples the scenarios, as that of a game does.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvi._ipm.block_mcp import BlockMCP, MatrixTerm, Scaling
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.benders.first_stage import CutModel, FirstStageSystem
from bvi._methods.benders.iterates import MasterPoint, SubproblemSolution
from bvi._methods.benders.master import (
    ACCURACY_DIVISOR,
    MAX_EXACT_GAP,
    MAX_INEXACT_GAP,
    MIN_RELATIVE_GAP,
    BendersMaster,
    ProximalTerm,
    compute_max_column_count,
)
from bvi._methods.benders.options import BendersOptions
from bvi._methods.decomposition.column_pool import ColumnPool
from bvi._methods.interior_point.inner_solves import solve_inner_system
from bvi._methods.solve_state import SolveState
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array
from bvi._utils.resource_limits import require_memory

# Without safeguards, the relative gap that sets the accuracy is capped at this, so that the master
# is as accurate as the solver allows.
MAX_REFERENCE_GAP = 1e-12
# The regularization, which is small enough to allow that accuracy.
MASTER_REGULARIZATION = 1e-12
# The scale of alpha is the relative gap to the negative of this power. With a larger exponent, the
# barrier would move the weights far from their start.
ALPHA_SCALE_EXPONENT = 0.25
# The initial barrier parameter is this fraction of the relative gap, for the same reason.
INITIAL_BARRIER_RATIO = 1e-2
# `idle_rounds` is divided by this. Old columns were computed with other values of the coupling,
# such as risk densities, and rarely become active again.
INACTIVITY_DIVISOR = 4
# The memory for each pair of a column and an entry of x: five arrays of doubles.
BYTES_PER_COLUMN_ENTRY = 40.0


class HullColumn(NamedTuple):
    """A subproblem's multipliers, with the products that the master needs."""

    mu: Array
    x_gradient: Array  # A' mu
    cut_gradient: Array  # E[B' mu]
    coupling_residual: Array  # Its column of C.


class HullMaster(BendersMaster):
    """The master over the convex hull of the columns."""

    def __init__(
        self, form: StandardForm, state: SolveState, scaling: Scaling, options: BendersOptions
    ) -> None:
        super().__init__(form)
        self._state = state
        self._scaling = scaling
        self._has_resolvent_columns = options.columns == "resolvent"
        self._column_pool: ColumnPool[HullColumn]
        if options.safeguards:
            self._max_gap = MAX_INEXACT_GAP if options.inexact else MAX_EXACT_GAP
            max_inactive_iterations = -(-options.idle_rounds // INACTIVITY_DIVISOR)
            self._column_pool = ColumnPool(max_inactive_iterations, compute_max_column_count(form))
        else:
            self._max_gap = MAX_REFERENCE_GAP
            self._column_pool = ColumnPool()

    @property
    def column_count(self) -> int:
        return len(self._column_pool)

    def add_column(self, solution: SubproblemSolution) -> None:
        mu = solution.point.mu
        self._column_pool.add_column(
            HullColumn(mu, self._form.A.T @ mu, solution.cut_gradient, solution.coupling_residual)
        )

    def solve(
        self,
        G: SemilinearMap,
        previous: MasterPoint,
        proximal_term: ProximalTerm,
        relative_gap: float,
    ) -> MasterPoint:
        form, pool = replace(self._form, G=G), self._column_pool
        require_memory(
            BYTES_PER_COLUMN_ENTRY * len(pool) * previous.x.size, f"a master of {len(pool)} columns"
        )
        cut_gradients = np.array([column.cut_gradient for column in pool.columns])
        first_stage = FirstStageSystem(
            form, self._build_cut_model(previous.z, cut_gradients), proximal_term
        )
        # Late columns differ little, so their rows are small relative to the others.
        gap = float(np.clip(relative_gap, MIN_RELATIVE_GAP, 1.0))
        scale = form.split_by_part(self._scaling.variable_scale)
        objective_scale = self._scaling.objective_scale
        link_scale = first_stage.compute_variable_scale(
            scale.z, objective_scale * gap**0.5, gap**-ALPHA_SCALE_EXPONENT
        )
        x_weight = ScenarioMatrix.from_diagonal(proximal_term.x_weight + np.zeros((1, form.F.size)))
        F = form.F.add_linear_term(x_weight.drop_zeros(), previous.x)
        x, y, _ = solve_inner_system(
            self._build_system(F, first_stage),
            self._state,
            Scaling(np.r_[scale.x, link_scale], objective_scale),
            min(gap, self._max_gap) / ACCURACY_DIVISOR,
            None if form.is_affine else (previous.x, first_stage.build_warm_start(pool.weights)),
            regularization=MASTER_REGULARIZATION,
            barrier_parameter=min(gap, MAX_INEXACT_GAP) * INITIAL_BARRIER_RATIO,
        )
        z, alpha, theta = first_stage.extract_solution(y)
        mu = np.zeros_like(previous.mu)
        for weight, column in zip(alpha, pool.columns, strict=True):
            if weight:
                mu = mu + weight * column.mu
        pool.update_and_prune(alpha)
        return MasterPoint(x, z, mu, theta, -alpha @ cut_gradients)

    def _build_cut_model(self, z: Array, cut_gradients: Array) -> CutModel:
        form, columns = self._form, self._column_pool.columns
        newest, rhs = columns[-1], form.d - form.B @ z
        constants = np.array(
            [form.compute_expectation(np.vecdot(column.mu - newest.mu, rhs)) for column in columns]
        )
        coupling_residuals = None
        if self._has_resolvent_columns:
            coupling_residuals = np.array([column.coupling_residual for column in columns])
        gradients = cut_gradients - newest.cut_gradient
        return CutModel(z, newest.cut_gradient, gradients, constants, coupling_residuals)

    def _build_system(self, F: SemilinearMap, first_stage: FirstStageSystem) -> BlockMCP:
        form, x_size = self._form, self._form.F.size
        *older_columns, newest = self._column_pool.columns
        shape = (x_size + first_stage.size,) * 2
        alpha_terms = [
            MatrixTerm(
                ScenarioMatrix(
                    np.arange(x_size),
                    np.full(x_size, alpha_index),
                    column.x_gradient - newest.x_gradient,
                    shape,
                ),
                is_skew=True,
            )
            for alpha_index, column in enumerate(older_columns, x_size + form.G.size)
        ]
        return BlockMCP(
            terms=(MatrixTerm(F.M), *alpha_terms),
            offsets=(F.c + newest.x_gradient,),
            bound_segments=(form.x_bounds,),
            weights=form.probabilities,
            nonlinear=F.nonlinear,
            linking_map=first_stage.operator,
            linking_bounds=first_stage.bounds,
            process_group=form.process_group,
        )
