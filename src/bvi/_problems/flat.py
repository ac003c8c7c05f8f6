"""Complementarity problems without scenarios, whose block structure the solver detects."""

from dataclasses import replace

import numpy as np

from bvi._ipm.semilinear_map import SemilinearMap
from bvi._labels.solution_labels import SolutionLabels
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.operators.stage_operator import StageOperator
from bvi._problems.player_problems import MIN_PROBABILITY, PlayerProblems
from bvi._problems.point import Point
from bvi._problems.problem import Problem
from bvi._problems.solution_values import SolutionValues
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array


class FlatProblem(Problem):
    """The problem 0 in F(x) + N(x), in `variable_count` variables followed by multipliers.

    The last `linear_row_count` multipliers belong to linear constraints, which a certificate of
    infeasibility may use.
    """

    has_scenarios = False

    def __init__(
        self,
        F: SemilinearMap,
        bounds: Bounds,
        variable_count: int,
        linear_row_count: int,
        labels: SolutionLabels,
    ) -> None:
        z_stage = StageOperator.create_empty()
        self.labels = labels
        self.stage_operators = (StageOperator(F, bounds, variable_count), z_stage)
        self.form = StandardForm(
            F,
            z_stage.map,
            A=ScenarioMatrix.zeros(0, F.size),
            B=ScenarioMatrix.zeros(0, 0),
            d=np.zeros((1, 0)),
            equality=np.zeros(0, bool),
            x_bounds=bounds,
            z_bounds=z_stage.bounds,
            probabilities=np.ones(1),
            user_sizes=(variable_count, 0),
            x_constraint_count=linear_row_count,
        )

    def __repr__(self) -> str:
        variable_count = self.stage_operators[0].size
        multiplier_count = self.form.F.size - variable_count
        return f"<problem of {variable_count:,} variables and {multiplier_count:,} multipliers>"

    def split_point(self, form: StandardForm, point: Point) -> SolutionValues:
        x, mu = np.split(point.x[0].copy(), [self.stage_operators[0].size])
        return SolutionValues(x, np.zeros(0), mu)

    def describe_entry(self, part: str, index: int) -> str:
        multiplier_index = index - self.stage_operators[0].size
        if multiplier_index < 0:
            return self.labels.describe_entry("x", index)
        return self.labels.describe_entry("mu", multiplier_index)


class TreeProgram(FlatProblem):
    """A multistage linear or quadratic program. The rows of a node are conditional on reaching it.

    `node_probabilities` has the unconditional probability of each variable's node.
    """

    def __init__(
        self,
        F: SemilinearMap,
        bounds: Bounds,
        node_probabilities: Array,
        leaf_probabilities: Array,
        labels: SolutionLabels,
    ) -> None:
        variable_count = len(node_probabilities)
        super().__init__(F, bounds, variable_count, F.size - variable_count, labels)
        self.node_probabilities = node_probabilities
        self.leaf_probabilities = leaf_probabilities

    def describe_player_problems(self, form: StandardForm) -> PlayerProblems:
        players = PlayerProblems.from_single_objective(form)
        return replace(players, compute_row_weights=self._compute_row_weights)

    def _compute_row_weights(self, _: Point) -> Array:
        """Return the probability of the node of each row.

        That of a constraint is the smallest among its variables, which are at its node or above.
        """
        M, variable_count = self.form.F.M, len(self.node_probabilities)
        weights = np.ones(M.shape[0])
        weights[:variable_count] = np.maximum(self.node_probabilities, MIN_PROBABILITY)
        is_constraint = M.rows >= variable_count
        np.minimum.at(weights, M.rows[is_constraint], weights[M.cols[is_constraint]])
        return weights

    def evaluate_solution(self, form: StandardForm, point: Point) -> SolutionValues:
        values = self.split_point(form, point)
        # A quadratic cost equals x times its gradient at x / 2.
        cost_gradient = form.F.restrict_to_leading(len(self.node_probabilities))
        midpoint_gradient = cost_gradient(values.x[None] / 2)[0]
        cost = float(np.sum(self.node_probabilities * values.x * midpoint_gradient))
        return replace(
            values,
            objective=self.objective_sign * cost + self.objective_constant,
            probabilities=self.leaf_probabilities.copy(),
        )
