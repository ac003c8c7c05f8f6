"""The second-stage costs of the players: the public classes, and their evaluation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from bvi._ipm.semilinear_map import SemilinearMap, create_callback_term
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._native import core
from bvi._problems.argument_labels import SCENARIOS, X_VARIABLES, ArgumentLabels
from bvi._problems.matrix_input import MatrixLike
from bvi._problems.operators.definitions import Affine, AnyOperator, ScenarioOperator
from bvi._problems.operators.finite_differences import FiniteDifferences
from bvi._problems.operators.returned_labels import AlignedFunction, ValueAxis
from bvi._problems.operators.user_functions import (
    call_ignoring_fp_errors,
    validate_returned_array,
    validate_returned_matrix,
)
from bvi._utils.arrays import Array, hstack_broadcast


@dataclass(frozen=True, eq=False)
class QuadraticCosts:
    """Quadratic costs for the players of a `StochasticGame`.

    With x_i the variables of player i, that player's cost in each scenario is::

        x_i' (M_ii x_i / 2 + sum over j != i of M_ij x_j + c_i)

    So ``M x + c`` is the derivative of each player's cost in that player's own variables.

    Parameters
    ----------
    M : matrix of shape (n, n), or None
        One matrix for all scenarios or one for each. Each diagonal block M_ii must be symmetric.
        None means zero.
    c : array_like of shape (n,) or (W, n)
        The linear costs, for all scenarios or for each.
    owner : array_like of int, of shape (n,)
        The player who controls each variable. Players are numbered from 0.
    """

    M: MatrixLike | None
    c: ArrayLike
    owner: ArrayLike


@dataclass(frozen=True, eq=False)
class SmoothCosts:
    """General differentiable costs for the players of a `StochasticGame`.

    Each function is called as ``f(x, scenarios)``, with x of shape (k, n) and the indices of those
    k scenarios. None is evaluated outside the bounds.

    Parameters
    ----------
    value : callable
        Returns an array of shape (k, players): each player's cost in each scenario.
    gradient : callable
        Returns an array of shape (k, n): for each variable, the derivative of its owner's cost.
    owner : array_like of int, of shape (n,)
        The player who controls each variable. Players are numbered from 0.
    jac : callable, optional
        Returns the k Jacobians of `gradient`, as for a `ScenarioOperator`. The default is finite
        differences.
    value_jac : callable, optional
        Returns the k Jacobians of `value`, each of shape (players, n). The default is finite
        differences.
    """

    value: Callable[[Array, Array], ArrayLike]
    gradient: Callable[[Array, Array], ArrayLike]
    owner: ArrayLike
    jac: Callable[[Array, Array], MatrixLike] | None = None
    value_jac: Callable[[Array, Array], MatrixLike] | None = None


@dataclass(frozen=True, eq=False)
class CostModel:
    """The interface through which the methods evaluate the players' costs."""

    # The derivative of each player's cost in that player's own variables.
    gradient: SemilinearMap
    owner: Array
    player_count: int

    def evaluate(self, x: Array) -> Array:
        """Return the costs, with shape (W, players)."""
        raise NotImplementedError

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        """Return the Jacobian of the costs in all variables, with shape (players, n)."""
        raise NotImplementedError

    def evaluate_with_jacobian(self, x: Array, jacobian: ScenarioMatrix) -> Array:
        """Return the costs, reusing their `jacobian` at `x` if that is cheaper."""
        return self.evaluate(x)

    def build_native_terms(self) -> list[core.NativeTerm]:
        """Return terms of cpp/terms whose sum has the cost of player i in row i."""
        shape = (self.player_count, self.gradient.size)
        return [create_callback_term(self.evaluate, self.evaluate_jacobian, shape)]


@dataclass(frozen=True, eq=False)
class QuadraticCostModel(CostModel):
    """Quadratic costs. The entries of their Jacobian are jacobian_at_zero.values + hessian @ x."""

    constant: Array
    jacobian_at_zero: ScenarioMatrix
    # It has one row for each stored entry of `jacobian_at_zero`.
    hessian: ScenarioMatrix

    def evaluate(self, x: Array) -> Array:
        return self.evaluate_jacobian(x / 2) @ x + self.constant

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        entries = self.hessian @ x
        entries += self.jacobian_at_zero.values
        return replace(self.jacobian_at_zero, values=entries)

    def evaluate_with_jacobian(self, x: Array, jacobian: ScenarioMatrix) -> Array:
        return (jacobian @ x + self.jacobian_at_zero @ x) / 2 + self.constant


