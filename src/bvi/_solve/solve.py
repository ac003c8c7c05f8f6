"""The entry point `solve`, which validates its arguments, runs a method and builds the result."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from time import perf_counter

import numpy as np

from bvi._ipm.block_arrow_solver import SymbolicCache
from bvi._methods.corrector import PredictedPoint, run_corrector
from bvi._methods.risk.game_forms import get_max_tau
from bvi._methods.solve_state import Driver, SolveState
from bvi._methods.zero_probability import solve_zero_probability_limit
from bvi._problems.point import Point
from bvi._problems.problem import Problem, build_solve_form
from bvi._solve.certificates import find_certificate
from bvi._solve.checkpoint import Checkpoint, CheckpointFile
from bvi._solve.method_selection import MethodOptions, select_method
from bvi._solve.progress import create_logger
from bvi._solve.rank_consistency import validate_rank_consistency
from bvi._solve.relaxation import build_affine_relaxation
from bvi._solve.report import build_certificate_termination, build_result
from bvi._solve.result import Result
from bvi._solve.second_order.verification import verify_local_minimum
from bvi._solve.smallest_prices import minimize_unbounded_prices
from bvi._solve.warm_start import StartLike, parse_start
from bvi._status import Iteration, SolveTerminated, Status
from bvi._utils.mpi_process_group import create_process_group
from bvi._utils.process_group import Communicator
from bvi._utils.resource_limits import SOLVE_DEADLINE, SOLVE_THREAD_COUNT, resolve_thread_count
from bvi._utils.stages import STAGE_LISTENER
from bvi._utils.text_files import PathLike
from bvi._utils.validation import validate_integer, validate_positive_number

type Callback = Callable[[Iteration], object]

DEFAULT_TOL = 1e-6


def solve(
    problem: Problem,
    method: str = "auto",
    tol: float = DEFAULT_TOL,
    max_iter: int | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    start: StartLike = None,
    callback: Callback | None = None,
    verbose: bool = False,
    options: MethodOptions = None,
    comm: Communicator | None = None,
    *,
    checkpoint: Checkpoint | PathLike | None = None,
) -> Result:
    """Solve an equilibrium problem.

    The default method is a primal-dual interior-point method, called ``"newton"``. It factors each
    scenario separately, so its work grows linearly with the number of scenarios.

    Parameters
    ----------
    problem : Problem
        A `TwoStageProblem`, `StochasticGame`, `VI` or `Model`, or a problem read from a file.
    method : str, default "auto"
        One of the following.

        - ``"auto"`` uses the method that `options` belongs to, and otherwise ``"newton"``. See
          the notes for two exceptions.
        - ``"newton"`` is the interior-point method.
        - ``"benders"`` is Benders decomposition by scenario.
        - ``"dantzig-wolfe"`` is Dantzig-Wolfe decomposition of a `VI` with ``blocks``.
        - ``"extragradient"`` and ``"projected"`` are first-order projection methods, which need
          no Jacobian.
    tol : float, default 1e-6
        The tolerance on each entry of the natural residual, in the units of the problem. Where the
        terms of a condition are below 1, it shrinks in proportion. The relative gap must also be
        at most ``max(tol, 1e-8)``.
    max_iter : int, optional
        The maximum number of iterations, summed over all phases.
    time_limit : float, optional
        The maximum elapsed time in seconds.
    threads : int, optional
        The number of threads. The default is the number of CPUs that this process may use, and
        at most ``OMP_NUM_THREADS``. The solution does not depend on it.
    start : Result, tuple, array_like or dict, optional
        The starting point: an earlier result, a tuple ``(x, z, mu)`` whose items may be None or
        omitted, x alone, or a dict of values by name. If it is a solution, no iteration is taken.
    callback : callable, optional
        Called as ``callback(iteration)`` with an `Iteration` after each iteration. To stop the
        solve, it returns True or raises StopIteration. Other exceptions propagate.
    verbose : bool, default False
        Whether to print the size of the problem and one line for each iteration.
    options : BendersOptions, DantzigWolfeOptions or ProjectionOptions, optional
        The options of the method.
    comm : mpi4py.MPI.Comm, optional
        Distributes the solve. Each rank passes a problem that contains only its own scenarios.
    checkpoint : str, os.PathLike or Checkpoint, optional
        A file in which the best point is saved periodically. If it exists, the solve resumes
        from it.

    Returns
    -------
    Result
        The best point found. Check `Result.success` or `Result.status`: an infeasible problem or a
        failure to converge does not raise an exception.

    Raises
    ------
    ValueError
        If an argument is invalid, or if `method` does not support the problem.
    MemoryError
        If an allocation would exceed the available memory.
    KeyboardInterrupt
        On Ctrl-C. Its attribute ``result`` has the best point so far, unless several ranks run.

    Notes
    -----
    ``"auto"`` selects ``"benders"`` for a linear program with at least 5,000 scenarios that share
    their matrices. For a nonlinear F of more than 3,000 variables with neither ``jac`` nor
    ``sparsity``, it selects ``"dantzig-wolfe"`` if the problem has blocks, and otherwise
    ``"extragradient"``.

    Examples
    --------
    >>> import bvi
    >>> F = bvi.Affine([[2.0, 1.0], [1.0, 2.0]], [-9.0, -6.0])
    >>> problem = bvi.VI(F, bounds=(0, None))
    >>> result = bvi.solve(problem, tol=1e-8)
    >>> print(result.status, result.method, result.x.round(6))
    solved newton [4. 1.]
    >>> bvi.solve(problem, start=result).iterations
    0
    """
    start_time = perf_counter()
    process_group = create_process_group(comm)
    with process_group.propagate_exceptions(), ExitStack() as cleanup:
        if not isinstance(problem, Problem):
            raise ValueError(
                "problem must be a TwoStageProblem, StochasticGame, VI or Model, "
                f"got {type(problem).__name__}"
            )
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be callable, got {type(callback).__name__}")
        problem = problem.prepare_problem(start)
        previous_cache = start.internals.symbolic_cache if isinstance(start, Result) else None
        state = SolveState(
            build_solve_form(problem, process_group),
            validate_positive_number(tol, "tol"),
            thread_count=resolve_thread_count(threads, process_group.colocated_count),
            max_iter=None if max_iter is None else validate_integer(max_iter, "max_iter", 0),
            deadline=start_time + validate_time_limit(time_limit),
            start_time=start_time,
            symbolic_cache=SymbolicCache(previous_cache),
        )
        start_point = parse_start(start, problem, state.form)
        settings = {"method": method, "options": options, "checkpoint": checkpoint is None}
        validate_rank_consistency(problem, state, start_point, settings)
        state.method, driver = select_method(problem, state.form, method, options)
        state.can_switch_method = method == "auto"
        state.tau = get_max_tau(state.form)

        logger = create_logger(state, verbose)
        cleanup.callback(logger.close)
        cleanup.enter_context(SOLVE_THREAD_COUNT.set(state.thread_count))
        cleanup.enter_context(STAGE_LISTENER.set(logger.log_stage))
        state.on_structure = logger.log_structure
        state.on_recovery = logger.log_recovery
        state.iteration_callbacks = [logger.log_iteration, partial(_invoke_callback, callback)]

        start_points = [start_point]
        if checkpoint is not None:
            checkpoint_file = CheckpointFile(checkpoint, problem, state)
            start_points.append(checkpoint_file.load_start())
            state.iteration_callbacks.append(checkpoint_file.write_if_due)
            cleanup.callback(checkpoint_file.write_best_point)

        result = _run_driver(
            problem, state, driver, [point for point in start_points if point is not None]
        )
        logger.close(f"{result.status}: {result.message}")
        return result


def validate_time_limit(time_limit: float | None) -> float:
    if time_limit is None or time_limit == np.inf:
        return np.inf
    is_zero = time_limit == 0 and not isinstance(time_limit, bool)
    return 0.0 if is_zero else validate_positive_number(time_limit, "time_limit")


def _invoke_callback(callback: Callback | None, record: Iteration) -> bool:
    """Return whether `callback` requests a stop. A truthy value that is no bool does not."""
    try:
        return_value = callback(record) if callback else None
    except StopIteration:
        return True
    return isinstance(return_value, (bool, np.bool_)) and bool(return_value)


def _run_driver(
    problem: Problem, state: SolveState, driver: Driver, start_points: list[Point]
) -> Result:
    """Run `driver` from the last of `start_points`, and convert its outcome to a result."""
    state.certificate_search = partial(_terminate_if_unsolvable, problem)
    # Processes must stop together, so a distributed solve has no deadline within an iteration.
    deadline = state.deadline if state.form.process_group.size == 1 else np.inf
    try:
        with np.errstate(all="ignore"), SOLVE_DEADLINE.set(deadline):
            termination = _find_stationary_point(problem, state, driver, start_points)
            termination = verify_local_minimum(problem, state, driver, termination)
            if state.is_solved:
                with suppress(SolveTerminated):
                    minimize_unbounded_prices(state, problem.labels)
    except KeyboardInterrupt as interrupt:
        # Building a result is a collective operation, and other ranks may not be interrupted.
        if state.form.process_group.size == 1:
            result = build_result(problem, state, SolveTerminated(Status.stopped))
            interrupt.result = result  # type: ignore[attr-defined]
        raise
    return build_result(problem, state, termination)


def _find_stationary_point(
    problem: Problem, state: SolveState, driver: Driver, start_points: list[Point]
) -> SolveTerminated | None:
    """Solve the first-order conditions, and return the early exit that ended `driver`, if any."""
    try:
        # The starting points are evaluated first, so the result is never worse than they are.
        for point in start_points:
            state.update_best_point(point)
        state.check_deadline()
        if state.max_iter == 0:
            raise SolveTerminated(Status.iteration_limit)
        start = start_points[-1] if start_points else None
        if isinstance(start, PredictedPoint) and state.method == "newton" and not state.is_solved:
            run_corrector(state, start)
        if not state.is_solved:
            driver(state.form, state, start)
        state.accept_at_precision_limit()
        if not state.is_solved:
            state.search_for_certificate()
            solve_zero_probability_limit(driver, state)
    except SolveTerminated as error:
        if state.recovery_names and error.certificate is None:  # An attempt has already stalled.
            with SOLVE_DEADLINE.set(np.inf):
                state.accept_at_precision_limit()
        # A copy has no traceback, which would keep the driver's frames and arrays alive.
        return SolveTerminated(error.status, error.detail, error.certificate)
    return None


def _terminate_if_unsolvable(problem: Problem, state: SolveState) -> None:
    """Raise `SolveTerminated` if a certificate proves that `problem` has no solution."""
    certificate = find_certificate(
        state.form,
        state,
        partial(build_affine_relaxation, problem),
        search_rays=not state.form.has_resolvent,
    )
    if certificate is not None:
        raise build_certificate_termination(certificate, problem, state.form)
