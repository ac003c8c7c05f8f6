"""Operators x -> S' f(S x), which depend on x only through a few aggregates such as link flows.

The Jacobian S' f' S is dense among all variables that share an aggregate, so the methods use the
factors instead.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bvi._ipm.semilinear_map import NonlinearTerm
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.argument_labels import X_VARIABLES, ArgumentLabels
from bvi._problems.operators.definitions import AnyOperator, Operator
from bvi._problems.operators.user_functions import UserTerm
from bvi._utils.arrays import Array


@dataclass(frozen=True, eq=False)
class AggregativeOperator(AnyOperator):
    """The operator of a `VI` with the matrix `S` and the function `f` of nonnegative aggregates."""

    S: sp.sparray
    f: Operator


class AggregativeTerm(NonlinearTerm):
    """An `AggregativeOperator` as a nonlinear term. `inner` is f, on `aggregate_bounds`."""

    def __init__(self, operator: AggregativeOperator, name: str) -> None:
        self.S = ScenarioMatrix.from_sparse(operator.S)
        aggregate_count, self.size = self.S.shape
        self.aggregate_bounds = Bounds.from_equality_mask(np.zeros(aggregate_count, bool))
        self.inner = UserTerm(
            operator.f, name, 1, self.aggregate_bounds, ArgumentLabels(), X_VARIABLES
        )

    def evaluate(self, x: Array) -> Array:
        return self.S.T @ self.inner.evaluate(self.S @ x)

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        S = self.S.to_sparse()
        inner_jacobian = self.inner.evaluate_jacobian(self.S @ x).to_sparse()
        return ScenarioMatrix.from_sparse(S.T @ inner_jacobian @ S)
