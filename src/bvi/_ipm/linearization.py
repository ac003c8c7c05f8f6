"""The operator of a `BlockMCP`, its affine models, and the scaling derived from them."""

from dataclasses import replace

import numpy as np

from bvi._ipm.block_arrow_solver import (
    BlockArrowSolver,
    BlockDetection,
    SolverResources,
    build_native_system,
    compute_scaling,
)
from bvi._ipm.block_mcp import BlockMCP, BlockVector, MatrixTerm, Scaling
from bvi._ipm.semilinear_map import SemilinearMap, sum_native_jacobians
from bvi._linalg.bounds import Bounds, clip_to_interior
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._utils.arrays import Array, compute_max_abs, find_sorted_unique
from bvi._utils.resource_limits import SOLVE_THREAD_COUNT

# A nonlinear Jacobian whose scaled entries are all below this carries no information about the
# magnitudes of the variables.
NEGLIGIBLE_JACOBIAN_NORM = 1e-4
# Variable scales below this indicate right-hand sides that are zero up to round-off.
ROUNDOFF_VARIABLE_SCALE = 1e-5

# The finite difference of `estimate_affine_model` starts this far inside the bounds, where the
# operator is more likely to be finite.
DIFFERENCE_BOUND_MARGIN = 0.1
# The step of that difference, relative to max(|x|, 1).
DIFFERENCE_RELATIVE_STEP = 0.05
# A difference along one direction can underestimate a derivative by chance, so each positive
# estimate is raised to at least the median divided by this.
MAX_MEDIAN_RATIO = 3


class NonFiniteOperatorError(Exception):
    """The operator or its Jacobian is not finite at the point of linearization."""


class BlockOperator:
    """The operator of `system` in C++, which evaluates and linearizes it.

    Its methods are collective. See cpp/terms/block_operator.hpp.
    """

    def __init__(self, system: BlockMCP, resources: SolverResources | None = None) -> None:
        self._system = system
        self._resources = resources or SolverResources(SOLVE_THREAD_COUNT.get())
        self.native = build_native_system(system, self._resources, BlockDetection.AUTO)
        if not system.is_affine:
            terms = (system.nonlinear, system.linking_map.nonlinear)
            self.native.set_terms(*(term.build_native_terms() if term else [] for term in terms))

    def evaluate(self, u: Array, y: Array) -> BlockVector:
        """Return the values of the block rows and of the linking rows at (u, y)."""
        return self.native.evaluate_operator(u, y)

    def linearize(self, u: Array, y: Array) -> None:
        """Replace the model by the linearization at (u, y), on a pattern that only grows.

        Raises `NonFiniteOperatorError`, and keeps the model, if it is not finite on some process.
        """
        if not self.native.linearize(u, y):
            raise NonFiniteOperatorError

    def get_model(self) -> BlockMCP:
        """Return a copy of the model. Its last term is the Jacobian of `system.nonlinear`."""
        model = system = self._system
        (jacobians, offset), (link_jacobians, link_offset) = self.native.get_linearizations()
        if system.nonlinear is not None:
            jacobian = sum_native_jacobians(jacobians, system.nonlinear.size)
            terms = (*system.terms, MatrixTerm(jacobian))
            offsets = (offset + system.concatenate_offsets(),)
            model = replace(model, terms=terms, offsets=offsets, nonlinear=None)
        if (linking_map := system.linking_map).nonlinear is not None:
            M = linking_map.M + sum_native_jacobians(link_jacobians, system.link_count)
            model = replace(model, linking_map=SemilinearMap(M, linking_map.c + link_offset))
        return model

    def create_solver(self, scaling: Scaling | None = None) -> BlockArrowSolver:
        """Return the solver of the model, into which each later `linearize` loads its values.

        It may be called once, after `linearize` unless the system is affine.
        """
        system = self._system
        if scaling is None and not system.is_affine:
            scaling = compute_model_scaling(system, self.get_model())
        return BlockArrowSolver(system, self._resources, scaling, native_system=self.native)


def linearize_system(system: BlockMCP, u: Array, y: Array) -> BlockMCP:
    """Return the affine model of `system` at (u, y). Raises `NonFiniteOperatorError`."""
    if system.is_affine:
        return system
    operator = BlockOperator(system)
    operator.linearize(u, y)
    return operator.get_model()


def expand_to_union_pattern(jacobian: ScenarioMatrix, previous: ScenarioMatrix) -> ScenarioMatrix:
    """Return `jacobian` on the union of its sparsity pattern and that of `previous`."""
    if jacobian.rows is previous.rows or np.array_equal(jacobian.keys, previous.keys):
        return jacobian
    return jacobian.expand_to_pattern(find_sorted_unique(np.r_[jacobian.keys, previous.keys]))


