"""The point at which a nonlinear problem is first linearized."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bvi._ipm.block_mcp import BlockMCP, BlockVector
from bvi._ipm.linearization import BlockOperator
from bvi._linalg.bounds import Bounds, clip_to_interior
from bvi._utils.arrays import Array, compute_max_abs

# The distances from the bounds at which the caller's start is tried, in order. The second applies
# only if the operator is not finite at the first.
START_MARGINS = (1e-12, 1e-3)

# The multiplier of a constraint with at least this slack starts at zero.
INACTIVE_CONSTRAINT_SLACK = 1e8
# The distance of the default start from the bounds is a power of 10, up to this exponent.
MAX_MARGIN_EXPONENT = 9
# A larger distance is accepted if it reduces the operator's norm by more than this factor.
MIN_NORM_REDUCTION = 2
# A reduction by more than this factor, which no power of moderate degree has, shows an exponential
# tail. The operator then vanishes at infinity, far from any solution.
TAIL_NORM_REDUCTION = 1e20
# A smaller distance is tried only if the norm is above this.
STEEP_OPERATOR_NORM = 1e6
# It must reduce the norm by more than this factor, which a polynomial of low degree does not.
STEEP_NORM_REDUCTION = 1e5
# The largest change of a variable in `_perturb_point`, relative to max(|x|, 1).
MAX_PERTURBATION = 0.5


class _Candidate(NamedTuple):
    """A candidate starting point, and the maximum norm of the operator there."""

    point: BlockVector
    operator_norm: float


def iter_starting_points(system: BlockMCP, start: BlockVector | None) -> Iterator[BlockVector]:
    """Yield points just inside the bounds near `start`, the default start, and one near that."""
    if start is not None:
        for margin in START_MARGINS:
            u = clip_to_interior(*system.block_bounds, start[0], margin)
            yield u, clip_to_interior(*system.linking_bounds, start[1], margin)[0]
    default_start = find_starting_point(system)
    yield default_start
    yield _perturb_point(system, *default_start)


def find_starting_point(system: BlockMCP) -> BlockVector:
    """Return a point inside the bounds of `system` at which the operator is small and finite.

    The distance from the bounds starts at 1. It grows by factors of 10 while the operator is not
    finite, or while that halves its norm, as it does near the pole of an isoelastic demand
    function. It shrinks instead while the operator is huge and steep, as exp(1000 x) is. Free
    variables start at 0, or at 1 if the operator is not finite at 0, as a logarithm is not.
    """
    nonlinear_size = system.nonlinear.size if system.nonlinear else 0
    is_nonlinear = np.arange(system.block_size) < nonlinear_size
    block_offset, _ = system.split_vector(system.concatenate_offsets())
    has_margin = is_nonlinear | (block_offset < INACTIVE_CONSTRAINT_SLACK)
    operator = BlockOperator(system)

    def evaluate_candidate(margin: float, center: float) -> _Candidate:
        block_center = center * is_nonlinear + np.zeros((system.scenario_count, 1))
        u = clip_to_interior(*system.block_bounds, block_center, margin * has_margin)
        y = clip_to_interior(*system.linking_bounds, np.full(system.link_count, center), margin)[0]
        block_values, link_values = operator.evaluate(u * is_nonlinear if nonlinear_size else u, y)
        # A positive value in a linear row only holds its variable at the lower bound, so it does
        # not count against a larger margin.
        norm = max(
            compute_max_abs(block_values[:, :nonlinear_size]),
            compute_max_abs(np.minimum(block_values, 0)),
            compute_max_abs(link_values),
        )
        return _Candidate((u, y), system.process_group.allreduce_max(norm))

    center = 1.0 if evaluate_candidate(1.0, 0.0).operator_norm == np.inf else 0.0
    best = unit_candidate = evaluate_candidate(1.0, center)
    for exponent in range(1, MAX_MARGIN_EXPONENT + 1):
        candidate = evaluate_candidate(10.0**exponent, center)
        is_better = candidate.operator_norm < best.operator_norm / MIN_NORM_REDUCTION
        if best.operator_norm < np.inf and not is_better:
            break
        if TAIL_NORM_REDUCTION * candidate.operator_norm < best.operator_norm < np.inf:
            best = unit_candidate
            break
        best = candidate
    if best.operator_norm == np.inf:
        best, center = unit_candidate, 0.0
    if best is unit_candidate:
        for exponent in range(1, MAX_MARGIN_EXPONENT + 1):
            if best.operator_norm < STEEP_OPERATOR_NORM:
                break
            candidate = evaluate_candidate(10.0**-exponent, center)
            if candidate.operator_norm < best.operator_norm / STEEP_NORM_REDUCTION:
                best = candidate
            elif best.operator_norm < np.inf:
                break
    return best.point


def _perturb_point(system: BlockMCP, u: Array, y: Array) -> BlockVector:
    """Return a pseudorandom point inside the bounds, near (u, y).

    The default start has equal entries, often zeros. A norm of the variables or of their
    differences has no derivative there.
    """
    rng = np.random.default_rng(0)

    def perturb(x: Array, bounds: Bounds) -> Array:
        step = MAX_PERTURBATION * rng.uniform(0, 1, x.shape[-1]) * np.maximum(np.abs(x), 1)
        return np.asarray((x + bounds.clip(x + 2 * step)) / 2).reshape(x.shape)

    return perturb(u, system.block_bounds), perturb(y, system.linking_bounds)
