"""States the problem of each player of a model as a model of its own, for `best_responses`.

In that model, whatever the player does not decide is data: other players' variables, prices and
the copies of `Model.given`. Its size is therefore that of the player's own declarations.
"""

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvi._analysis.deviation import Decisions, Deviation, DeviationSettings, Response
from bvi._expression.graph import concatenate_indices
from bvi._labels.solution_labels import Label
from bvi._linalg.bounds import Bounds
from bvi._model.compiler.cache import ProblemCache
from bvi._model.model_data import (
    Constraint,
    ExpectationTerm,
    ModelData,
    Parameter,
    PlayerGroup,
    SymbolDeclaration,
    Variable,
)
from bvi._model.point_values import PointValues, get_value_stage
from bvi._model.risk_measures import evaluate_risk_measures
from bvi._model.scenario_alignment import ScenarioTable, align_scenarios, collect_scenario_tables
from bvi._problems.player_problems import NO_PLAYER
from bvi._problems.problem import Problem
from bvi._problems.risk.avar import AVaR, compute_tail_risk, evaluate_smoothed_avar
from bvi._problems.risk.measures import Measure, RiskMeasure
from bvi._problems.solution_values import SolutionValues
from bvi._problems.tree import TreeLevel
from bvi._solve.named_arrays import build_named_arrays
from bvi._solve.solve import solve
from bvi._utils.arrays import Array
from bvi._utils.process_group import SERIAL


class _Entries[T](NamedTuple):
    """Some entries of a declaration."""

    declaration: T
    indices: Array


def iter_model_deviations(
    model_data: ModelData,
    probabilities: ScenarioTable | None,
    problem: Problem,
    solution: SolutionValues,
    settings: DeviationSettings,
) -> Iterator[Deviation]:
    """Yield the problem of each player at `solution`, a point of the compiled `problem`."""
    # A graph only grows, so the players' expressions are built in a copy.
    context = copy.copy(model_data.context)
    context.graph = copy.copy(model_data.graph)
    model_data = replace(model_data, context=context)
    point = _build_point_values(model_data, probabilities, problem, solution)
    labels = {label.name: label for label in problem.labels.items if label.kind == "variable"}
    variables, constraints = _group_by_player(model_data)
    measures, names = evaluate_risk_measures(model_data), model_data.player_names
    for declared_group in model_data.player_groups:
        players = declared_group.player_indices.tolist()
        group = replace(declared_group, risk_measures=[measures[player] for player in players])
        for member, player in enumerate(players):
            deviation = _ModelDeviation(
                point, names[player], group, member, variables[player], labels, settings
            )
            deviation.add_constraints(constraints[player])
            yield deviation


def _build_point_values(
    model_data: ModelData,
    probabilities: ScenarioTable | None,
    problem: Problem,
    solution: SolutionValues,
) -> PointValues:
    parameters = model_data.parameters.values()
    tables: dict[SymbolDeclaration, Array] = {item: item.values for item in parameters}
    if model_data.tree is not None and model_data.stage_count > 2:
        levels = list(model_data.tree.levels)
    else:
        p = problem.form.probabilities
        levels = [TreeLevel(np.zeros(1, int), np.ones(1)), TreeLevel(np.zeros(len(p), int), p)]
        aligned = align_scenarios(model_data, collect_scenario_tables(model_data, probabilities))
        scenario_parameters = (item for item in parameters if item.stage == 2)
        parameter_tables = aligned.tables[probabilities is not None :]
        tables.update(zip(scenario_parameters, parameter_tables, strict=True))
    arrays = build_named_arrays(solution, problem.labels)
    for variable in model_data.variables:
        if variable.kind != "auxiliary":
            tables[variable] = arrays[variable.name].columns
    return PointValues(model_data, levels, tables)


def _group_by_player(
    model_data: ModelData,
) -> tuple[dict[int, list[_Entries[Variable]]], dict[int, list[_Entries[Constraint]]]]:
    """Return the variables of each player, and the constraints that bind and contain them."""
    graph = model_data.graph
    variables: dict[int, list[_Entries[Variable]]] = defaultdict(list)
    constraints: dict[int, list[_Entries[Constraint]]] = defaultdict(list)
    for variable in model_data.variables:
        for player, indices in _split_by_key(variable.entry_owners):
            variables[player].append(_Entries(variable, indices))
    for constraint in model_data.constraints:
        entries = _substitute_integrands(model_data, constraint.entries)
        used_variables = model_data.find_variables(entries)
        owners = concatenate_indices(
            variable.entry_owners[variable.get_entry_indices(symbols)]
            for variable, symbols in used_variables
        )
        symbols = concatenate_indices(symbols for _, symbols in used_variables)
        rows, cols, _ = graph.build_jacobian(entries, symbols)
        row_owners = constraint.entry_owners[rows]
        is_binding = (row_owners == NO_PLAYER) | (row_owners == owners[cols])
        for player, indices in _split_by_key(np.where(is_binding, owners[cols], NO_PLAYER)):
            constraints[player].append(_Entries(constraint, np.unique(rows[indices])))
    return variables, constraints