@dataclass(frozen=True, eq=False)
class _SmoothCostModel(CostModel):
    """Costs that are evaluated by the user's functions, within `bounds`."""

    functions: SmoothCosts
    bounds: Bounds

    def evaluate(self, x: Array) -> Array:
        if len(x) == 0:
            return np.zeros((0, self.player_count))
        costs = call_ignoring_fp_errors(
            self.functions.value, self.bounds.clip(x), np.arange(len(x))
        )
        return validate_returned_array(costs, "costs.value", (len(x), self.player_count))

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        x = self.bounds.clip(x)
        if self.functions.value_jac is None or len(x) == 0:
            return FiniteDifferences(self.bounds).estimate_jacobian(self.evaluate, x)
        jacobian = call_ignoring_fp_errors(self.functions.value_jac, x, np.arange(len(x)))
        return validate_returned_matrix(
            jacobian, "costs.value_jac", len(x), (self.player_count, x.shape[1])
        )


def build_gradient_operator(costs: QuadraticCosts | SmoothCosts) -> AnyOperator:
    """Return the operator of the risk-neutral game with these `costs`."""
    if isinstance(costs, QuadraticCosts):
        return Affine(costs.M, costs.c)
    if not callable(costs.value):
        raise ValueError(f"costs.value must be callable, got {type(costs.value).__name__}")
    return ScenarioOperator(costs.gradient, costs.jac, size=np.size(costs.owner))


def build_cost_model(
    costs: QuadraticCosts | SmoothCosts,
    gradient: SemilinearMap,
    bounds: Bounds,
    owner: Array,
    player_count: int,
    labels: ArgumentLabels,
    scenario_count: int,
) -> CostModel:
    """Return the model of `costs`, whose validated gradient operator is `gradient`."""
    if isinstance(costs, QuadraticCosts):
        return _build_quadratic_model(gradient, owner, player_count)
    axes = ValueAxis(SCENARIOS, scenario_count), ValueAxis("players", player_count)
    costs = replace(costs, value=AlignedFunction(costs.value, "costs.value", labels, axes))
    if costs.value_jac is not None:
        jac_axes = (*axes, ValueAxis(X_VARIABLES, gradient.size))
        value_jac = AlignedFunction(costs.value_jac, "costs.value_jac", labels, jac_axes)
        costs = replace(costs, value_jac=value_jac)
    return _SmoothCostModel(gradient, owner, player_count, costs, bounds)


def _build_quadratic_model(gradient: SemilinearMap, owner: Array, player_count: int) -> CostModel:
    M, n = gradient.M, gradient.size
    is_diagonal_block = owner[M.rows] == owner[M.cols]
    for player in range(player_count):
        if not M.select_entries(is_diagonal_block & (owner[M.rows] == player)).is_symmetric():
            raise ValueError(f"costs.M must be symmetric on the variables of player {player}")

    # The gradient of player i's cost is M x + c in its own variables, which gives the first n
    # entries of the Jacobian. In the variables of player j it is M_ij' x_i, which gives one entry
    # for each pair of a player and another player's variable that M couples.
    cross_terms = M.select_entries(~is_diagonal_block)
    pair_keys, pair_indices = np.unique(
        owner[cross_terms.rows] * n + cross_terms.cols, return_inverse=True
    )
    pair_count = len(pair_keys)
    pair_players, pair_variables = np.divmod(pair_keys, max(n, 1))
    cross_hessian = ScenarioMatrix(
        pair_indices, cross_terms.rows, cross_terms.values, (pair_count, n)
    )
    hessian = ScenarioMatrix.from_sum([M, cross_hessian.shift_indices(n, 0)], (n + pair_count, n))
    jacobian_at_zero = ScenarioMatrix(
        np.r_[owner, pair_players],
        np.r_[np.arange(n), pair_variables],
        hstack_broadcast(gradient.c, np.zeros((1, pair_count))),
        (player_count, n),
    )
    constant = np.zeros((1, player_count))
    return QuadraticCostModel(gradient, owner, player_count, constant, jacobian_at_zero, hessian)
