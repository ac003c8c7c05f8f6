"""The declarations of a model, as records.

Each expression in a record is a vector of graph nodes, in C order.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bvi._expression.graph import Graph, concatenate_indices
from bvi._labels.axis import Axis
from bvi._labels.solution_labels import Label
from bvi._model.expression.context import ExpressionContext
from bvi._problems.player_problems import NO_PLAYER
from bvi._problems.risk.measures import Measure
from bvi._problems.tree import Tree
from bvi._solve.named_arrays import MAX_LISTED_NAME_COUNT
from bvi._utils.arrays import Array


class StageTerms(NamedTuple):
    """A vector of expressions, and the stage at whose scenarios or nodes it is evaluated."""

    nodes: Array
    stage: int


@dataclass(eq=False)
class PlayerGroup:
    """One player, or one player for each label of `axis`. Player indices run across all groups."""

    name: str
    # One for each player. The parameters of an `AVaR` may be expressions of constants.
    risk_measures: list[Measure]
    first_player_index: int
    axis: Axis | None = None
    costs: list[Array] | None = None  # For each stage, a node for each player.
    objective_sign: float = 1.0  # -1 if the players maximize, in which case `costs` is negated.
    # Terms whose expectation, with no risk adjustment, is added to the first-stage cost.
    averaged_costs: list[StageTerms] = field(default_factory=list)

    @property
    def player_indices(self) -> Array:
        return self.first_player_index + np.arange(len(self.risk_measures))

    @property
    def player_names(self) -> list[str]:
        return [self.name] if self.axis is None else list(map(str, self.axis.labels))

    @property
    def stage_costs(self) -> list[StageTerms]:
        return [StageTerms(cost, stage) for stage, cost in enumerate(self.costs or (), 1)]

    def replace_costs(self, rewrite: Callable[[Array, int], Array]) -> None:
        """Replace each vector of costs by `rewrite` of it and its stage."""
        self.costs = [rewrite(costs, stage) for costs, stage in self.stage_costs]
        self.averaged_costs = [
            StageTerms(rewrite(costs, stage), stage) for costs, stage in self.averaged_costs
        ]


@dataclass(eq=False, kw_only=True)
class Declaration:
    """A named array of a model."""

    name: str
    shape: tuple[int, ...]
    axes: tuple[Axis, ...]
    stage: int
    owner: PlayerGroup | None = None
    kind: str = "variable"  # See `Label.kind`.
    player_index: int | None = None  # The owner of all entries, if `axes` does not determine it.

    def build_label(self, part: str, start: int) -> Label:
        """Return the label for this array, stored from index `start` of `part` of a solution."""
        owner_name = None if self.owner is None else self.owner.name
        return Label(self.name, part, start, self.shape, self.kind, owner_name, self.axes)

    @property
    def entry_owners(self) -> Array:
        """The index of the player who owns each entry, or `NO_PLAYER`."""
        owner, size = self.owner, math.prod(self.shape)
        if owner is None:
            return np.full(size, NO_PLAYER)
        if owner.axis is None or self.player_index is not None:
            return np.full(size, self.player_index or owner.first_player_index)
        k = [axis.name for axis in self.axes].index(owner.axis.name)
        members = [owner.axis.label_indices[label] for label in self.axes[k].labels]
        players = np.expand_dims(
            owner.player_indices[members], tuple(range(1, len(self.shape) - k))
        )
        return np.broadcast_to(players, self.shape).ravel()


@dataclass(eq=False, kw_only=True)
class SymbolDeclaration(Declaration):
    """A declaration with a graph symbol for each entry. The symbols are consecutive nodes."""

    symbols: Array

    def get_entry_indices(self, symbols: Array) -> Array:
        """Return the flat index of each of `symbols` within this array."""
        return symbols - self.symbols[0]


@dataclass(eq=False, kw_only=True)
class Variable(SymbolDeclaration):
    """An unknown. If it has no owner, like a price, it is complementary to `condition`."""

    bounds: tuple[Array, Array]  # The nodes of the lower and upper bounds.
    condition: Array | None = None
    # Terms whose expectation is added to `condition`.
    averaged_terms: list[StageTerms] = field(default_factory=list)
    # The constraint for whose expectation this auxiliary variable was created. Constraints then
    # bind the variable as they bind a player's.
    source_constraint: Constraint | None = None
    is_balance: bool = False  # Whether `condition` is a constraint, such as market clearing.
    # Whether `condition` defines the mean of variables that have a `source_constraint`.
    is_mean_multiplier: bool = False


@dataclass(eq=False, kw_only=True)
class Parameter(SymbolDeclaration):
    """Data: a parameter, or a constant, which is a parameter of stage 1."""

    values: Array  # A row for each scenario or node of its stage.
    scenario_labels: Sequence[Hashable] | None = None  # The labels of those rows.


@dataclass(eq=False, kw_only=True)
class ExpectationTerm(SymbolDeclaration):
    """Symbols for the expectation of `entries` over the scenarios or nodes of `stage`."""

    entries: Array
    lower: float = -np.inf  # The lower bound of a variable that stands for the expectation.
    # Whether a larger value is never better, so that inequalities can define it. They are convex.
    allows_overestimate: bool = False


@dataclass(eq=False, kw_only=True)
class Constraint(Declaration):
    """The constraint `entries` <= 0, or == 0 where `is_equality`. With no owner it is shared."""

    entries: Array
    is_equality: Array

    def binds_variable(self, variable: Variable) -> bool:
        """Return whether this constraint's multiplier enters the condition of `variable`."""
        if variable.owner is None:
            return variable.source_constraint is not None
        return self.owner in (None, variable.owner)


