"""The state that all methods share: the limits, the history and the best point of a solve."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import NamedTuple, Self

import numpy as np

from bvi._ipm.block_arrow_solver import BlockArrowSolver, SolverResources, SymbolicCache
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._problems.termination import ConvergenceInfo, check_convergence
from bvi._reductions.reduction import FormReduction
from bvi._status import Iteration, SolveTerminated, Status
from bvi._utils.arrays import Array
from bvi._utils.process_group import SERIAL
from bvi._utils.resource_limits import SOLVE_DEADLINE

# A point is near a solution if its residual is at most this multiple of `tol`.
NEAR_TOL_FACTOR = 1e3
# It is also near one if its residual is at most this fraction of the residual at the origin.
NEAR_RESIDUAL_RATIO = 1e-6
# The origin of a nonlinear problem may be close to a pole, so there the second test also requires
# a residual below this.
MAX_NEAR_RESIDUAL = 1e-2
# Checking a point may need finite differences. So that the last iterate is not lost, they may
# exceed the time limit by this fraction of it,
GRACE_FRACTION = 0.1
# or by this many seconds if that is longer.
MIN_GRACE_SECONDS = 0.2


class _PendingCandidate(NamedTuple):
    """An iterate that has not been copied out of a native solver or checked yet."""

    estimated_residual: float
    fetch_point: Callable[[], Point]


@dataclass(eq=False)
class SolveState:
    """The limits and the progress of one solve.

    The best point changes only in `update_best_point`, which applies the convergence test.

    Attributes
    ----------
    deadline, start_time : float
        Values of `time.perf_counter`.
    iteration_callbacks : list of callable
        Each receives every `Iteration`. A true return value stops the solve.
    certificate_search : callable or None
        Raises `SolveTerminated` if it proves that there is no solution. None once it has run.
    on_structure : callable or None
        Called after each block detection.
    on_recovery : callable or None
        Called with the name of a recovery strategy and the reason why it starts.
    method : str
        The method that is running.
    can_switch_method : bool
        Whether the user left the choice of the method to the solver.
    symbolic_cache : SymbolicCache or None
        The symbolic analyses that can be reused.
    recovery_names : list of str
        The recovery strategies that have run.
    tau : float or None
        The largest smoothing width in use, in a game.
    message_suffix : str
        Appended to the result's message, unless there is a certificate.
    failure_hint : str
        Appended to the result's message if the solve fails.
    convergence : ConvergenceInfo
        The outcome of the convergence test at `best_evaluated_point`.
    best_evaluated_point : Point or None
        The best point checked so far. Unlike `best_point`, reading it never communicates.
    first_checked_point, last_checked_point : Point or None
        The first and the latest argument of `update_best_point`.
    """

    form: StandardForm
    tol: float
    thread_count: int = 1
    max_iter: int | None = None
    deadline: float = np.inf
    start_time: float = field(default_factory=perf_counter)
    iteration_callbacks: list[Callable[[Iteration], object]] = field(default_factory=list)
    certificate_search: Callable[[SolveState], None] | None = None
    on_structure: Callable[[BlockArrowSolver], None] | None = None
    on_recovery: Callable[[str, str], None] | None = None
    method: str = "newton"
    can_switch_method: bool = False
    symbolic_cache: SymbolicCache | None = None

    history: list[Iteration] = field(default_factory=list)
    recovery_names: list[str] = field(default_factory=list)
    iteration_count: int = 0
    tau: float | None = None
    message_suffix: str = ""
    failure_hint: str = ""
    convergence: ConvergenceInfo = field(default_factory=lambda: ConvergenceInfo(np.inf, False))
    best_evaluated_point: Point | None = None
    first_checked_point: Point | None = None
    last_checked_point: Point | None = None
    _pending_candidate: _PendingCandidate | None = None

    @property
    def is_solved(self) -> bool:
        return self.convergence.is_solved

    @property
    def best_point(self) -> Point | None:
        """The best point so far. Reading it evaluates a deferred candidate."""
        self.evaluate_pending_candidate()
        return self.best_evaluated_point

    @property
    def best_residual(self) -> float:
        """The residual of the best point, or the estimate of a deferred candidate if lower."""
        pending = self._pending_candidate
        return min(self.convergence.residual, pending.estimated_residual if pending else np.inf)

    @property
    def residual_target(self) -> float:
        """The absolute residual at which the convergence test is expected to pass.

        It is `tol` until a point meets that and still fails, as one does if the units are small.
        """
        residual, error = self.convergence.residual, self.convergence.relative_error
        if 0 < residual < error < np.inf and error > self.tol:
            return self.tol * residual / error
        return self.tol

    @property
    def root(self) -> SolveState:
        """The state in whose history this one's iterations are recorded."""
        return self

    @property
    def grace_deadline(self) -> float:
        """The time at which finite differences are interrupted in the evaluation of a point."""
        if self.form.process_group.size > 1:
            return np.inf
        time_limit = self.deadline - self.root.start_time
        return self.deadline + max(MIN_GRACE_SECONDS, GRACE_FRACTION * time_limit)

    @property
    def resources(self) -> SolverResources:
        # Processes must stop together, so a distributed solve checks the deadline only between
        # iterations.
        is_interruptible = self.form.process_group.size == 1 and self.deadline < np.inf
        check_interrupt = _DeadlineCheck(self.deadline) if is_interruptible else None
        return SolverResources(
            self.thread_count, check_interrupt, self.on_structure, self.root.symbolic_cache
        )

    def update_best_point(
        self, point: Point, operator_value: Point | None = None, prefer_latest: bool = False
    ) -> ConvergenceInfo:
        """Apply the convergence test to `point`, and keep the point if it is the best so far.

        `operator_value` is `form.evaluate_conditions(point)`, if the caller already has it. With
        `prefer_latest`, any point of finite residual replaces one that is not a solution.
        """
        if self.best_evaluated_point is None:
            # If the test is interrupted, this point is reported with an infinite residual.
            self.best_evaluated_point = point
        with SOLVE_DEADLINE.set(self.grace_deadline):
            convergence = check_convergence(self.form, point, self.tol, operator_value)
        self.first_checked_point, self.last_checked_point = self.first_checked_point or point, point
        is_better = convergence.merit <= self.convergence.merit or (
            prefer_latest and convergence.residual < np.inf
        )
        if convergence.is_solved or (is_better and not self.is_solved):
            self.best_evaluated_point, self.convergence = point, convergence
        return convergence

    def defer_candidate(self, estimated_residual: float, fetch_point: Callable[[], Point]) -> None:
        """Register an iterate that is fetched and checked only when the best point is needed."""
        pending = self._pending_candidate
        if pending is None or estimated_residual <= pending.estimated_residual:
            self._pending_candidate = _PendingCandidate(estimated_residual, fetch_point)

    def evaluate_pending_candidate(self) -> None:
        """Check the deferred iterate, so that the solver that stores it may be reused or freed."""
        pending, self._pending_candidate = self._pending_candidate, None
        if pending is not None and not self.is_solved:
            self.update_best_point(pending.fetch_point())

    def check_at_precision_limit(self) -> ConvergenceInfo:
        """Test the best point with the larger round-off tolerance of exhausted precision."""
        point = self.best_point
        if self.is_solved or point is None:
            return self.convergence
        return check_convergence(self.form, point, self.tol, is_precision_exhausted=True)

    def accept_at_precision_limit(self) -> None:
        """Mark the problem as solved if that test passes. A method must have stalled first."""
        if (convergence := self.check_at_precision_limit()).is_solved:
            self.convergence = convergence

    def is_near_solution(self) -> bool:
        """Return whether the best point checked so far nearly solves the problem."""
        residual, form = self.convergence.residual, self.form
        if self.convergence.relative_residual < np.inf:
            return self.convergence.relative_residual <= NEAR_TOL_FACTOR * self.tol
        if residual <= NEAR_TOL_FACTOR * self.tol:
            return True
        origin_residual = check_convergence(form, form.create_origin(), 0.0).residual
        return residual <= NEAR_RESIDUAL_RATIO * origin_residual < np.inf and (
            form.is_affine or residual <= MAX_NEAR_RESIDUAL
        )

    def search_for_certificate(self) -> None:
        """Raise `SolveTerminated` if the problem provably has no solution. Searches only once."""
        search, self.certificate_search = self.certificate_search, None
        if search is not None and not self.check_at_precision_limit().is_solved:
            search(self)

    def begin_recovery(self, name: str, reason: str) -> None:
        """Record and log the first use of the recovery strategy `name`."""
        root = self.root
        if name not in root.recovery_names:
            root.recovery_names.append(name)
            if root.on_recovery is not None:
                root.on_recovery(name, reason)

    def create_inner_state(self, form: StandardForm, tol: float) -> SolveState:
        """Return the state of an auxiliary solve, whose iterations are not logged or counted."""
        return SolveState(form, tol, self.thread_count, deadline=self.deadline)

    def create_child_state(
        self,
        form: StandardForm,
        tol: float,
        reduction: FormReduction | None = None,
        phase: str | None = None,
    ) -> ChildSolveState:
        """Return the state for solving `form`, a modification of this problem, in a `with` block.

        `reduction` is the one that produced `form`, if its points need inverting. `phase` overrides
        the phase under which the iterations are recorded.
        """
        return ChildSolveState(
            form,
            tol,
            self.thread_count,
            deadline=self.deadline,
            on_structure=self.on_structure,
            parent=self,
            reduction=reduction,
            phase=phase,
        )

    def create_local_state(self) -> SolveState:
        """Return the state for work that each process does without communication.

        In a distributed solve it has no deadline, because no process may stop before the others.
        """
        deadline = self.deadline if self.form.process_group.size == 1 else np.inf
        local_form = replace(self.form, process_group=SERIAL)
        return SolveState(local_form, self.tol, self.thread_count, deadline=deadline)

    def check_deadline(self) -> None:
        """Raise `SolveTerminated` on every process if any of them has passed the deadline."""
        if self.form.process_group.allreduce_max(perf_counter() > self.deadline):
            raise SolveTerminated(Status.time_limit)

    def record_iteration(
        self,
        phase: str,
        residual: float,
        *,
        iteration_count: int = 1,
        gap: float | None = None,
        step: float | None = None,
        column_count: int | None = None,
        inner_iteration_count: int | None = None,
        z: Array | None = None,
    ) -> None:
        """Add one history record that stands for `iteration_count` iterations.

        Raises `SolveTerminated` if a callback requests it, or `max_iter` or `deadline` is reached.
        """
        self.iteration_count += iteration_count
        record = Iteration(
            iteration=self.iteration_count,
            phase=phase,
            residual=residual,
            seconds=perf_counter() - self.start_time,
            gap=gap,
            step=step,
            columns=column_count,
            inner_iterations=inner_iteration_count,
            tau=self.tau,
            z=None if z is None else z[: self.form.user_sizes[1]].copy(),
        )
        self._report_iteration(record, iteration_count)

    def _report_iteration(self, record: Iteration, iteration_count: int) -> None:
        self.history.append(record)
        stop_requests = [callback(record) for callback in self.iteration_callbacks]
        if self.form.process_group.allreduce_max(any(stop_requests)):
            raise SolveTerminated(Status.stopped)
        if self.max_iter is not None and self.iteration_count >= self.max_iter:
            raise SolveTerminated(Status.iteration_limit)
        self.check_deadline()


