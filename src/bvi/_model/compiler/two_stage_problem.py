"""Compiles a two-stage model, and binds it to its data as a `StochasticGame`."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
lazy from scipy.optimize import LinearConstraint

from bvi._expression.function import Function
from bvi._expression.graph import ZERO, Degree, concatenate_indices
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._model.compiler.derivatives import differentiate_costs
from bvi._model.compiler.epigraph_checks import EpigraphChecks, compile_epigraphs
from bvi._model.compiler.player_roles import find_two_stage_roles
from bvi._model.compiler.result_labels import (
    CONSTANTS_PART,
    FLAT_PART,
    SCENARIO_PART,
    build_expression_layout,
    build_solution_labels,
    concatenate_constant_values,
)
from bvi._model.compiler.two_stage_conditions import (
    TwoStageConditions,
    is_risk_averse,
)
from bvi._model.fixed_variables import FixedValues, fix_bounds
from bvi._model.model_data import ModelData
from bvi._model.reformulations.pipeline import reformulate_model
from bvi._model.scenario_alignment import ScenarioTable, align_scenarios, collect_scenario_tables
from bvi._native import core
from bvi._problems.games.costs import CostModel, QuadraticCostModel
from bvi._problems.games.game import StochasticGame
from bvi._problems.operators.definitions import Affine
from bvi._problems.operators.symbolic import (
    SymbolicOperator,
    SymbolicTerm,
    validate_finite_rows,
    validate_nonempty_bounds,
)
from bvi._problems.player_problems import ALL_PLAYERS, NO_PLAYER, PlayerProblems
from bvi._problems.point import Point
from bvi._problems.problem import VariableCopies
from bvi._problems.risk.measures import Expectation, Measure
from bvi._problems.solution_values import SolutionValues
from bvi._problems.standard_form import StandardForm
from bvi._problems.two_stage import TwoStageProblem
from bvi._utils.arrays import Array, hstack_broadcast


class CompiledTwoStageModel:
    """The parts of a two-stage model that do not depend on the values of its parameters.

    The data of each function is two tables: the second-stage parameters, and the constants.
    """

    def __init__(self, model_data: ModelData) -> None:
        self.model_data = model_data
        graph = model_data.graph
        smooth_model, epigraph_terms = reformulate_model(model_data)
        derivatives = list(differentiate_costs(smooth_model, averaged=False))
        self.conditions = conditions = TwoStageConditions(smooth_model, derivatives)
        self.roles = find_two_stage_roles(smooth_model, conditions)

        unknowns, parameters = conditions.unknowns, model_data.parameters.values()
        data = [
            concatenate_indices(item.symbols for item in parameters if item.stage == stage)
            for stage in (2, 1)
        ]
        self.part_indices = {part: unknowns.find_part_indices(part) for part in ("x", "z")}
        x, z = (unknowns.symbols[indices] for indices in self.part_indices.values())
        self.operators: dict[str, SymbolicOperator] = {}
        self.bounds: dict[str, list[Function]] = {}
        for part, indices in self.part_indices.items():
            self.operators[part] = SymbolicOperator(
                graph, conditions.operator_rows[indices], unknowns.symbols[indices], data
            )
            self.bounds[part] = [
                Function(graph, nodes[indices], concatenate_indices([]), data)
                for nodes in (unknowns.lower, unknowns.upper)
            ]
        self.linear_rows: dict[str, Function] = {}
        self.is_equality: dict[str, Array] = {}
        for part, variables in (("mu", concatenate_indices([x, z])), ("nu", z)):
            blocks = conditions.linear_rows[part]
            entries = concatenate_indices(rows.entries for rows in blocks)
            self.linear_rows[part] = Function(graph, entries, variables, data)
            is_equality = concatenate_indices(rows.is_equality for rows in blocks)
            self.is_equality[part] = is_equality.astype(bool)
        # The last cost is that of the extra, risk-neutral player.
        costs = concatenate_indices([conditions.second_stage_costs, ZERO])
        self.costs = Function(graph, costs, x, data)
        self.reporter = ExpressionReporter(model_data, x, z, data)
        self.epigraphs = compile_epigraphs(smooth_model, epigraph_terms, [x, z, *data])
        declared_costs = concatenate_indices([model_data.get_stage_costs(2), ZERO])
        self.declared_costs = Function(graph, declared_costs, x, [z, *data])

    @staticmethod
    def get_risk_key(measure: Measure) -> Hashable:
        """Return the properties of `measure` on which the compiled conditions depend."""
        return is_risk_averse(measure)

    @cached_property
    def variable_copies(self) -> tuple[VariableCopies, ...]:
        """The copies of `conditions`, with indices into x and z."""
        is_first_stage = self.conditions.unknowns.is_first_stage
        offsets = (
            np.where(is_first_stage, np.cumsum(is_first_stage), np.cumsum(~is_first_stage)) - 1
        )
        return tuple(
            VariableCopies(
                offsets[indices],
                "z" if is_first_stage[originals[0]] else "x",
                offsets[originals],
                first_linking_row,
            )
            for indices, originals, first_linking_row in self.conditions.copies
        )


class ExpressionReporter:
    """Evaluates the first-stage costs and named expressions as declared, before reformulation."""

    def __init__(self, model_data: ModelData, x: Array, z: Array, data: list[Array]) -> None:
        graph, expectations = model_data.graph, model_data.expectations
        self.labels, nodes = build_expression_layout(
            model_data, lambda expression: expression.entries
        )
        inputs = [z, concatenate_indices(term.symbols for term in expectations), *data]
        self._integrands = [Function(graph, term.entries, x, inputs) for term in expectations]
        self._first_stage_expressions = Function(graph, nodes[FLAT_PART], x, inputs)
        self._scenario_expressions = Function(graph, nodes[SCENARIO_PART], x, inputs)
        self._first_stage_costs = Function(graph, model_data.first_stage_costs, x, inputs)

    def evaluate_expressions(
        self, form: StandardForm, x: Array, z: Array, data: list[Array]
    ) -> tuple[dict[str, Array], Array]:
        """Return the named expressions by part, and each player's first-stage cost."""
        offsets = np.cumsum([0, *(integrand.shape[0] for integrand in self._integrands)])
        means = np.zeros((1, offsets[-1]))
        inputs = [z[None], means, *data]
        # An integrand may contain earlier expectations, so `means` is filled in order.
        for integrand, (start, stop) in zip(self._integrands, pairwise(offsets), strict=True):
            means[0, start:stop] = form.compute_expectation(integrand(x, inputs))
        # One scenario suffices for first-stage values. An MPI rank may have none.
        first_x, *first_inputs = (
            table[:1] if len(table) else np.zeros((1, table.shape[1])) for table in (x, *inputs)
        )
        values = {
            FLAT_PART: self._first_stage_expressions(first_x, first_inputs)[0],
            SCENARIO_PART: self._scenario_expressions(x, inputs),
        }
        return values, self._first_stage_costs(first_x, first_inputs)[0]


