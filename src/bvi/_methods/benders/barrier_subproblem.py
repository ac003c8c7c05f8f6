"""The subproblem (32) on the central path, and its columns. See cpp/benders for the kernel.

The rows of a risk-averse player, and the multipliers of its own constraints, are divided by its
density xi. Only the terms that it shares with other players then contain xi:

    0 in gradient(x) + A_own' mu + (A_shared' mu) / xi

The parameters of a scenario are the links, with the outputs B' mu, and then the changes of log xi,
with the players' costs as outputs.
"""

from dataclasses import replace

import numpy as np

from bvi._ipm.block_arrow_solver import BlockArrowSolver, BlockDetection, SolverResources
from bvi._ipm.block_mcp import BlockMCP, MatrixTerm, Scaling
from bvi._ipm.linearization import NonFiniteOperatorError, expand_to_union_pattern
from bvi._ipm.semilinear_map import NonlinearTerm, SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.benders.barrier_links import Links
from bvi._native import core
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._reductions.avar import get_risk_term
from bvi._utils.arrays import Array, hstack_broadcast

# Q is this multiple of the probability times the inverse metric. A scenario that is much stiffer
# than the mean then stays at its nonsmooth point, where its column shows that point to the master.
SUBPROBLEM_ELASTICITY = 1.5
# The multiple for the columns, which bounds their derivatives but barely changes the Newton step.
COLUMN_ELASTICITY = 0.03
# With more links, Q uses the metric's diagonal, since a dense block would dominate the factors.
MAX_DENSE_METRIC_SIZE = 40
# A step of a nonlinear F is halved at most this often, and the rest is negligible.
MAX_HALVING_COUNT = 40
# The error of its linearization may be this fraction of the predicted change,
MAX_MODEL_ERROR_RATIO = 0.5
# plus this multiple of t, which permits steps where the Jacobian vanishes.
MODEL_ERROR_BARRIER_RATIO = 10.0


