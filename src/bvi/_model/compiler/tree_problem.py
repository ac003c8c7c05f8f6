"""Compiles a model of more than two stages, and binds it to its data as one `FlatProblem`.

The unknowns are the variables, then those of the risk measures, then the multipliers.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bvi._expression.function import Function
from bvi._expression.graph import ONE, concatenate_indices
from bvi._linalg.bounds import Bounds
from bvi._model.compiler.derivatives import PartialDerivatives, differentiate_costs
from bvi._model.compiler.epigraph_checks import EpigraphChecks, compile_epigraphs
from bvi._model.compiler.nested_avar import AVAR_DATA_FIELDS, NestedAVaR
from bvi._model.compiler.player_roles import TreeRoles
from bvi._model.compiler.result_labels import (
    CONSTANTS_PART,
    FLAT_PART,
    build_expression_layout,
    build_solution_labels,
    concatenate_constant_values,
)
from bvi._model.compiler.tree_conditions import TreeConditions, find_symbol_indices
from bvi._model.compiler.tree_risk import TreeRisk
from bvi._model.expression.expression import Expression
from bvi._model.fixed_variables import FixedValues, fix_bounds
from bvi._model.model_data import ModelData, Variable
from bvi._model.reformulations.pipeline import reformulate_model
from bvi._problems.flat import FlatProblem
from bvi._problems.operators.symbolic import (
    SymbolicOperator,
    validate_finite_rows,
    validate_nonempty_bounds,
)
from bvi._problems.player_problems import PlayerProblems
from bvi._problems.player_result import PlayerResult
from bvi._problems.point import Point
from bvi._problems.risk.avar import AVaR, compute_smoothing_error, compute_tail_risk
from bvi._problems.risk.measures import Measure
from bvi._problems.solution_values import SolutionValues
from bvi._problems.standard_form import StandardForm
from bvi._problems.tree import compute_leaf_mask, reduce_along_paths
from bvi._reductions.avar_system import INDICATOR_BARRIER_WEIGHT
from bvi._utils.arrays import Array
from bvi._utils.process_group import SERIAL


class CompiledTreeModel:
    """The parts of a model on a tree that do not depend on the values of its parameters.

    The data of each function is `TreeRisk.data`.
    """

    def __init__(self, model_data: ModelData) -> None:
        assert model_data.tree is not None
        self.model_data = model_data
        self.tree = model_data.tree
        smooth_model, epigraph_terms = reformulate_model(model_data)
        conditions = TreeConditions(smooth_model, self.tree)
        derivatives = list(differentiate_costs(smooth_model, averaged=False))
        averaged_derivatives = list(differentiate_costs(smooth_model, averaged=True))
        self.nested_measures = {
            player: NestedAVaR(model_data.context, self.tree, smoothing, conditions.costs[player])
            for player, smoothing in enumerate(map(self.get_risk_key, model_data.risk_measures))
            if smoothing is not None
        }
        self._build_unknowns(conditions)
        self._build_operators(conditions, derivatives, averaged_derivatives)
        self._build_reports(conditions)
        self.tree_roles = TreeRoles(
            smooth_model, conditions, self.nested_measures, self.unknowns, self.data_symbols
        )
        symbols = [self.unknowns, concatenate_indices([]), *self.data_symbols]
        self.epigraphs = compile_epigraphs(
            smooth_model, epigraph_terms, symbols, conditions.expand_to_stage
        )

        def mark_affine_rows(is_selected: Callable[[Variable], bool]) -> Array:
            mask = np.zeros(len(self.unknowns), bool)
            mask[: self.variable_count] = concatenate_indices(
                np.full(block.symbols.size, is_selected(variable))
                for variable, block in zip(
                    smooth_model.variables, conditions.variable_blocks, strict=True
                )
            )
            return mask & ~self.unscaled_operator.is_nonlinear

        self.is_balance = mark_affine_rows(lambda variable: variable.is_balance)
        # The rows that are declared as conditions, and not derived from a player's objective.
        self.is_declared_condition = mark_affine_rows(
            lambda variable: variable.owner is None and variable.source_constraint is None
        )

    @staticmethod
    def get_risk_key(measure: Measure) -> str | None:
        """Return the smoothing of a declared `measure`, or None if it needs no conditions.

        Nothing else affects the compilation. The unknowns do not depend on the value of a weight
        that is an expression, so that solutions can be differentiated where it is 0.
        """
        if isinstance(measure, AVaR) and (
            isinstance(measure.weight, Expression) or measure.weight > 0
        ):
            return measure.smoothing
        return None

    def insert_risk_entries(self, model_entries: Array, risk_entries: Array) -> Array:
        """Insert `risk_entries` between the entries for the variables and the multipliers."""
        split = self.variable_count
        return np.r_[model_entries[:split], risk_entries, model_entries[split:]]

    def _build_function(self, nodes: Array) -> Function:
        return Function(self.model_data.graph, nodes, self.unknowns, self.data_symbols)

    def _build_unknowns(self, conditions: TreeConditions) -> None:
        """Order the unknowns and the data, and build the bounds of variables and multipliers."""
        graph, measures = self.model_data.graph, self.nested_measures.values()
        blocks = [*conditions.variable_blocks, *conditions.multiplier_blocks]
        self.variable_count = sum(block.symbols.size for block in conditions.variable_blocks)
        self.linear_row_count = conditions.linear_row_count
        self._model_unknowns = concatenate_indices(block.symbols for block in blocks)
        self.unknowns = self.insert_risk_entries(
            self._model_unknowns, concatenate_indices(measure.symbols for measure in measures)
        )
        self.is_indicator = concatenate_indices(
            measure.is_indicator for measure in measures
        ).astype(bool)
        self.data_symbols = [
            conditions.parameter_symbols,
            concatenate_indices(measure.parameter_symbols for measure in measures),
        ]
        self._lower = concatenate_indices(block.lower for block in blocks)
        self._upper = concatenate_indices(block.upper for block in blocks)
        self.bounds = [
            Function(graph, nodes, concatenate_indices([]), self.data_symbols)
            for nodes in (self._lower, self._upper)
        ]

    def _build_operators(
        self,
        conditions: TreeConditions,
        derivatives: Sequence[PartialDerivatives],
        averaged_derivatives: Sequence[PartialDerivatives],
    ) -> None:
        """Build the operator, its density-scaled variant, and the map between their unknowns."""
        graph = self.model_data.graph
        densities = {player: measure.densities for player, measure in self.nested_measures.items()}
        multiplier_owners, sharing_players = conditions.find_multiplier_owners()
        # Shared constraints and averaged costs carry no density, so their players are not scaled.
        averaging_players = concatenate_indices(
            partials.symbol_owners for partials in averaged_derivatives
        )
        scaled_players = densities.keys() - {*sharing_players.tolist(), *averaging_players.tolist()}
        self.scaled_players = frozenset(scaled_players)

        # Scaling down the rows of the risk measures raises the barrier weight of the indicators,
        # relative to the other finite bounds at a tree node.
        finite_bound_count = (self._lower != graph.create_constants(-np.inf)).sum()
        finite_bound_count += (self._upper != graph.create_constants(np.inf)).sum()
        indicator_weight = INDICATOR_BARRIER_WEIGHT * finite_bound_count / len(self.tree.parents)
        risk_row_scale = 1 / max(indicator_weight, 1)

        def build_operator(players: Collection[int], risk_rows: Array) -> SymbolicOperator:
            rows = conditions.build_rows(self._model_unknowns, derivatives, densities, players)
            rows = self.insert_risk_entries(rows, risk_rows)
            return SymbolicOperator(graph, rows, self.unknowns, self.data_symbols)

        risk_rows = concatenate_indices(measure.rows for measure in self.nested_measures.values())
        self.unscaled_operator = self.density_scaled_operator = build_operator([], risk_rows)
        if self.nested_measures:
            scaled_risk_rows = graph.scale(risk_row_scale, risk_rows)
            self.density_scaled_operator = build_operator(scaled_players, scaled_risk_rows)

        factors = np.full(len(self.unknowns), ONE)
        for multipliers, owners, stage in multiplier_owners:
            for player in scaled_players & set(owners.tolist()):
                indices = find_symbol_indices(self.unknowns, multipliers[:, owners == player])
                factors[indices] = densities[player][0][stage - 1][:, None]
        self.multiplier_densities = self._build_function(factors)

    def _build_reports(self, conditions: TreeConditions) -> None:
        """Build the functions that evaluate costs, risk measures and named expressions."""
        model_data = self.model_data
        # These are the declared costs, since an epigraph variable is free where a density is zero.
        costs_by_stage = [
            conditions.expand_to_stage(model_data.get_stage_costs(stage), stage)
            for stage in range(1, self.tree.stages + 1)
        ]
        self.node_costs = self._build_function(np.vstack(costs_by_stage).T.ravel())
        expression_labels, nodes_by_part = build_expression_layout(
            model_data,
            lambda expression: conditions.expand_to_stage(expression.entries, expression.stage),
        )
        self.labels = [*conditions.labels, *expression_labels]
        self.named_expressions = self._build_function(nodes_by_part[FLAT_PART])
        self.first_stage_costs = self._build_function(costs_by_stage[0][0])
        # For each risk-averse player: the value of its measure, then its density at each node.
        self.risk_reports = {
            player: self._build_function(
                concatenate_indices([measure.root_value, *measure.densities[0]])
            )
            for player, measure in self.nested_measures.items()
        }


class TreeModelProblem(FlatProblem):
    """A compiled model on a tree with the current values of its parameters."""

    has_derived_data = True
    has_stable_names = True

    def __init__(
        self, compiled: CompiledTreeModel, measures: Sequence[Measure], fixed_values: FixedValues
    ) -> None:
        model_data, tree, is_indicator = compiled.model_data, compiled.tree, compiled.is_indicator
        self.compiled = compiled
        self.risk_measures = measures
        self._constant_values = concatenate_constant_values(model_data)
        parameter_values = concatenate_indices(
            parameter.values for parameter in model_data.parameters.values()
        ).astype(float)[None]

        # The bounds do not depend on the risk measures, so zeros suffice for those.
        data = [
            parameter_values,
            np.zeros((1, len(AVAR_DATA_FIELDS) * len(compiled.nested_measures))),
        ]
        lower, upper = (function(None, data)[0] for function in compiled.bounds)
        bounds = Bounds(
            compiled.insert_risk_entries(lower, np.where(is_indicator, 0.0, -np.inf))[None],
            compiled.insert_risk_entries(upper, np.where(is_indicator, 1.0, np.inf))[None],
        )
        labels = build_solution_labels(model_data, compiled.labels)
        bounds = fix_bounds(
            bounds, fixed_values, labels, "x", None, lambda k, _: labels.describe_entry("x", k)
        )
        all_false = np.zeros(len(lower), bool)
        self.risk = risk = TreeRisk(
            risk_averse_measures={
                player: measure
                for player, measure in enumerate(measures)
                if player in compiled.nested_measures and isinstance(measure, AVaR)
            },
            scaled_players=compiled.scaled_players,
            parameter_values=parameter_values,
            bounds=bounds,
            is_indicator=compiled.insert_risk_entries(all_false, is_indicator),
            is_risk_row=compiled.insert_risk_entries(all_false, np.ones_like(is_indicator)),
            unscaled_operator=compiled.unscaled_operator,
            density_scaled_operator=compiled.density_scaled_operator,
            multiplier_densities=compiled.multiplier_densities,
            leaf_probabilities=reduce_along_paths(
                tree, [level.probabilities for level in tree.levels], np.multiply, 1.0
            ),
        )
        F = risk.build_operator(is_density_scaled=False)
        x_size = compiled.variable_count + len(is_indicator)
        self._risk_indices = range(compiled.variable_count, x_size)
        super().__init__(F, bounds, x_size, compiled.linear_row_count, labels)
        validate_nonempty_bounds(bounds, lambda index, _: self.describe_entry("x", index))
        validate_finite_rows(F.M, F.c, lambda index, _: self.describe_entry("x", index))
        is_free = np.isinf(bounds.lower[0]) & np.isinf(bounds.upper[0])
        self.form = replace(
            self.form,
            declared_equation_masks=(compiled.is_declared_condition & is_free, np.zeros(0, bool)),
            nested_risk=risk if risk.risk_averse_measures else None,
            balance_masks=(compiled.is_balance, np.zeros(0, bool)),
        )
        self._epigraph_checks = EpigraphChecks(compiled.epigraphs, risk.data, labels)
        self._epigraph_checks.validate_data()

    def describe_player_problems(self, form: StandardForm) -> PlayerProblems:
        tree_roles, checks = self.compiled.tree_roles, self._epigraph_checks
        return PlayerProblems(
            decision_owners=tree_roles.roles.decision_owners,
            constraint_owners=tree_roles.roles.constraint_owners,
            player_names=self.labels.players,
            compute_row_weights=partial(tree_roles.compute_row_weights, self.risk.data),
            epigraph=checks if checks.needs_solution else None,
        )

    def describe_entry(self, part: str, index: int) -> str:
        if index in self._risk_indices:
            players = list(self.risk.risk_averse_measures)
            player = players[
                self._risk_indices.index(index) * len(players) // len(self._risk_indices)
            ]
            return f"the risk measure of player {self.labels.players[player]!r}"
        return super().describe_entry(part, index)

    def evaluate_solution(self, form: StandardForm, point: Point) -> SolutionValues:
        compiled, data = self.compiled, self.risk.data
        first_stage_costs = compiled.first_stage_costs(point.x, data)[0]
        stage_ends = np.cumsum([len(level.parents) for level in compiled.tree.levels])
        node_costs = compiled.node_costs(point.x, data).reshape(-1, stage_ends[-1])
        signs = compiled.model_data.objective_signs
        players = tuple(
            replace(
                self._evaluate_player(player, np.split(costs, stage_ends[:-1]), point),
                first_stage_cost=float(first_stage_costs[player]),
                maximizes=signs[player] < 0,
            )
            for player, costs in enumerate(node_costs)
        )
        sign = compiled.model_data.single_objective_sign
        return replace(
            self.split_point(form, point),
            players=players,
            objective=None if sign is None else sign * players[0].whole_cost,
            probabilities=self.risk.leaf_probabilities.copy(),
            derived_values={
                FLAT_PART: compiled.named_expressions(point.x, data)[0],
                CONSTANTS_PART: self._constant_values,
            },
        )

    def _evaluate_player(self, player: int, stage_costs: list[Array], point: Point) -> PlayerResult:
        """Return the distribution and the risk of a player's costs after the first stage."""
        tree, probabilities = self.compiled.tree, self.risk.leaf_probabilities
        measure = self.risk_measures[player]
        costs = reduce_along_paths(tree, stage_costs, np.add, 0.0)
        mean = float(np.sum(probabilities * costs))
        result = PlayerResult(self.labels.players[player], costs, probabilities.copy(), mean, mean)
        if not isinstance(measure, AVaR):
            return result
        if np.isfinite(costs).all():
            var, avar = compute_tail_risk(costs, probabilities, measure.level, SERIAL)
            result = replace(result, var=var, avar=avar)
        if player not in self.compiled.risk_reports:
            return result
        report = self.compiled.risk_reports[player](point.x, self.risk.data)[0]
        risk, densities = report[0], report[1:]
        tau = measure.tau or 0.0
        return replace(
            result,
            risk=float(risk),
            probabilities=probabilities * densities[compute_leaf_mask(tree)],
            tau=tau,
            smoothing_error=(tree.stages - 1) * compute_smoothing_error(measure, tau),
        )
