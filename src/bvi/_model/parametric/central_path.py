"""Points of the central path of a `ParametricSystem`, and their derivatives in p.

cpp/ipm/centering.hpp has the equations. This is the only module here that uses that kernel.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bvi._expression.graph import Degree
from bvi._ipm.block_arrow_solver import SolverResources
from bvi._ipm.block_mcp import BlockMCP
from bvi._ipm.linear_system import LinearSystemSolver, transpose_system
from bvi._linalg.bounds import Bounds
from bvi._model.parametric.system import ParameterDerivatives, ParameterJacobian, ParametricSystem
from bvi._native import core
from bvi._utils.arrays import Array


@dataclass(frozen=True, eq=False)
class Center:
    """The point `x` of the central path for the parameters `p`."""

    x: Array
    p: Array
    barrier_parameter: float
    bounds: Bounds
    native: core.Center


class CentralPath:
    """Finds centers of `system`. The solution `anchor` at `p` defines the scaling.

    Attributes
    ----------
    variable_scale : array
        The typical magnitude of each entry of x.
    row_scale : array
        That of each condition.
    """

    def __init__(
        self, system: ParametricSystem, anchor: Array, p: Array, resources: SolverResources
    ) -> None:
        self.system, self._anchor = system, anchor
        layout = system.layout
        self._bounds = system.evaluate_bounds(p)
        scaling = system.compute_scaling(anchor, p)
        self.variable_scale = layout.repeat_blocks(scaling.variable_scale)
        self.row_scale = scaling.objective_scale / self.variable_scale
        self._solver, self._adjoint_solver = (
            LinearSystemSolver(layout, scaling, resources) for _ in range(2)
        )
        self._load_jacobian(system.move_inside_bounds(anchor, p), p)
        self._native = core.CenteringSolver(
            self._solver.kernel,
            layout.size - layout.link_count,
            anchor,
            self.variable_scale,
            scaling.objective_scale,
        )

    @property
    def factorization_count(self) -> int:
        """The number of Newton steps so far."""
        return self._native.factorization_count

    def find_center(
        self, p: Array, barrier_parameter: float, previous: Center | None
    ) -> Center | None:
        """Start from `previous`, or from the anchor. Returns None if the Newton steps fail."""
        system, bounds = self.system, self._bounds
        if system.bound_degree > Degree.CONSTANT:
            bounds = system.evaluate_bounds(p)
            if not (bounds.lower <= bounds.upper).all():
                return None
        if system.is_affine:
            self._load_jacobian(self._anchor, p)
        center = self._native.find_center(
            *bounds,
            barrier_parameter,
            None if previous is None else previous.native,
            partial(system.evaluate_conditions, p=p),
            None if system.is_affine else partial(self._load_jacobian, p=p),
        )
        if center is None:
            return None
        return Center(center.get_point(), p, barrier_parameter, bounds, center)

    def compute_proximal_energy(self, center: Center) -> tuple[float, Array]:
        """Return the scaled integral of the proximal term, and its gradient in x.

        Where the conditions are infeasible by e, the multipliers grow as e / t, and so this grows
        as e^2 / t. Elsewhere it vanishes with t.
        """
        displacement = center.x - self._anchor
        gradient = self._compute_proximal_weight(center) * displacement / self.variable_scale**2
        return self.system.layout.compute_inner_product(gradient, displacement) / 2, gradient

    def iter_tangents(self, center: Center) -> Iterator[tuple[Array, Array]]:
        """Yield each unit change of p, with that of x. `center` must be the last one found."""
        derivatives = self.system.differentiate_in_parameters(center.x, center.p)
        bound_terms = self._weigh_bound_derivatives(center, derivatives)
        for direction in np.eye(len(center.p)):
            rhs = -derivatives.conditions.multiply(direction)
            shift: Array = np.zeros(1)
            if bound_terms:
                shift = sum(
                    (weights * bound.multiply(direction) for weights, bound in bound_terms), shift
                )
                rhs -= self._multiply_proximal_jacobian(center, self._jacobian, shift)
            yield direction, shift + self._solver.solve(rhs)

    def compute_gradients(self, center: Center, x_gradients: list[Array]) -> Array:
        """Return in each row the gradient in p of a function of x, by one adjoint solve.

        `center` must be the last one found.
        """
        derivatives = self.system.differentiate_in_parameters(center.x, center.p)
        bound_terms = self._weigh_bound_derivatives(center, derivatives)
        transposed = transpose_system(self._jacobian)
        self._adjoint_solver.load_matrix(transposed)
        self._adjoint_solver.set_diagonal(center.native.get_diagonal())
        gradients = np.empty((len(x_gradients), len(center.p)))
        for gradient, x_gradient in zip(gradients, x_gradients, strict=True):
            adjoint = self._adjoint_solver.solve(x_gradient)
            gradient[:] = -derivatives.conditions.multiply_transpose(adjoint)
            if bound_terms:
                reaction = x_gradient - self._multiply_proximal_jacobian(
                    center, transposed, adjoint
                )
                for weights, bound in bound_terms:
                    gradient += bound.multiply_transpose(weights * reaction)
        return gradients

    def _load_jacobian(self, x: Array, p: Array) -> None:
        self._jacobian = self.system.evaluate_jacobian(x, p)
        self._solver.load_matrix(self._jacobian)

    def _compute_proximal_weight(self, center: Center) -> float:
        return core.PROXIMAL_RATIO * center.barrier_parameter

    def _multiply_proximal_jacobian(self, center: Center, jacobian: BlockMCP, x: Array) -> Array:
        """Return the product of `x` with the Newton matrix of `jacobian`, less its barrier."""
        diagonal = self._compute_proximal_weight(center) * self.row_scale / self.variable_scale
        return self.system.layout.multiply_matrix(jacobian, x) + diagonal * x

    def _weigh_bound_derivatives(
        self, center: Center, derivatives: ParameterDerivatives
    ) -> list[tuple[Array, ParameterJacobian]]:
        """Return the derivative of each bound, with the weights of their mean by barrier term.

        The solves are for the change of x relative to that mean, which keeps the large barrier
        terms out of their right-hand sides.
        """
        if derivatives.bounds is None:
            return []
        lower_term, upper_term = map(center.native.get_barrier_diagonal, (1, -1))
        lower_term += center.bounds.lower == center.bounds.upper
        total = np.maximum(lower_term + upper_term, np.finfo(float).tiny)
        return list(zip((lower_term / total, upper_term / total), derivatives.bounds, strict=True))