def _split_by_key(keys: Array) -> Iterator[tuple[int, Array]]:
    """Yield each distinct entry of `keys`, with the indices at which it occurs."""
    order = np.argsort(keys, kind="stable")
    unique_keys, starts = np.unique(keys[order], return_index=True)
    return zip(unique_keys.tolist(), np.split(order, starts[1:]), strict=False)


def _substitute_integrands(model_data: ModelData, nodes: Array) -> Array:
    """Return expressions that contain the variables of `nodes`, and those of its expectations."""
    graph = model_data.graph
    for declaration, symbols in model_data.find_declarations(nodes):
        if isinstance(declaration, ExpectationTerm):
            integrands = declaration.entries[declaration.get_entry_indices(symbols)]
            # The symbols stay as factors, so that nothing cancels in x - E[x].
            products = graph.multiply(symbols, _substitute_integrands(model_data, integrands))
            nodes = graph.substitute(nodes, symbols, products)
    return nodes


class _ModelDeviation(Deviation):
    """The problem of the player `member` of `group`, who decides `variables`."""

    def __init__(
        self,
        point: PointValues,
        name: str,
        group: PlayerGroup,
        member: int,
        variables: Sequence[_Entries[Variable]],
        labels: dict[str, Label],
        settings: DeviationSettings,
    ) -> None:
        self._point, self._settings = point, settings
        self._group = PlayerGroup(name, [group.risk_measures[member]], 0)
        source = point.model_data
        self._model_data = ModelData(source.context, source.tree, [self._group])
        self._is_feasible = True
        # For each of the player's variables: its counterpart here, and its declared bounds.
        self._variables: dict[Variable, Variable] = {}
        self._bounds: list[Bounds] = []
        self._bound_parameters: list[tuple[Parameter, Parameter]] = []
        self._entry_indices = dict(variables)
        self._values = [
            point.get_values(item, item.symbols[indices]) for item, indices in variables
        ]
        for (variable, indices), values in zip(variables, self._values, strict=True):
            self._add_variable(variable, indices, values)
        self._group.costs = [self._convert_nodes(costs[[member]]) for costs, _ in group.stage_costs]
        self._cost = self._compute_cost(self._values)

        self._parts = [labels[variable.name].part for variable, _ in variables]
        self._is_flat = source.stage_count > 2
        flat_indices = [
            self._compute_result_indices(labels[variable.name], len(variable.symbols), indices)
            for variable, indices in variables
        ]
        result_indices = Decisions(*map(np.ravel, self._pack_values(flat_indices, int)))
        super().__init__(name, result_indices, self._pack_values(self._values), abs(self._cost))

    def add_constraints(self, constraints: Sequence[_Entries[Constraint]]) -> None:
        """Add `constraints`, each relaxed by its violation if that is an error of the solve."""
        for constraint, indices in constraints:
            entries, is_equality = constraint.entries[indices], constraint.is_equality[indices]
            values = self._point.evaluate_nodes(entries, constraint.stage)
            relaxation, is_feasible = self._settings.compute_relaxation(values, is_equality)
            self._is_feasible &= is_feasible
            entries = self._model_data.graph.subtract(
                self._convert_nodes(entries),
                self._add_parameter(relaxation, constraint.stage).symbols,
            )
            self._model_data.constraints.append(
                Constraint(
                    name=constraint.name,
                    shape=(len(indices),),
                    axes=(),
                    stage=constraint.stage,
                    owner=self._group,
                    kind="price",
                    entries=entries,
                    is_equality=is_equality,
                )
            )

    def optimize_decisions(self, x_radius: float, z_radius: float) -> Response:
        for part, values, bounds, (lower, upper) in zip(
            self._parts, self._values, self._bounds, self._bound_parameters, strict=True
        ):
            radius = z_radius if part == "z" else x_radius
            lower.values, upper.values = self.restrict_bounds(bounds, values, radius)
        p = self._point.levels[1].probabilities
        probabilities = None if self._is_flat else ScenarioTable("probabilities", p[:, None], None)
        problem = ProblemCache(self._model_data, probabilities).build_problem()
        result = solve(problem, "newton", self._settings.tol, threads=self._settings.thread_count)
        new_values = [
            result[variable.name].reshape(values.shape)
            for variable, values in zip(self._variables.values(), self._values, strict=True)
        ]
        gain = self._cost - self._compute_cost(new_values)
        return Response(result.status, gain, self._is_feasible, self._pack_values(new_values))

    def _add_parameter(self, values: Array, stage: int) -> Parameter:
        parameter = Parameter(
            name=f"data {len(self._model_data.parameters)}",
            shape=values.shape[1:],
            axes=(),
            stage=stage,
            kind="parameter",
            symbols=self._model_data.graph.create_symbols(values.shape[1]),
            values=values,
        )
        self._model_data.add_declaration(parameter)
        return parameter

    def _add_variable(self, original: Variable, indices: Array, values: Array) -> None:
        stage = original.stage
        bounds = Bounds(
            *(self._point.evaluate_nodes(nodes[indices], stage) for nodes in original.bounds)
        )
        self._is_feasible &= bool((bounds.clip(values) == values).all())
        lower, upper = (self._add_parameter(bound, stage) for bound in bounds)
        self._variables[original] = variable = Variable(
            name=original.name,
            shape=(len(indices),),
            axes=(),
            stage=stage,
            owner=self._group,
            symbols=self._model_data.graph.create_symbols(len(indices)),
            bounds=(lower.symbols, upper.symbols),
        )
        self._model_data.add_declaration(variable)
        self._bounds.append(bounds)
        self._bound_parameters.append((lower, upper))

    def _convert_nodes(self, nodes: Array) -> Array:
        """Return `nodes` of the full model in the symbols of the player's model."""
        declarations = self._point.model_data.find_declarations(nodes)
        return self._model_data.graph.substitute(
            nodes,
            concatenate_indices(symbols for _, symbols in declarations),
            concatenate_indices(self._convert_symbols(*item) for item in declarations),
        )

    def _convert_symbols(self, declaration: SymbolDeclaration, symbols: Array) -> Array:
        entry_indices = declaration.get_entry_indices(symbols)
        if isinstance(declaration, ExpectationTerm):
            entries = self._convert_nodes(declaration.entries[entry_indices])
            if len(self._model_data.find_unknown_symbols(entries)):
                new_symbols = self._model_data.graph.create_symbols(len(symbols))
                self._model_data.add_declaration(
                    replace(
                        declaration,
                        shape=symbols.shape,
                        axes=(),
                        symbols=new_symbols,
                        entries=entries,
                    )
                )
                return new_symbols
        new_symbols, is_data = symbols.copy(), np.ones(len(symbols), bool)
        if isinstance(declaration, Variable) and declaration in self._variables:
            player_indices = self._entry_indices[declaration]
            is_data = ~np.isin(entry_indices, player_indices)
            positions = np.searchsorted(player_indices, entry_indices[~is_data])
            new_symbols[~is_data] = self._variables[declaration].symbols[positions]
        if is_data.any():
            values = self._point.get_values(declaration, symbols[is_data])
            new_symbols[is_data] = self._add_parameter(values, get_value_stage(declaration)).symbols
        return new_symbols

    def _compute_cost(self, variable_values: Sequence[Array]) -> float:
        """Return the first-stage cost plus the nested risk of the later costs, as declared."""
        levels, (measure,) = self._point.levels, self._group.risk_measures
        tables: dict[SymbolDeclaration, Array] = {
            parameter: parameter.values for parameter in self._model_data.parameters.values()
        }
        tables.update(zip(self._variables.values(), variable_values, strict=True))
        point = PointValues(self._model_data, levels, tables)
        costs = [point.evaluate_nodes(*item)[:, 0] for item in self._group.stage_costs]
        for t in reversed(range(1, len(costs))):
            costs[t - 1] += _compute_conditional_risk(
                measure, costs[t], levels[t], len(costs[t - 1])
            )
        return float(costs[0][0])

    def _compute_result_indices(self, label: Label, size: int, indices: Array) -> Array:
        """Return the indices in `Result.x` or `Result.z`, with a row for each tree node."""
        node_count = 1 if label.nodes is None else len(label.nodes)
        return label.start + size * np.arange(node_count)[:, None] + indices

    def _pack_values(self, tables: Sequence[Array], dtype: type = float) -> Decisions:
        """Concatenate a table for each variable into the layout of `Result.x` and `Result.z`."""
        parts: dict[str, list[Array]] = {"x": [], "z": []}
        for part, table in zip(self._parts, tables, strict=True):
            parts[part].append(table.ravel() if self._is_flat or part == "z" else table)
        return Decisions(*(np.hstack(items or [np.zeros(0, dtype)]) for items in parts.values()))


def _compute_conditional_risk(
    measure: Measure, costs: Array, level: TreeLevel, parent_count: int
) -> Array:
    """Return, for each parent of the nodes of `level`, the risk of its children's `costs`."""
    risks = np.bincount(level.parents, level.probabilities * costs, parent_count)
    if not isinstance(measure, (AVaR, RiskMeasure)) or not np.isfinite(costs).all():
        return risks
    for parent, children in _split_by_key(level.parents):
        f, p = costs[children], level.probabilities[children]
        if isinstance(measure, RiskMeasure):
            risks[parent] = measure.value(f, p)
        elif measure.tau and measure.weight:
            risks[parent] = evaluate_smoothed_avar(measure, f, p, measure.tau, SERIAL).value
        else:
            avar = compute_tail_risk(f, p, measure.level, SERIAL).avar
            risks[parent] += measure.weight * (avar - risks[parent])
    return risks