@dataclass(eq=False, kw_only=True)
class ChildSolveState(SolveState):
    """The state of a solve of a modified problem, whose iterations count toward its `parent`.

    Solving the modified problem does not solve the parent's. When the `with` block ends, even by a
    limit or a callback, the best point is inverted and checked on the parent's problem.
    """

    parent: SolveState
    reduction: FormReduction | None
    phase: str | None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, exception_type: type[BaseException] | None, *_: object) -> None:
        # The convergence test is collective. After an error on one process, the others would not
        # take part in it.
        is_serial = self.form.process_group.size == 1
        can_check_point = exception_type in (None, SolveTerminated) or (
            exception_type is KeyboardInterrupt and is_serial
        )
        if can_check_point and (point := self.best_point) is not None:
            self.parent.update_best_point(self.reduction.invert(point) if self.reduction else point)

    @property
    def root(self) -> SolveState:
        return self.parent.root

    def search_for_certificate(self) -> None:
        self.parent.search_for_certificate()

    def _report_iteration(self, record: Iteration, iteration_count: int) -> None:
        self.parent.record_iteration(
            self.phase or record.phase,
            record.residual,
            iteration_count=iteration_count,
            gap=record.gap,
            step=record.step,
            column_count=record.columns,
            inner_iteration_count=record.inner_iterations,
            z=record.z,
        )


@dataclass(frozen=True)
class _DeadlineCheck:
    """The callback by which native code checks the deadline. It holds no reference to a state."""

    deadline: float

    def __call__(self) -> None:
        if perf_counter() > self.deadline:
            raise SolveTerminated(Status.time_limit)


# Runs a method on a form from an optional start, and reports its iterates to the state.
type Driver = Callable[[StandardForm, SolveState, Point | None], object]
