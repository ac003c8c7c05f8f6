"""The methods of `Model` that declare prices, conditions and expressions that no player owns."""

import numpy as np

from bvi._labels.axis import Axis
from bvi._model.declarations import DeclarationMixin
from bvi._model.expression.expression import Expression, ExpressionLike
from bvi._model.model_data import ExpectationTerm, ModelData, NamedExpression, Variable
from bvi._model.reformulations.epigraph import SUPPORTED_NONSMOOTH_OPCODES
from bvi._model.validation import Shape, validate_expression
from bvi._utils.arrays import Array


class MarketMixin(DeclarationMixin):
    """Declares what links the players of a `Model`, and the expressions that it reports."""

    def price(
        self,
        name: str,
        shape: Shape = (),
        *,
        stage: int = 2,
        lower: ExpressionLike | None = 0,
        upper: ExpressionLike | None = None,
    ) -> Expression:
        """Declare a market price, which all players take as given. `clear` determines it.

        Parameters
        ----------
        name : str
            The key of its values in the result.
        shape : int, Axis or tuple of them, optional
            The shape in one scenario. The default is a scalar.
        stage : int, optional
            The stage in which the market clears.
        lower, upper : float, array or expression of parameters, optional
            The price floor and cap. None is no bound.

        Returns
        -------
        Expression
            The price, for use in the players' costs.
        """
        symbols = self.variable(name, shape, stage=stage, lower=lower, upper=upper)
        variable = self._model_data.variables[-1]
        variable.kind, variable.is_balance = "price", True
        return symbols

    def clear(self, price: Expression, *, supply: ExpressionLike, demand: ExpressionLike) -> None:
        """Determine a price by the condition that supply equals demand.

        Supply may exceed demand where the price is at its lower bound, and may fall short of it
        where the price is at its upper bound.

        Parameters
        ----------
        price : Expression
            A value that `Model.price` returned.
        supply, demand : expression
            The quantities. Their difference must have the shape of `price`.
        """
        if isinstance(price, Expression):
            context, axes = self._model_data.context, price.node_array.axes
            supply = Expression(context, context.convert_operand(supply, axes, "supply"))
            demand = Expression(context, context.convert_operand(demand, axes, "demand"))
        self.complementarity(price, supply - demand)

    def complementarity(self, variable: Expression, expression: ExpressionLike) -> None:
        """Determine a variable of the model by a complementarity condition.

        Each entry of `expression` is zero where `variable` is between its bounds, nonnegative where
        it is at its lower bound, and nonpositive where it is at its upper bound.

        Parameters
        ----------
        variable : Expression
            A value that `Model.variable` or `Model.price` returned.
        expression : expression
            A smooth expression with the shape of `variable`.

        Raises
        ------
        ValueError
            If `variable` belongs to a player or already has a condition, or if the shapes differ.
        """
        model_data = self._model_data
        context = model_data.context
        symbols, _ = context.convert_expression(variable, "variable")
        declaration = next((item for item, _ in model_data.find_declarations(symbols)), None)
        if not isinstance(declaration, Variable) or not np.array_equal(
            declaration.symbols, symbols.ravel()
        ):
            raise ValueError(
                f"variable must be an entire variable or price of this model, got {variable!r}"
            )
        if declaration.owner is not None:
            raise ValueError(
                f"{declaration.name!r} is already determined by the player "
                f"{declaration.owner.name!r}"
            )
        if declaration.condition is not None:
            raise ValueError(f"{declaration.name!r} is already determined by a condition")
        argument_name, axes = f"the condition of {declaration.name!r}", declaration.axes
        if axes:
            array = context.convert_operand(expression, axes, argument_name)
            # A condition is not broadcast: one with too few axes fails the shape check below.
            has_enough_axes = len(array.axes) >= len(axes)
            nodes = array.broadcast_to_axes(axes, argument_name) if has_enough_axes else array.nodes
        else:
            nodes, condition_axes = context.convert_expression(expression, argument_name)
            context.axis_registry.validate_positions(condition_axes, repr(declaration.name))
        if nodes.shape != symbols.shape:
            raise ValueError(
                f"{argument_name} has shape {nodes.shape}, expected {declaration.shape}"
            )
        validate_expression(model_data, nodes, argument_name, declaration.stage, axes)
        declaration.condition = nodes.ravel()
        model_data.revision += 1

    def expectation(self, expression: ExpressionLike) -> Expression:
        """Return the probability-weighted mean of an expression, with no risk adjustment.

        The mean can be used in a first-stage cost, a constraint, a complementarity condition and a
        named expression.

        Parameters
        ----------
        expression : expression
            It is averaged over the scenarios, or over the tree nodes of its stage.

        Returns
        -------
        Expression
            A first-stage expression with the shape of `expression`.
        """
        model_data = self._model_data
        argument_name = "an expectation"
        nodes, axes = model_data.context.convert_expression(expression, argument_name)
        validate_expression(model_data, nodes, argument_name, model_data.stage_count, axes, None)
        if (stage := model_data.infer_stage(nodes)) == 1:
            return _wrap_like(model_data, expression, nodes, axes)
        symbols = model_data.graph.create_symbols(nodes.size)
        model_data.add_declaration(
            ExpectationTerm(
                name="expectation",
                shape=nodes.shape,
                axes=axes,
                stage=stage,
                symbols=symbols,
                entries=nodes.ravel(),
            )
        )
        return _wrap_like(model_data, expression, symbols.reshape(nodes.shape), axes)

    def expression[T: ExpressionLike](self, name: str, expression: T) -> T:
        """Name an expression, so that results and sensitivities report its value.

        Parameters
        ----------
        name : str
            The key of its values in the result.
        expression : expression
            Any expression of this model. It need not be smooth.

        Returns
        -------
        expression
            `expression`, unchanged.
        """
        model_data = self._model_data
        argument_name = f"expression {model_data.validate_new_name(name)!r}"
        nodes, axes = model_data.context.convert_expression(expression, argument_name)
        validate_expression(model_data, nodes, argument_name, model_data.stage_count, axes, None)
        model_data.named_expressions.append(
            NamedExpression(
                name=name,
                shape=nodes.shape,
                axes=axes,
                stage=model_data.infer_stage(nodes),
                kind="expression",
                entries=nodes.ravel(),
            )
        )
        model_data.register_name(name)
        return expression

    def given(self, expression: ExpressionLike) -> Expression:
        """Return an expression of equal value that players treat as fixed when they optimize.

        A firm whose profit contains ``given(price)`` is a price taker. One whose profit contains
        ``price`` is a Cournot competitor. A weighted mean of the two is a conjectural variation.

        Parameters
        ----------
        expression : expression
            It must be smooth, except for ``fmax``, ``fmin`` and ``abs``.

        Returns
        -------
        Expression
            The same value, with no derivative in any player's variables.
        """
        model_data = self._model_data
        argument_name = "the argument of given()"
        nodes, axes = model_data.context.convert_expression(expression, argument_name)
        validate_expression(
            model_data,
            nodes,
            argument_name,
            model_data.stage_count,
            axes,
            SUPPORTED_NONSMOOTH_OPCODES,
        )
        if not len(model_data.find_unknown_symbols(nodes)):
            return _wrap_like(model_data, expression, nodes, axes)
        matching_names = (
            named_expression.name
            for named_expression in model_data.named_expressions
            if np.array_equal(named_expression.entries, nodes.ravel())
        )
        name = f"{next(matching_names, 'an expression')} as given"
        copy = model_data.add_auxiliary_variable(name, nodes.size, model_data.infer_stage(nodes))
        copy.shape, copy.axes = nodes.shape, axes
        copy.condition = model_data.graph.subtract(copy.symbols, nodes.ravel())
        model_data.revision += 1
        return _wrap_like(model_data, expression, copy.symbols.reshape(nodes.shape), axes)


def _wrap_like(
    model_data: ModelData, original: ExpressionLike, nodes: Array, axes: tuple[Axis, ...]
) -> Expression:
    """Return `nodes` as an expression, with any dimensions of length 1 that `original` has."""
    if isinstance(original, Expression):
        nodes = nodes.reshape(original.shape)
    return model_data.context.wrap_nodes(nodes, axes)
