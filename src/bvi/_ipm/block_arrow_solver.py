"""The interface to the compiled interior-point kernel, for the affine part of a `BlockMCP`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bvi._ipm.block_mcp import BlockMCP, BlockVector, MatrixTerm, Scaling
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._native import core
from bvi._utils.arrays import Array
from bvi._utils.resource_limits import require_memory
from bvi._utils.stages import report_stage

# How the kernel selects the diagonal blocks of its elimination tree. SCENARIOS uses the scenarios.
# AUTO uses them if they suit the SIMD lanes, and otherwise searches for a repeated structure. NONE
# factors the full system by the multifrontal method.
BlockDetection = core.BlockDetection
DirectionInfo = core.DirectionInfo
IterationInfo = core.IterationInfo
SeparateSolveInfo = core.SeparateSolveInfo
TrialInfo = core.TrialInfo

# The kernel indexes with 32-bit signed integers.
INDEX_LIMIT = 2**31
# Fewer scenarios than this cannot fill the SIMD lanes, so blocks are detected within them.
MIN_BATCHED_SCENARIO_COUNT = 8
# In extended precision, a factorization of this many flops takes about one second.
MAX_EXTENDED_PRECISION_FLOPS = 1e9
# The overhead, in flops, of each variable of a block if the multifrontal method factors it.
MULTIFRONTAL_FLOPS_PER_VARIABLE = 100
# The log lists this many of the largest block groups, and sums the others.
MAX_LISTED_GROUP_COUNT = 3


class SymbolicCache(core.NativeSymbolicCache):
    """Cached block structures and orderings. See cpp/structure/symbolic_cache.hpp.

    Pickling or copying it gives an empty cache.
    """

    def __reduce__(self) -> tuple[type, tuple[None]]:
        return SymbolicCache, (None,)


class SolverResources(NamedTuple):
    """The threads, callbacks and cache that a solve provides to its kernels."""

    thread_count: int = 1
    # Called periodically during long computations. It raises an exception to cancel them.
    check_interrupt: Callable[[], None] | None = None
    # Called with each new solver whose block detection is AUTO, after its symbolic analysis.
    on_analysis: Callable[[BlockArrowSolver], None] | None = None
    symbolic_cache: SymbolicCache | None = None


def build_native_system(
    system: BlockMCP,
    resources: SolverResources,
    block_detection: BlockDetection = BlockDetection.SCENARIOS,
) -> core.BlockArrowSystem:
    """Convert the affine part of `system` to its compiled form. No iterates are allocated."""
    terms = _sort_skew_terms_last(system)
    size = system.block_size + system.link_count
    entry_count = sum(len(term.matrix.rows) for term in terms)
    # The kernel stores up to two bounds for each variable, and each entry with its transpose.
    if max(2 * size, 2 * entry_count + size) >= INDEX_LIMIT:
        raise ValueError(
            f"one scenario has {size} variables and {entry_count} entries; the limit is 2^30"
        )

    native_system = core.BlockArrowSystem(
        block_size=system.block_size,
        link_count=system.link_count,
        rows=np.concatenate([term.matrix.rows for term in terms], dtype=np.int32),
        cols=np.concatenate([term.matrix.cols for term in terms], dtype=np.int32),
        first_skew_entry=sum(len(term.matrix.rows) for term in terms if not term.is_skew),
        weights=system.weights,
        lower=[bounds.lower for bounds in system.bound_segments],
        upper=[bounds.upper for bounds in system.bound_segments],
        link_lower=system.linking_bounds.lower,
        link_upper=system.linking_bounds.upper,
        link_rows=system.linking_map.M.rows,
        link_cols=system.linking_map.M.cols,
        is_dual=system.is_dual if block_detection != BlockDetection.SCENARIOS else np.zeros(0),
        is_indicator=system.is_indicator,
        eliminate_first=system.eliminate_first,
        thread_count=resources.thread_count,
        check_interrupt=resources.check_interrupt,
        reduce_callback=system.process_group.reduce_callback,
        block_detection=block_detection,
        symbolic_cache=resources.symbolic_cache,
    )
    _set_coefficients(native_system, system)
    return native_system


def compute_scaling(system: BlockMCP, resources: SolverResources | None = None) -> Scaling:
    """Equilibrate the affine part of `system`."""
    is_batched = system.scenario_count >= MIN_BATCHED_SCENARIO_COUNT
    block_detection = BlockDetection.SCENARIOS if is_batched else BlockDetection.AUTO
    native_system = build_native_system(system, resources or SolverResources(), block_detection)
    return Scaling(*native_system.compute_scaling())


class BlockArrowSolver:
    """The symbolic analysis, factors and iterate for the affine part of `system`.

    A caller sets a start, and then alternates `evaluate_iterate` and `compute_direction`. It may
    call `reload_coefficients` before any `evaluate_iterate`. `scaling` is computed from `system` if
    it is None. `BlockOperator.create_solver` passes its `native_system`, which also has the
    nonlinear terms. See cpp/ipm/kernel.hpp.
    """

    def __init__(
        self,
        system: BlockMCP,
        resources: SolverResources,
        scaling: Scaling | None = None,
        block_detection: BlockDetection = BlockDetection.AUTO,
        native_system: core.BlockArrowSystem | None = None,
    ) -> None:
        is_reported = block_detection == BlockDetection.AUTO
        if resources.on_analysis is not None and is_reported:
            report_stage("ordering")
        self._native_system = native_system or build_native_system(
            system, resources, block_detection
        )
        if scaling is not None:
            self._native_system.set_scaling(*scaling)
        required_bytes = self._native_system.analyze()
        require_memory(required_bytes, f"solving {system.scenario_count} scenarios")
        self.scaling = scaling or Scaling(*self._native_system.compute_scaling())
        self._matrices = _list_matrices(system)
        self._is_serial = system.process_group.size == 1
        self._native_system.allocate()
        if resources.on_analysis is not None and is_reported:
            resources.on_analysis(self)

    @property
    def native_system(self) -> core.BlockArrowSystem:
        """The compiled system, which owns the kernel."""
        return self._native_system

    @property
    def native(self) -> core.IpmKernel:
        """The compiled kernel. A linearization with a new pattern replaces it."""
        return self._native_system.get_kernel()

    def reload_coefficients(self, system: BlockMCP) -> bool:
        """Load the values of `system`. Returns False, with no change, if its pattern differs."""
        matrices = _list_matrices(system)
        has_same_pattern = len(matrices) == len(self._matrices) and all(
            new is old
            or (np.array_equal(new.rows, old.rows) and np.array_equal(new.cols, old.cols))
            for new, old in zip(matrices, self._matrices, strict=True)
        )
        if has_same_pattern:
            _set_coefficients(self._native_system, system)
            self._matrices = matrices
        return has_same_pattern

    def set_regularization(self, weight: float) -> None:
        """Set the scaled weight of the proximal term that keeps the Newton systems definite."""
        self._native_system.set_regularization(weight)

    def start_cold(self) -> None:
        """Start from the kernel's default point."""
        self._native_system.start_cold()

    def start_at(self, u: Array, y: Array, barrier_parameter: float) -> bool:
        """Start from (u, y), moved as far inside the bounds as `barrier_parameter` requires.

        Nonlinear terms are linearized there. Returns False if they are not finite near (u, y).
        """
        return self._native_system.start_at(u, y, barrier_parameter)

    def set_iterate(self, u: Array, y: Array) -> None:
        """Set the iterate to exactly (u, y), for `solve_separately` or active-set steps."""
        self._native_system.set_iterate(u, y)

    def evaluate_iterate(self, step: float) -> IterationInfo:
        """Take `step` along the last direction, then compute the residuals and factors there."""
        return self._native_system.evaluate_iterate(step)

    def compute_direction(self, min_barrier_parameter: float, use_mean_step: bool) -> DirectionInfo:
        """Compute the predictor-corrector direction and the step length along it.

        The direction targets at least `min_barrier_parameter`. With `use_mean_step`, the step is
        the mean of the scenarios' maximum steps instead of their minimum.
        """
        return self._native_system.compute_direction(min_barrier_parameter, use_mean_step)

    def get_point(self, best: bool = False) -> BlockVector:
        """Return the current iterate or, with `best`, the best one so far."""
        return self._native_system.get_point(best)

    def get_direction(self) -> BlockVector:
        """Return the last direction (du, dy)."""
        return self._native_system.get_direction()

    def get_scenario_steps(self) -> Array:
        """Return each scenario's maximum step along the last direction."""
        return self._native_system.get_scenario_steps()

    def limit_scenario_steps(self, steps: Array) -> None:
        """Limit each scenario's step along the last direction to its entry of `steps`."""
        self._native_system.limit_scenario_steps(steps)

    def begin_active_set(self, step: float) -> TrialInfo:
        """Set the trial point of the active-set method to `step` along the last direction."""
        return self._native_system.begin_active_set(step)

    def step_active_set(self, update_schur: bool) -> TrialInfo:
        """Take one active-set step. With `update_schur`, the Schur complement is recomputed."""
        return self._native_system.step_active_set(update_schur)

    def take_active_set_steps(
        self, regularization: float, is_done: Callable[[int, float], bool]
    ) -> bool:
        """Take active-set steps from the current point, without preceding barrier iterations.

        `is_done` receives the index and residual of each trial. The steps end when it returns
        True or they stall, and its last value is returned.
        """
        return core.take_active_set_steps(self.native, regularization, is_done)

    def get_trial_point(self) -> BlockVector:
        """Return the trial point of the active-set method, which may violate the bounds."""
        return self._native_system.get_trial_point()

    def solve_separately(
        self, tolerance: float, max_iter: int, barrier_parameter: float, active_set_step_count: int
    ) -> SeparateSolveInfo:
        """Solve each scenario independently, with the linking variables fixed.

        A positive `barrier_parameter` warm-starts from the current point, where up to
        `active_set_step_count` active-set steps precede the interior-point method.
        """
        return self._native_system.solve_separately(
            tolerance, max_iter, barrier_parameter, active_set_step_count
        )

    def compute_schur_complement(self, u: Array, y: Array, barrier_parameter: float) -> Array:
        """Return the blocks' Schur complement on the linking variables, near the point (u, y).

        The blocks must be the scenarios. The result is not summed over processes.
        """
        return self._native_system.compute_schur_complement(u, y, barrier_parameter)

    def set_diagonal(self, diagonal: BlockVector) -> None:
        """Set the diagonal that `solve_linear_system` adds to the Jacobian."""
        self._native_system.set_diagonal(*diagonal)

    def solve_linear_system(
        self, rhs: BlockVector, accuracy: float
    ) -> tuple[BlockVector, int, float]:
        """Return the solution for `rhs`, the sign of the determinant, and the scaled residual.

        Only the first call after `set_diagonal` factors the matrix. The solution is refined until
        its scaled residual is at most `accuracy`, if possible. The iterate is overwritten.
        """
        return self._native_system.solve_linear_system(*rhs, accuracy)

    def get_factorization_stats(self) -> core.FactorizationStats:
        """Return the sizes and flop counts of the analysis, and the pivoting counters."""
        return self._native_system.get_factorization_stats()

    @property
    def has_blocks(self) -> bool:
        """True if the elimination tree has diagonal blocks that are factored in SIMD lanes."""
        return bool(self.get_factorization_stats().block_groups)

    @property
    def supports_extended_precision(self) -> bool:
        """True if a serial multifrontal factorization in extended precision is cheap enough."""
        stats = self.get_factorization_stats()
        block_flops = sum(
            group.block_count
            * (
                group.factor_flops
                + group.border_flops
                + MULTIFRONTAL_FLOPS_PER_VARIABLE * group.block_size
            )
            for group in stats.block_groups
        )
        return self._is_serial and block_flops + stats.front_flops < MAX_EXTENDED_PRECISION_FLOPS

    def describe_structure(self) -> str:
        """Describe the elimination tree for the log, in which the blocks are called leaves."""
        stats = self.get_factorization_stats()
        groups = sorted(stats.block_groups, key=lambda group: -group.block_count * group.block_size)
        parts = [
            f"{group.block_count:,} leaves of {group.block_size} unknowns"
            for group in groups[:MAX_LISTED_GROUP_COUNT]
        ]
        if unlisted_groups := groups[MAX_LISTED_GROUP_COUNT:]:
            parts.append(f"{sum(group.block_count for group in unlisted_groups):,} other leaves")
        fronts = f"{stats.front_count:,} {'fronts' if stats.front_count > 1 else 'front'}"
        return ", ".join([*parts, f"{stats.link_count:,} linking unknowns in {fronts}"])


def _sort_skew_terms_last(system: BlockMCP) -> list[MatrixTerm]:
    """Return the terms in the order in which the kernel stores their entries."""
    return sorted(system.terms, key=lambda term: term.is_skew)


def _set_coefficients(native_system: core.BlockArrowSystem, system: BlockMCP) -> None:
    native_system.set_coefficients(
        [term.matrix.values for term in _sort_skew_terms_last(system)],
        system.pad_offsets(),
        system.linking_map.M.values,
        system.linking_map.c,
    )


def _list_matrices(system: BlockMCP) -> list[ScenarioMatrix]:
    """Return the matrices whose patterns determine the symbolic analysis."""
    return [system.linking_map.M, *(term.matrix for term in system.terms)]