@dataclass(eq=False, kw_only=True)
class NamedExpression(Declaration):
    """An expression whose value the result reports."""

    entries: Array


@dataclass(eq=False)
class ModelData:
    """All declarations of one model."""

    context: ExpressionContext = field(default_factory=ExpressionContext)
    tree: Tree | None = None
    player_groups: list[PlayerGroup] = field(default_factory=list)
    variables: list[Variable] = field(default_factory=list)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    constraints: list[Constraint] = field(default_factory=list)
    expectations: list[ExpectationTerm] = field(default_factory=list)
    named_expressions: list[NamedExpression] = field(default_factory=list)
    names: set[str] = field(default_factory=set)
    revision: int = 0  # Incremented by every change, except of parameter values and risk measures.
    # Symbols are created in increasing order, so a binary search finds a symbol's declaration.
    _first_symbols: list[int] = field(default_factory=list)
    _symbol_declarations: list[SymbolDeclaration] = field(default_factory=list)

    @property
    def graph(self) -> Graph:
        return self.context.graph

    @property
    def stage_count(self) -> int:
        return 2 if self.tree is None else self.tree.stages

    @property
    def risk_measures(self) -> list[Measure]:
        """The risk measure of each player, as declared. See `evaluate_risk_measures`."""
        return [measure for group in self.player_groups for measure in group.risk_measures]

    @property
    def player_names(self) -> tuple[str, ...]:
        """The name of each player. Those on an axis begin with its name if a label is shared."""
        counts = Counter(name for group in self.player_groups for name in group.player_names)
        names: list[str] = []
        for group in self.player_groups:
            is_ambiguous = group.axis and any(counts[name] > 1 for name in group.player_names)
            names += (
                f"{group.name}[{name}]" if is_ambiguous else name for name in group.player_names
            )
        return tuple(names)

    @property
    def objective_signs(self) -> list[float]:
        """For each player, 1 if it minimizes and -1 if it maximizes."""
        return [group.objective_sign for group in self.player_groups for _ in group.risk_measures]

    @property
    def first_stage_costs(self) -> Array:
        """The node of each player's first-stage cost."""
        return self.get_stage_costs(1)

    @property
    def single_objective_sign(self) -> float | None:
        """The objective sign if the model is one player's optimization problem, else None."""
        if len(self.risk_measures) == 1 and all(variable.owner for variable in self.variables):
            return self.player_groups[0].objective_sign
        return None

    def get_stage_costs(self, stage: int) -> Array:
        """Return the node of each player's cost in `stage`."""
        return concatenate_indices(
            group.costs[stage - 1] for group in self.player_groups if group.costs
        )

    def validate_new_name(self, name: object, owner: PlayerGroup | None = None) -> str:
        """Return `name` with the prefix of `owner`, after checking that it is not in use."""
        if not isinstance(name, str) or not name:
            raise ValueError(f"name must be a nonempty string, got {name!r}")
        full_name = name if owner is None else f"{owner.name}.{name}"
        if full_name in self.names:
            raise ValueError(f"the name {full_name!r} is already taken")
        return full_name

    def validate_stage(self, stage: int, name: str) -> int:
        if isinstance(stage, bool) or stage not in range(1, self.stage_count + 1):
            allowed = "1 or 2" if self.stage_count == 2 else f"from 1 to {self.stage_count}"
            raise ValueError(f"the stage of {name!r} must be {allowed}, got {stage!r}")
        return int(stage)

    def register_name(self, name: str) -> None:
        """Mark `name` as used, and the model as changed."""
        self.names.add(name)
        self.revision += 1

    def add_declaration(self, declaration: SymbolDeclaration) -> None:
        """Add a declaration, whose symbols must be newer than those of all earlier ones."""
        match declaration:
            case Parameter():
                self.parameters[declaration.name] = declaration
            case ExpectationTerm():
                self.expectations.append(declaration)
            case Variable():
                self.variables.append(declaration)
        if len(declaration.symbols):
            self._first_symbols.append(int(declaration.symbols[0]))
            self._symbol_declarations.append(declaration)

    def add_auxiliary_variable(
        self,
        name: str,
        size: int,
        stage: int,
        *,
        owner: PlayerGroup | None = None,
        player_index: int | None = None,
        source_constraint: Constraint | None = None,
        is_balance: bool = False,
        lower: float = -np.inf,
    ) -> Variable:
        """Add a vector of variables that messages can name, but that results omit."""
        bounds = self.graph.create_constants(np.repeat([[lower], [np.inf]], size, 1))
        variable = Variable(
            name=name,
            shape=(size,) if size > 1 else (),
            axes=(),
            stage=stage,
            owner=owner,
            kind="auxiliary",
            player_index=player_index,
            symbols=self.graph.create_symbols(size),
            bounds=(bounds[0], bounds[1]),
            source_constraint=source_constraint,
            is_balance=is_balance,
        )
        self.add_declaration(variable)
        return variable

    def copy_for_reformulation(self) -> ModelData:
        """Return a copy to which declarations can be added, and whose conditions can be changed.

        The copy shares the graph, the parameters and the named expressions.
        """
        groups = [
            replace(group, costs=list(group.costs or ()), averaged_costs=[])
            for group in self.player_groups
        ]
        new_owners: dict[PlayerGroup | None, PlayerGroup | None] = {None: None}
        new_owners.update(zip(self.player_groups, groups, strict=True))
        copy = ModelData(self.context, self.tree, groups)
        for declaration in self._symbol_declarations:
            if isinstance(declaration, Variable):
                declaration = replace(declaration, owner=new_owners[declaration.owner])
            copy.add_declaration(declaration)
        copy.constraints = [
            replace(constraint, owner=new_owners[constraint.owner])
            for constraint in self.constraints
        ]
        copy.parameters = self.parameters
        copy.named_expressions = self.named_expressions
        return copy

    def find_declarations(self, nodes: Array) -> list[tuple[SymbolDeclaration, Array]]:
        """Return each declaration that `nodes` depend on, with those of its symbols that occur."""
        symbols = self.graph.find_symbols(nodes)
        indices, starts = np.unique(
            np.searchsorted(self._first_symbols, symbols, "right") - 1, return_index=True
        )
        return [
            (self._symbol_declarations[index], used_symbols)
            for index, used_symbols in zip(indices, np.split(symbols, starts[1:]), strict=False)
        ]

    def find_variables(self, nodes: Array) -> list[tuple[Variable, Array]]:
        """Return each variable that `nodes` depend on, with those of its symbols that occur."""
        return [
            (declaration, symbols)
            for declaration, symbols in self.find_declarations(nodes)
            if isinstance(declaration, Variable)
        ]

    def find_unknown_symbols(self, nodes: Array) -> Array:
        """Return the symbols in `nodes` that are variables or expectations."""
        return concatenate_indices(
            symbols
            for declaration, symbols in self.find_declarations(nodes)
            if not isinstance(declaration, Parameter)
        )

    def infer_stage(self, nodes: Array) -> int:
        """Return the first stage at which the values of `nodes` are known."""
        stages = (
            declaration.stage
            for declaration, _ in self.find_declarations(nodes)
            if not isinstance(declaration, ExpectationTerm)
        )
        return max(stages, default=1)


def find_declarations_by_name[T: Declaration](
    declarations: Sequence[T], name: str, argument_name: str, kind_name: str
) -> list[T]:
    """Return the declaration `name`, or else those of all players who use it after their prefix."""
    public = [item for item in declarations if item.kind != "auxiliary"]
    matches = [item for item in public if item.name == name] or [
        item for item in public if item.owner and item.name == f"{item.owner.name}.{name}"
    ]
    if not matches:
        names = [item.name for item in public[:MAX_LISTED_NAME_COUNT]]
        raise ValueError(f"{argument_name}: the model has no {kind_name} {name!r}; it has {names}")
    return matches


def create_auxiliary_constraint(
    name: str,
    entries: Array,
    stage: int,
    *,
    is_equality: bool,
    owner: PlayerGroup | None,
    player_index: int,
) -> Constraint:
    """Create a constraint that messages can name, but whose multiplier results omit."""
    size = len(entries)
    return Constraint(
        name=name,
        shape=(size,) if size > 1 else (),
        axes=(),
        stage=stage,
        owner=owner,
        kind="auxiliary",
        player_index=player_index,
        entries=entries,
        is_equality=np.full(size, is_equality),
    )