def compute_model_scaling(
    system: BlockMCP, model: BlockMCP, jacobian_term_index: int = -1
) -> Scaling:
    """Compute the scaling of `system` from its affine `model`.

    `model.terms[jacobian_term_index]` is the Jacobian of the nonlinear term. A Jacobian that almost
    vanishes, as that of x^4 does near 0, would imply very large variables. The scaling is then
    computed from the constraints only, unless their right-hand sides are zero up to round-off.
    """
    if system.nonlinear is None:
        return compute_scaling(model)
    allreduce_max = system.process_group.allreduce_max
    constraint_scaling = compute_scaling(replace(model, terms=system.terms))
    jacobian = model.terms[jacobian_term_index].matrix
    scale = constraint_scaling.variable_scale[: jacobian.shape[0]]
    jacobian_norm = (
        allreduce_max(compute_max_abs(jacobian.scale(scale, scale).values))
        / constraint_scaling.objective_scale
    )
    has_constraints = allreduce_max(any(len(term.matrix.rows) for term in system.terms))
    max_scale = allreduce_max(compute_max_abs(scale[: system.nonlinear.size]))
    if (
        has_constraints
        and max_scale > ROUNDOFF_VARIABLE_SCALE
        and jacobian_norm < NEGLIGIBLE_JACOBIAN_NORM
    ):
        return constraint_scaling
    return compute_scaling(model)


class NonlinearPart:
    """The nonlinear terms of `system` without its affine part, as a function of (u, y)."""

    def __init__(self, system: BlockMCP) -> None:
        self._term = system.nonlinear
        self._linking_term = SemilinearMap.zeros(system.link_count, system.linking_map.nonlinear)

    def __call__(self, u: Array, y: Array) -> BlockVector:
        block_values = np.zeros_like(u)
        if (term := self._term) is not None:
            block_values[:, : term.size] = term.evaluate(u[:, : term.size])
        return block_values, self._linking_term(y[None])[0]


def estimate_affine_model(system: BlockMCP, u: Array, y: Array) -> BlockMCP:
    """Return an affine system whose entries have about the magnitudes of `system` near (u, y).

    The nonlinear terms are replaced by diagonal matrices, which are estimated from one finite
    difference in a pseudorandom direction. The model is suitable for scaling only.
    """
    if system.is_affine:
        return system
    block_signs, link_signs = system.split_vector(
        np.random.default_rng(0).choice([-1.0, 1.0], system.block_size + system.link_count)
    )
    u = clip_to_interior(*system.block_bounds, u, DIFFERENCE_BOUND_MARGIN)
    y = clip_to_interior(*system.linking_bounds, y, DIFFERENCE_BOUND_MARGIN)[0]
    shifted_u = _perturb_point(u, block_signs, system.block_bounds)
    shifted_y = _perturb_point(y, link_signs, system.linking_bounds)

    evaluate_nonlinear_part = NonlinearPart(system)
    f, g = evaluate_nonlinear_part(u, y)
    shifted_f, shifted_g = evaluate_nonlinear_part(shifted_u, shifted_y)
    block_jacobian = _estimate_diagonal_jacobian(shifted_f - f, shifted_u - u)
    link_jacobian = _estimate_diagonal_jacobian(shifted_g - g, shifted_y - y)
    f, g = (np.nan_to_num(value, posinf=0, neginf=0) for value in (f, g))
    return replace(
        system,
        terms=(*system.terms, MatrixTerm(block_jacobian)),
        offsets=(system.concatenate_offsets()[:, : system.block_size] + f,),
        nonlinear=None,
        linking_map=SemilinearMap(system.linking_map.M + link_jacobian, system.linking_map.c + g),
    )


def _perturb_point(x: Array, signs: Array, bounds: Bounds) -> Array:
    """Return `x` after a finite-difference step in the direction `signs`, within `bounds`."""
    step = DIFFERENCE_RELATIVE_STEP * signs * np.maximum(np.abs(x), 1)
    return bounds.clip(x + step).reshape(x.shape)


def _estimate_diagonal_jacobian(value_change: Array, step: Array) -> ScenarioMatrix:
    """Return the diagonal matrix of the absolute difference quotients, averaged over scenarios."""
    quotients = np.atleast_2d(np.nan_to_num(np.abs(value_change / step), posinf=0))
    diagonal = quotients.sum(axis=0) / max(len(quotients), 1)
    median = np.median(diagonal[diagonal > 0]) if diagonal.any() else 0.0
    return ScenarioMatrix.from_diagonal(
        np.where(diagonal > 0, np.maximum(diagonal, median / MAX_MEDIAN_RATIO), 0)
    )
