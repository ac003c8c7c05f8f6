"""`Player`, and the declarations that it shares with `Model`: variables and constraints."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from bvi._labels.alignment import (
    is_labeled,
)
from bvi._labels.axis import Axis
from bvi._model.attributes import set_declared_attribute
from bvi._model.expression.casadi_translation import is_casadi_matrix
from bvi._model.expression.expression import Expression, ExpressionLike
from bvi._model.model_data import Constraint, Declaration, ModelData, PlayerGroup, Variable
from bvi._model.reformulations.epigraph import SUPPORTED_NONSMOOTH_OPCODES
from bvi._model.risk_measures import RiskLike, parse_risk_measures
from bvi._model.validation import (
    Shape,
    parse_relation,
    parse_shape,
    validate_expression,
    validate_no_expectation,
)
from bvi._problems.risk.measures import Measure
from bvi._utils.arrays import Array


class DeclarationMixin:
    """Declares the variables and constraints of `_group`, or of the model if that is None."""

    _model_data: ModelData
    _group: PlayerGroup | None = None

    __setattr__ = set_declared_attribute

    def variable(
        self,
        name: str,
        shape: Shape = (),
        *,
        stage: int = 2,
        lower: ExpressionLike | None = None,
        upper: ExpressionLike | None = None,
    ) -> Expression:
        """Declare a variable.

        A player's variable is a decision of that player, and the result names it
        ``"player.name"``. A variable of the model itself needs a `Model.complementarity`.

        Parameters
        ----------
        name : str
            The key of its values in the result.
        shape : int, Axis or tuple of them, optional
            The shape in one scenario. The default is a scalar. For players from `Model.players`,
            their axis is prepended if `shape` lacks it.
        stage : int, optional
            1 for a decision that is made before the scenario is known. In a later stage, the
            variable has a value for each scenario or tree node.
        lower, upper : float, array or expression of parameters, optional
            The bounds. The default is no bound.

        Returns
        -------
        Expression
            The variable in one scenario.

        Raises
        ------
        ValueError
            If `name` is taken, or if a bound contains a variable or does not match `shape`.
        """
        model_data = self._model_data
        full_name = model_data.validate_new_name(name, self._group)
        sizes, axes = parse_shape(model_data, shape, full_name)
        stage = model_data.validate_stage(stage, full_name)
        player_axis = self._player_axis
        if player_axis is not None and player_axis not in axes:
            if sizes and not axes:
                raise ValueError(
                    f"the shape of {full_name!r} must consist of indices, because the variable "
                    f"has the players' axis {player_axis.name!r}; got {shape!r}"
                )
            sizes, axes = (len(player_axis), *sizes), (player_axis, *axes)
        header = Declaration(name=full_name, shape=sizes, axes=axes, stage=stage, owner=self._group)
        bounds = (
            _parse_bound(model_data, -np.inf if lower is None else lower, header),
            _parse_bound(model_data, np.inf if upper is None else upper, header),
        )
        symbols = model_data.graph.create_symbols(math.prod(sizes))
        expression = model_data.context.wrap_nodes(symbols.reshape(sizes), axes)
        model_data.add_declaration(Variable(**vars(header), symbols=symbols, bounds=bounds))
        model_data.register_name(full_name)
        return expression

    def constraint(self, name: str, relation: ExpressionLike, *, stage: int | None = None) -> None:
        """Declare a constraint.

        A player's constraint binds that player alone, who takes the others' variables in it as
        fixed. A constraint of the model is shared: all players face the same price for it.

        Parameters
        ----------
        name : str
            The key of its price in the result, prefixed by ``"player."`` for a player. The price
            is the Lagrange multiplier: the value of relaxing the constraint by one unit.
        relation : Expression
            A comparison of smooth expressions with ``<=``, ``>=`` or ``==``.
        stage : int, optional
            The constraint holds in each scenario or tree node of this stage. The default is the
            latest stage of anything in `relation`.

        Raises
        ------
        ValueError
            If `name` is taken, or `relation` is not a smooth comparison that is known at `stage`.
        """
        model_data = self._model_data
        full_name = model_data.validate_new_name(name, self._group)
        argument_name = f"constraint {full_name!r}"
        comparisons, axes = model_data.context.convert_expression(relation, argument_name)
        player_axis = self._player_axis
        if player_axis is not None and all(axis.name != player_axis.name for axis in axes):
            raise ValueError(
                f"{argument_name} must have the players' axis {player_axis.name!r}; declare a "
                "shared constraint with model.constraint"
            )
        entries, is_equality = parse_relation(model_data.graph, comparisons, argument_name, axes)
        if stage is None:
            stage = model_data.infer_stage(entries)
        stage = model_data.validate_stage(stage, full_name)
        shape = comparisons.shape
        validate_expression(model_data, entries.reshape(shape), argument_name, stage, axes)
        model_data.constraints.append(
            Constraint(
                name=full_name,
                shape=shape,
                axes=axes,
                stage=stage,
                owner=self._group,
                kind="price",
                entries=entries,
                is_equality=is_equality,
            )
        )
        model_data.register_name(full_name)

    @property
    def _player_axis(self) -> Axis | None:
        return None if self._group is None else self._group.axis


class Player(DeclarationMixin):
    """A decision maker in a `Model`, with its own variables, constraints and objective.

    `Model.player` creates one. `Model.players` creates a `Player` that represents one decision
    maker for each label of an axis.

    Parameters
    ----------
    model_data, group
        Internal. Players come from a `Model`, and are not constructed directly.

    Examples
    --------
    A firm builds capacity before it knows the price, and then sells up to that capacity.

    >>> import bvi
    >>> model = bvi.Model()
    >>> price = model.parameter("price", [20.0, 40.0])
    >>> firm = model.player("firm")
    >>> capacity = firm.variable("capacity", stage=1, lower=0)
    >>> sales = firm.variable("sales", lower=0)
    >>> firm.constraint("limit", sales <= capacity)
    >>> firm.maximize(first=-5 * capacity, second=price * sales - sales**2 / 2)
    >>> model.solve()["firm.sales"].round(3)
    array([20., 30.])
    """

    _group: PlayerGroup

    def __init__(self, model_data: ModelData, group: PlayerGroup) -> None:
        self._model_data = model_data
        self._group = group

    @property
    def name(self) -> str:
        """The prefix of the player's variables and constraints in a result."""
        return self._group.name

    @property
    def risk(self) -> Measure | dict[Hashable, Measure]:
        """The risk measure. It can be assigned between solves.

        For players on an axis, this is a dict by label. Assign one measure, or a mapping by label.
        """
        group = self._group
        if group.axis is None:
            return group.risk_measures[0]
        return dict(zip(group.axis.labels, group.risk_measures, strict=True))

    @risk.setter
    def risk(self, risk: RiskLike) -> None:
        group = self._group
        group.risk_measures = parse_risk_measures(self._model_data, risk, group.name, group.axis)

    def minimize(
        self,
        *,
        first: ExpressionLike = 0,
        second: ExpressionLike = 0,
        stages: Sequence[ExpressionLike] | None = None,
        replace: bool = False,
    ) -> None:
        """Set the player's objective to `first` plus its risk measure of `second`.

        Each cost is a scalar, or has the players' axis. It must be smooth, except for convex
        uses of ``fmax``, ``fmin`` and ``abs``. If it is not convex in the player's own variables,
        a solution is a local minimum.

        Parameters
        ----------
        first : expression, optional
            The first-stage cost, which must not depend on the scenario.
        second : expression, optional
            The cost in one scenario. It may contain first-stage variables.
        stages : list of expressions, optional
            A cost for each stage of a `Tree`, instead of `first` and `second`. At each node, the
            risk measure applies to all later costs.
        replace : bool, optional
            Whether to discard an earlier objective of this player, in all stages.

        Raises
        ------
        ValueError
            If a cost has the wrong shape, is not smooth, or depends on a later stage; or if the
            player has an objective, and `replace` is false.
        """
        self._set_objective(1.0, first, second, stages, replace)

    def maximize(
        self,
        *,
        first: ExpressionLike = 0,
        second: ExpressionLike = 0,
        stages: Sequence[ExpressionLike] | None = None,
        replace: bool = False,
    ) -> None:
        """Set the player's objective to a profit, by calling `minimize` on its negative.

        The result reports profits as negative costs.

        Parameters
        ----------
        first : expression, optional
            The first-stage profit, which must not depend on the scenario.
        second : expression, optional
            The profit in one scenario. It may contain first-stage variables.
        stages : list of expressions, optional
            A profit for each stage of a `Tree`, instead of `first` and `second`.
        replace : bool, optional
            Whether to discard an earlier objective of this player, in all stages.

        Raises
        ------
        ValueError
            If a profit has the wrong shape, is not smooth, or depends on a later stage; or if the
            player has an objective, and `replace` is false.
        """
        self._set_objective(-1.0, first, second, stages, replace)

    def _set_objective(
        self,
        sign: float,
        first: ExpressionLike,
        second: ExpressionLike,
        stages: Sequence[ExpressionLike] | None,
        replace: bool,
    ) -> None:
        model_data, group = self._model_data, self._group
        stage_count = model_data.stage_count
        if stages is None:
            stages = [first, second, *[0] * (stage_count - 2)]
        elif not all(isinstance(cost, int) and cost == 0 for cost in (first, second)):
            raise ValueError(
                f"the objective of {self.name!r} takes either stages, or first and second, not both"
            )
        elif not isinstance(stages, (list, tuple)):
            raise ValueError(
                f"stages must be a list of costs for {self.name!r}, got {type(stages).__name__}"
            )
        elif len(stages) != stage_count:
            raise ValueError(
                f"stages must be a list of {stage_count} costs for {self.name!r}, one for each "
                f"stage, got {len(stages)}"
            )
        costs = [
            model_data.graph.scale(sign, self._parse_cost(cost, stage))
            for stage, cost in enumerate(stages, 1)
        ]
        if not replace and any(cost.any() for cost in group.costs or ()):
            raise ValueError(
                f"{self.name!r} already has an objective; pass first= and second= in one call to "
                "keep both, or replace=True to discard the earlier one"
            )
        group.costs, group.objective_sign = costs, sign
        model_data.revision += 1

    def _parse_cost(self, cost: ExpressionLike, stage: int) -> Array:
        """Validate the `cost` of `stage`, and return a node for each player of the group."""
        model_data, player_axis = self._model_data, self._group.axis
        context = model_data.context
        argument_name = f"the {'first-stage cost' if stage == 1 else 'cost'} of {self.name!r}"
        if stage > 1 and model_data.stage_count > 2:
            argument_name += f" in stage {stage}"
        if player_axis is not None and is_labeled(cost):
            cost = Expression(context, context.convert_operand(cost, (player_axis,), argument_name))
        nodes, axes = context.convert_expression(cost, argument_name)
        if player_axis is not None:
            if not axes and len(model_data.find_unknown_symbols(nodes)):
                raise ValueError(
                    f"{argument_name} must have the players' axis {player_axis.name!r}; sum only "
                    "over the other axes"
                )
            axes = (player_axis,)
            nodes = context.broadcast_operand(cost, axes, argument_name)
        elif nodes.ndim:
            raise ValueError(
                f"{argument_name} has shape {nodes.shape}, but must be a scalar; "
                "reduce it with .sum()"
            )
        validate_expression(
            model_data, nodes, argument_name, stage, axes, SUPPORTED_NONSMOOTH_OPCODES
        )
        if stage > 1:
            validate_no_expectation(model_data, nodes, argument_name)
        return nodes.ravel()


def _parse_bound(model_data: ModelData, bound: Any, variable: Declaration) -> Array:
    """Validate a lower or upper `bound`, and return a node for each entry of `variable`."""
    argument_name, shape = f"a bound of {variable.name!r}", variable.shape
    if variable.axes:
        nodes = model_data.context.broadcast_operand(bound, variable.axes, argument_name)
    else:
        nodes = model_data.context.convert_unlabeled_operand(bound, argument_name)
        if is_casadi_matrix(bound) and nodes.ndim == 1 and len(shape) == 2:
            nodes = nodes[:, None]  # CasADi's vector is a column.
    trailing_sizes = zip(nodes.shape[::-1], shape[::-1], strict=False)
    if nodes.ndim > len(shape) or any(size not in (1, full) for size, full in trailing_sizes):
        raise ValueError(
            f"{argument_name} has shape {nodes.shape}, which cannot be broadcast to {shape}"
        )
    validate_expression(model_data, nodes, argument_name, variable.stage, variable.axes)
    if len(model_data.find_unknown_symbols(nodes)):
        raise ValueError(f"{argument_name} contains a variable; write it as a constraint")
    return np.broadcast_to(nodes, shape).ravel()