@dataclass(frozen=True, eq=False)
class _SymbolicCostModel(CostModel):
    """Second-stage costs that are evaluated from the expression graph."""

    term: SymbolicTerm

    def evaluate(self, x: Array) -> Array:
        return self.term.evaluate(x)

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        return self.term.evaluate_jacobian(x)

    def build_native_terms(self) -> list[core.NativeTerm]:
        return self.term.build_native_terms()


class TwoStageModelProblem(StochasticGame):
    """A compiled two-stage model with the current values of its parameters."""

    has_derived_data = True
    has_stable_names = True

    def __init__(
        self,
        compiled: CompiledTwoStageModel,
        measures: Sequence[Measure],
        probabilities: ScenarioTable | None,
        fixed_values: FixedValues,
    ) -> None:
        model_data = compiled.model_data
        self.compiled = compiled
        scenarios = align_scenarios(model_data, collect_scenario_tables(model_data, probabilities))
        if probabilities is None:
            self._parameter_tables = scenarios.tables
            weights = np.ones(scenarios.scenario_count) / max(scenarios.scenario_count, 1)
        else:
            probability_table, *self._parameter_tables = scenarios.tables
            weights = probability_table[:, 0]
        constants = [item.values for item in model_data.parameters.values() if item.stage == 1]
        self.data = [
            hstack_broadcast(np.zeros((1, 0)), *tables)
            for tables in (self._parameter_tables, constants)
        ]
        self._constant_values = concatenate_constant_values(model_data)
        self.labels = build_solution_labels(
            model_data, [*compiled.conditions.labels, *compiled.reporter.labels], scenarios.axis
        )
        self.variable_copies = compiled.variable_copies
        self._initialize_form(weights, fixed_values)
        self.has_default_probabilities = probabilities is None
        owners = compiled.conditions.unknowns.owners
        self.variable_groups = owners[compiled.part_indices["x"]].astype(int)
        self.z_owner = owners[compiled.part_indices["z"]].astype(int)
        self.risk_measures = (*measures, Expectation())
        self.cost_model = self._build_cost_model()
        self._single_objective_sign = model_data.single_objective_sign
        self._epigraph_checks = EpigraphChecks(
            compiled.epigraphs, self.data, self.labels, len(self.z_owner), self.variable_copies
        )
        self._epigraph_checks.validate_data()

    def _initialize_form(self, probabilities: Array, fixed_values: FixedValues) -> None:
        """Build the standard form of the affine part, and then attach the nonlinear terms."""
        compiled = self.compiled
        F, x_bounds = self._bind_operator("x", fixed_values, len(probabilities))
        G, z_bounds = self._bind_operator("z", fixed_values, None)
        matrix, offset = self._bind_linear_rows("mu")
        z_matrix, z_offset = self._bind_linear_rows("nu")
        is_x_column = np.arange(matrix.shape[1]) < len(compiled.part_indices["x"])
        all_rows = np.ones(matrix.shape[0], bool)
        z_constraints = []
        if z_offset.size:
            upper = -z_offset[0]
            lower = np.where(compiled.is_equality["nu"], upper, -np.inf)
            z_constraints.append(LinearConstraint(z_matrix.to_sparse(), lower, upper))
        TwoStageProblem.__init__(
            self,
            Affine(F.M, F.c),
            Affine(G.M, G.c),
            matrix.extract_submatrix(all_rows, is_x_column),
            matrix.extract_submatrix(all_rows, ~is_x_column),
            -offset,
            equality=compiled.is_equality["mu"],
            x_bounds=x_bounds,
            z_bounds=z_bounds,
            z_constraints=z_constraints,
            probabilities=probabilities,
        )
        x_stage, z_stage = (
            stage._replace(map=replace(stage.map, nonlinear=operator.nonlinear))
            for stage, operator in zip(self.stage_operators, (F, G), strict=True)
        )
        self.stage_operators = x_stage, z_stage
        x_balances, z_balances = (
            compiled.conditions.unknowns.is_balance[indices]
            & ~compiled.operators[part].is_nonlinear
            for part, indices in compiled.part_indices.items()
        )
        z_balances = np.r_[z_balances, np.zeros(z_stage.map.size - G.size, bool)]
        self.form = replace(
            self.form,
            F=x_stage.map,
            G=z_stage.map,
            balance_masks=(x_balances, z_balances),
            declared_equation_masks=(
                self._find_equations("x", self.form.x_bounds),
                self._find_equations("z", self.form.z_bounds),
            ),
        )

    def _find_equations(self, part: str, bounds: Bounds) -> Array:
        """Return the mask of the affine conditions of the free variables that no player has."""
        compiled = self.compiled
        indices = compiled.part_indices[part]
        mask = np.zeros(bounds.lower.shape[1], bool)
        mask[: len(indices)] = (
            compiled.conditions.unknowns.controlling_players[indices] == NO_PLAYER
        ) & ~compiled.operators[part].is_nonlinear
        is_bounded = np.isfinite(bounds.lower).any(axis=0) | np.isfinite(bounds.upper).any(axis=0)
        return np.asarray(mask & ~is_bounded)

    def _bind_operator(
        self, part: str, fixed_values: FixedValues, scenario_count: int | None
    ) -> tuple[SemilinearMap, Bounds]:
        """Return the operator and the bounds of `part`, "x" or "z", for the current data."""
        describe_location = partial(self._describe_location, part)
        bounds = Bounds(*(function(None, self.data) for function in self.compiled.bounds[part]))
        validate_nonempty_bounds(bounds, describe_location)
        bounds = fix_bounds(
            bounds, fixed_values, self.labels, part, scenario_count, describe_location
        )
        operator = self.compiled.operators[part].bind_data(self.data, bounds)
        validate_finite_rows(operator.M, operator.c, describe_location)
        return operator, bounds

    def _bind_linear_rows(self, part: str) -> tuple[ScenarioMatrix, Array]:
        """Return the matrix and the constant of the rows of `part`, "mu" or "nu"."""
        function = self.compiled.linear_rows[part]
        matrix, offset = function.evaluate_jacobian(None, self.data), function(None, self.data)
        validate_finite_rows(matrix, offset, partial(self._describe_location, part))
        return matrix, offset

    def _build_cost_model(self) -> CostModel:
        assert self.variable_groups is not None
        costs, data = self.compiled.costs, self.data
        common_fields = (self.form.F, self.variable_groups, len(self.risk_measures))
        # A risk-neutral game evaluates its costs only once, so matrices would waste memory.
        if self.is_risk_neutral or (costs.symbolic_jacobian.entries.degrees > Degree.AFFINE).any():
            return _SymbolicCostModel(*common_fields, SymbolicTerm(costs, data, self.form.x_bounds))
        return QuadraticCostModel(
            *common_fields,
            costs(None, data),
            costs.evaluate_jacobian(None, data),
            costs.symbolic_jacobian.entries.evaluate_jacobian(None, data),
        )

    def describe_player_problems(self, form: StandardForm) -> PlayerProblems:
        checks = self._epigraph_checks
        players = super().describe_player_problems(form)
        return replace(players, epigraph=checks) if checks.needs_solution else players

    def find_player_roles(self) -> tuple[Array, Array, Sequence[str]]:
        # The multipliers of the linear first-stage constraints follow the compiled unknowns.
        count = self.form.z_constraint_count
        decision_owners, constraint_owners = (
            np.concatenate([owners, np.full(count, owner)])
            for owners, owner in zip(self.compiled.roles, (NO_PLAYER, ALL_PLAYERS), strict=True)
        )
        return decision_owners, constraint_owners, self.labels.players

    def evaluate_costs(self, point: Point) -> Array:
        if not self.compiled.epigraphs:
            return super().evaluate_costs(point)
        # An epigraph variable may exceed its maximum in a scenario whose risk density is zero.
        z = point.z[None, : self.form.user_sizes[1]]
        return self.compiled.declared_costs(point.x, [z, *self.data])

    def _find_original(self, part: str, index: int) -> tuple[str, int]:
        """Map a copy, or its linking row, to the declared variable. Other entries are unchanged."""
        for copies in self.variable_copies:
            start = {"x": copies.indices[0], "mu": copies.first_linking_row}.get(part)
            if start is not None and start <= index < start + len(copies.indices):
                return self._find_original(copies.part, int(copies.original_indices[index - start]))
        return part, index

    def _describe_location(self, part: str, index: int, scenario: int | None) -> str:
        """Name an entry in a validation error. This does not need `form`."""
        description = self.labels.describe_entry(*self._find_original(part, index))
        if scenario is None:
            return description
        return f"{description} in scenario {self.labels.describe_scenario(scenario)}"

    def describe_entry(self, part: str, index: int) -> str:
        part, index = self._find_original(part, index)
        if part == "z":  # The base class recognizes the multipliers of first-stage constraints.
            return super().describe_entry(part, index)
        return self.labels.describe_entry(part, index)

    def evaluate_solution(self, form: StandardForm, point: Point) -> SolutionValues:
        solution = super().evaluate_solution(form, point)
        expression_values, first_stage_costs = self.compiled.reporter.evaluate_expressions(
            form, point.x, solution.z, self.data
        )
        signs = self.compiled.model_data.objective_signs
        # The shorter lists omit the extra, risk-neutral player.
        players = tuple(
            replace(player, first_stage_cost=float(cost), maximizes=sign < 0)
            for player, cost, sign in zip(solution.players, first_stage_costs, signs, strict=False)
        )
        objective = None
        if self._single_objective_sign is not None and players:
            objective = self._single_objective_sign * players[0].whole_cost
        derived_values = expression_values | {CONSTANTS_PART: self._constant_values}
        return replace(
            solution, players=players, objective=objective, derived_values=derived_values
        )
