"""The approximations F_k that the subproblems of both decompositions use instead of F.

`Approximation` and `Centre` are the user's interface. The methods work with `OperatorModel` and
`ModelCenter`, which also carry the bounds and the scaling.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.monotonicity import shift_to_monotone
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.argument_labels import X_VARIABLES, ArgumentLabels
from bvi._problems.matrix_input import MatrixStack
from bvi._problems.operators.definitions import Affine, ScenarioOperator
from bvi._problems.operators.stage_operator import StageInput
from bvi._utils.arrays import Array
from bvi._utils.validation import validate_choice

# The scaled default of the proximal matrix U for a model that has about the Jacobian of F.
DEFAULT_PROXIMAL_WEIGHT = 1e-4
# Jacobi's model omits the coupling between groups, so it needs a larger weight.
JACOBI_PROXIMAL_WEIGHT = 1e-2
# A constant model has no Jacobian, so U takes the typical size of that of F.
CONSTANT_PROXIMAL_WEIGHT = 1.0


@dataclass(frozen=True, eq=False)
class ModelCenter:
    """The master's point x_M, with the data that an `OperatorModel` needs there."""

    F: SemilinearMap
    bounds: Bounds
    x: Array
    iteration: int
    groups: Array
    diagonal_scale: Array

    @cached_property
    def value(self) -> Array:
        """F at x."""
        return self.F(self.x)


class Centre:
    """The master's point, around which an `Approximation` is built.

    The solver creates it and passes it to `Approximation.around`.

    Parameters
    ----------
    center : ModelCenter
        The solver's internal record of the point.

    Attributes
    ----------
    x : ndarray of shape (W, n)
        The second-stage variables x_M of each of the W scenarios.
    iteration : int
        The iteration of the decomposition, counted from 0.
    groups : ndarray of int, of shape (n,)
        The player or block of each variable. If the problem has neither, each variable is a
        separate group.
    """

    def __init__(self, center: ModelCenter) -> None:
        self._center = center
        self.x = center.x
        self.iteration = center.iteration
        self.groups = center.groups

    @property
    def value(self) -> Array:
        """The value of F at `x`, of shape (W, n). It is computed once."""
        return self._center.value

    def jacobian(self) -> MatrixStack:
        """Evaluate the Jacobian of each scenario's F with respect to that scenario's variables.

        Returns
        -------
        MatrixStack
            The (n, n) Jacobians at `x`.
        """
        jacobian = self._center.F.evaluate_jacobian(self.x).sum_duplicates()
        return MatrixStack(jacobian.rows, jacobian.cols, jacobian.values.copy(), jacobian.shape)


class Approximation(ABC):
    """The base class of a user-defined approximation F_k of the operator F.

    Pass an instance of a subclass as the ``subproblem`` of `BendersOptions` or
    `DantzigWolfeOptions`. As ``first_stage_subproblem`` it approximates G, and its `Centre` has z_M
    as the one row of ``x``. The convergence theory requires F_k to be monotone, and to equal F at
    the master's point.

    Examples
    --------
    >>> import numpy as np
    >>> import bvi
    >>> M = np.array([[2.0, 1.0], [1.0, 2.0]])
    >>> class ScaledJacobian(bvi.Approximation):
    ...     def around(self, centre):
    ...         return bvi.Affine(1.2 * M, centre.value - centre.x @ (1.2 * M).T)
    >>> problem = bvi.TwoStageProblem(
    ...     F=bvi.Affine(M, [[-60, -50], [-90, -80]]),
    ...     G=bvi.Affine(np.eye(2), [1, 1]),
    ...     A=np.eye(2),
    ...     B=-np.eye(2),
    ...     d=[0, 0],
    ...     x_bounds=(0, None),
    ... )
    >>> bvi.solve(problem, options=bvi.BendersOptions(subproblem=ScaledJacobian())).success
    True
    """

    @abstractmethod
    def around(self, centre: Centre) -> Affine | ScenarioOperator:
        """Build F_k for one iteration.

        Parameters
        ----------
        centre : Centre
            The master's point, with the value and the Jacobian of F there.

        Returns
        -------
        Affine or ScenarioOperator
            The operator F_k, which acts on each scenario separately.
        """


class OperatorModel(ABC):
    """A rule that builds F_k. `proximal_weight` is the scaled default of U that suits it."""

    proximal_weight = DEFAULT_PROXIMAL_WEIGHT

    @abstractmethod
    def build_map(self, center: ModelCenter) -> SemilinearMap:
        """Return F_k around `center`."""


class UserModel(OperatorModel):
    """Adapts a user's `Approximation`, and validates the operators that it returns."""

    def __init__(self, approximation: Approximation) -> None:
        self._approximation = approximation

    def build_map(self, center: ModelCenter) -> SemilinearMap:
        operator = self._approximation.around(Centre(center))
        if not isinstance(operator, (Affine, ScenarioOperator)):
            raise ValueError(
                f"{type(self._approximation).__name__}.around must return an Affine or a "
                f"ScenarioOperator, got {type(operator).__name__}"
            )
        stage_input = StageInput(
            operator,
            "the approximation",
            center.bounds,
            "the bounds",
            ArgumentLabels(),
            X_VARIABLES,
        )
        return stage_input.build_operator(*center.x.shape).map


class ExactModel(OperatorModel):
    """F itself, with any coupling between the scenarios frozen at x_M."""

    proximal_weight = 0.0

    def build_map(self, center: ModelCenter) -> SemilinearMap:
        return center.F.freeze_coupling(center.x)


class ConstantModel(OperatorModel):
    """The constant F(x_M)."""

    proximal_weight = CONSTANT_PROXIMAL_WEIGHT

    def build_map(self, center: ModelCenter) -> SemilinearMap:
        return SemilinearMap(ScenarioMatrix.zeros(center.F.size, center.F.size), center.value)


class LinearizedModel(OperatorModel):
    """F(x_M) + J (x - x_M), with J shifted until it is positive semidefinite."""

    def build_map(self, center: ModelCenter) -> SemilinearMap:
        return SemilinearMap.from_linearization(
            center.x,
            center.value,
            shift_to_monotone(self._compute_jacobian(center), center.diagonal_scale),
        )

    def _compute_jacobian(self, center: ModelCenter) -> ScenarioMatrix:
        return center.F.freeze_coupling(center.x).evaluate_jacobian(center.x)


class JacobiModel(LinearizedModel):
    """Equation (37): the linearization in each group, with the other groups fixed at x_M."""

    proximal_weight = JACOBI_PROXIMAL_WEIGHT

    def _compute_jacobian(self, center: ModelCenter) -> ScenarioMatrix:
        jacobian = super()._compute_jacobian(center)
        return jacobian.select_entries(center.groups[jacobian.rows] == center.groups[jacobian.cols])


_BUILT_IN_MODELS: dict[str, type[OperatorModel]] = {
    "exact": ExactModel,
    "constant": ConstantModel,
    "linearized": LinearizedModel,
    "jacobi": JacobiModel,
}


def validate_subproblem_option(
    subproblem: object, choices: tuple[str, ...], name: str = "subproblem"
) -> None:
    """Raise ValueError unless `subproblem` is None, an `Approximation` or one of `choices`."""
    if subproblem is not None and not isinstance(subproblem, Approximation):
        validate_choice(subproblem, name, choices)


def create_operator_model(subproblem: str | Approximation) -> OperatorModel:
    if isinstance(subproblem, Approximation):
        return UserModel(subproblem)
    return _BUILT_IN_MODELS[subproblem]()