class BarrierSubproblem:
    """The iterates of the local scenarios of `form`, whose risk-neutral operator is `F`.

    Attributes
    ----------
    t : float
        The product of each slack and its dual on the central path.
    metric : array
        An estimate of the expected derivative of the links' outputs. The master updates it.
    has_feedback : bool
        Whether the scenarios depend on the densities.
    is_step_limited : bool
        Whether the nonlinearity of F has shortened a local step since the last `accept_step`.
    """

    def __init__(
        self,
        form: StandardForm,
        F: SemilinearMap,
        links: Links,
        resources: SolverResources,
        scaling: Scaling,
        start: Point,
        t: float,
    ) -> None:
        self._form, self._F, self._links, self._resources = form, F, links, resources
        self.t, self.is_step_limited = t, False
        n, group, player_count = form.F.size, form.process_group, len(links.players)
        self._size = size = n + form.row_count
        is_shared = (links.row_owners[form.A.rows] < 0) & (links.x_owners[form.A.cols] >= 0)
        shared_A = form.A.select_entries(is_shared).shift_indices(n, 0)
        shared_M = ScenarioMatrix.from_sum([form.F.M, shared_A.T], (n, size))
        self._shared_terms = SemilinearMap(shared_M, form.F.c)
        has_shared_terms = group.allreduce_max(len(shared_M.rows) > 0 or bool(form.F.c.any()))
        self.has_feedback = bool(player_count and has_shared_terms)

        B, p = links.matrix.shift_indices(size, n), form.probabilities[:, None]
        elastic_B = B.select_entries(B.rows < size + links.elastic_count)
        root_p: Array = np.sqrt(p if (p != p[:1]).any() else p[:1])
        self._constant_terms = (
            MatrixTerm(F.M),
            MatrixTerm(-shared_A),
            MatrixTerm(form.A.select_entries(~is_shared).T.shift_indices(0, n), is_skew=True),
            MatrixTerm(replace(elastic_B, values=root_p * elastic_B.values), is_skew=True),
            MatrixTerm(B.shift_indices(links.count, 0), is_skew=True),
        )
        # The first stage enforces the bounds of a copy.
        is_copy = np.isin(np.arange(n), links.copies)
        lower, upper = form.x_bounds
        x_bounds = Bounds(np.where(is_copy, -np.inf, lower), np.where(is_copy, np.inf, upper))
        self._bounds = (x_bounds, form.mu_bounds, Bounds.create_unbounded(links.count))

        scale = form.split_by_part(scaling.variable_scale)
        link_scale = scale.z[links.z_indices]
        elastic_scale = link_scale * np.sqrt(group.allreduce_sum(form.scenario_count))
        variable_scale = np.r_[scale.x, scale.mu, elastic_scale, link_scale, np.ones(player_count)]
        self._scaling = Scaling(variable_scale, scaling.objective_scale)
        self.metric: Array = np.diag(max(t, scaling.objective_scale) / link_scale**2)
        dense_count = links.elastic_count * (links.elastic_count <= MAX_DENSE_METRIC_SIZE)
        is_dense = np.arange(links.count) < dense_count
        self._metric_pattern = np.nonzero(np.outer(is_dense, is_dense) | (self.metric > 0))

        self._u: Array = np.c_[start.x, start.mu, np.zeros((form.scenario_count, links.count))]
        self._u[:, links.copies] = start.z[links.originals]
        self._y: Array = np.r_[start.z[links.z_indices], np.zeros(player_count)]
        self._densities: Array = np.ones((form.scenario_count, player_count))
        self._jacobians: dict[str, ScenarioMatrix] = {}
        self._create_kernel(self._build_system(SUBPROBLEM_ELASTICITY))

    def center_scenarios(self, max_step_count: int) -> int:
        """Take Newton steps toward the central path, until one is full. Return their count."""
        for step_count in range(1, max_step_count + 1):
            if step_count == 1 or self._F.nonlinear is not None:
                self._update_kernel(SUBPROBLEM_ELASTICITY)
            if not self._kernel.compute_centering_step(self._y, self.t):
                break
        return int(self._form.process_group.allreduce_max(step_count))

    def compute_columns(self) -> tuple[Array, Array, float]:
        """Return the columns, z minus each scenario's own z, and the mean number of bounds.

        Without risk, there is one column: the expectation over all processes.
        """
        links, group = self._links, self._form.process_group
        self._update_kernel(COLUMN_ELASTICITY)
        columns, centers, pair_count = self._kernel.compute_columns(
            self._y, self.t, not links.players
        )
        if links.players:
            costs = get_risk_term(self._form).cost_model.evaluate(self._u[:, : self._F.size])
            columns[:, links.count :, 0] = costs[:, links.players]
        else:
            columns = group.allreduce_sum(columns)
        if group.allreduce_max(not np.isfinite(columns).all()):
            raise NonFiniteOperatorError
        return columns, self._y[: links.count] - centers, float(group.allreduce_sum(pair_count))

    def predict_step(self, dz: Array, densities: Array, t: float) -> float:
        """Compute the Newton step to a master's solution, and return its expected error."""
        log_changes: Array = np.zeros((1, len(self._links.players)))
        if self.has_feedback:
            log_changes = np.log(densities / self._densities)
        dy = hstack_broadcast(dz[None, self._links.z_indices], log_changes)
        error = self._kernel.predict_step(self._y, dy, t)
        return float(self._form.process_group.allreduce_sum(error))

    def accept_step(self, z: Array, densities: Array, t: float) -> Point:
        """Adopt the last predicted step, and return the point of the problem at its full length."""
        self._y[: self._links.count], self._densities = z[self._links.z_indices], densities
        self.t, self.is_step_limited = t, False
        u = self._solver.get_point()[0] + self._solver.get_direction()[0]
        x, mu = u[:, : self._F.size], u[:, self._F.size : self._size]
        return self._form.clip_point(Point(x, z, mu * self._get_densities(self._links.row_owners)))

    def _get_densities(self, owners: Array) -> Array:
        return hstack_broadcast(self._densities, np.ones((1, 1)))[:, owners]

    def _update_kernel(self, elasticity: float) -> None:
        """Take the pending step if the coefficients depend on it, and load them."""
        if (term := self._F.nonlinear) is not None:
            self._limit_steps(term)
        if term is not None or self._links.players:
            self._kernel.take_pending_step()
            self._u, _ = self._solver.get_point()
        if not self._solver.reload_coefficients(system := self._build_system(elasticity)):
            self._create_kernel(system)

    def _create_kernel(self, system: BlockMCP) -> None:
        scaling = self._scaling
        self._solver = BlockArrowSolver(system, self._resources, scaling, BlockDetection.SCENARIOS)
        self._solver.start_at(self._u, self._y, self.t / scaling.objective_scale)
        self._kernel = core.BarrierSubproblem(self._solver.native, self._links.count)

    def _limit_steps(self, term: NonlinearTerm) -> None:
        """Halve each scenario's pending step until the linearization of `term` is accurate."""
        steps = self._solver.get_scenario_steps()
        x, dx = self._u[:, : term.size], self._solver.get_direction()[0][:, : term.size]
        dx, model = np.where(steps[:, None] > 0, dx, 0.0), self._model
        for _ in range(MAX_HALVING_COUNT):
            move: Array = steps[:, None] * dx
            errors: Array = np.abs((term.evaluate(x + move) - model(x + move)) * move).sum(axis=1)
            changes: Array = np.abs((model.M @ move) * move).sum(axis=1)
            limits = MAX_MODEL_ERROR_RATIO * changes + MODEL_ERROR_BARRIER_RATIO * self.t
            if (errors <= limits).all():
                break
            steps, self.is_step_limited = np.where(errors <= limits, steps, steps / 2), True
        self._solver.limit_scenario_steps(steps)

    def _expand_pattern(self, name: str, jacobian: ScenarioMatrix) -> ScenarioMatrix:
        """Return `jacobian` on the union of all patterns that it has had under `name`."""
        previous = self._jacobians.get(name, jacobian)
        self._jacobians[name] = expand_to_union_pattern(jacobian, previous)
        return self._jacobians[name]

    def _build_system(self, elasticity: float) -> BlockMCP:
        """Return the scenarios, linearized at the iterate."""
        form, links, u, n = self._form, self._links, self._u[:, : self._size], self._F.size
        rows, cols = self._metric_pattern
        H = ScenarioMatrix(rows, cols, self.metric[None, rows, cols] / elasticity, (0, 0))
        matrices, offset = [H.shift_indices(self._size, self._size)], self._F.c
        first_cost_row = self._size + 2 * links.count
        if (term := self._F.nonlinear) is not None:
            self._model = model = term.linearize(u[:, : term.size])
            matrices.append(self._expand_pattern("F", model.M))
            offset = offset + hstack_broadcast(model.c, np.zeros((1, n - term.size)))
        if links.players and (elasticity == COLUMN_ELASTICITY or "costs" not in self._jacobians):
            jacobian = get_risk_term(form).cost_model.evaluate_jacobian(u[:, :n])
            is_risk_averse = np.isin(np.arange(jacobian.shape[0]), links.players)
            jacobian = jacobian.extract_submatrix(is_risk_averse, np.ones(n, bool))
            self._expand_pattern("costs", jacobian.shift_indices(first_cost_row, 0))
        matrices += [self._jacobians["costs"]] if links.players else []
        if self.has_feedback:
            shared_terms = self._shared_terms.scale_rows(1 / self._get_densities(links.x_owners))
            rows = np.flatnonzero(links.x_owners >= 0)
            cols, slopes = first_cost_row + links.x_owners[rows], -shared_terms(u)[:, rows]
            matrices += [shared_terms.M, ScenarioMatrix(rows, cols, slopes, (0, 0))]
            offset = offset + shared_terms.c
        return BlockMCP(
            terms=(*self._constant_terms, *map(MatrixTerm, matrices)),
            offsets=(offset, form.d),
            bound_segments=self._bounds,
            weights=form.probabilities,
            linking_map=SemilinearMap.zeros(len(self._y)),
            linking_bounds=Bounds.create_unbounded(len(self._y)),
        )
