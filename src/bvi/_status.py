"""The statuses with which a solve terminates, and the records that it produces."""

from dataclasses import dataclass, field
from enum import StrEnum

from bvi._utils.arrays import Array


class Status(StrEnum):
    """The outcome of a solve. Only ``solved`` states that the returned point is a solution.

    Each member is equal to its name as a string.

    Attributes
    ----------
    solved
        The point meets the termination criteria, and is a local minimum for each player.
    inaccurate
        Progress stopped near a solution, or with only the gap above its tolerance.
    infeasible
        ``Result.certificate`` proves that the constraints cannot be satisfied, or that a market
        cannot clear.
    unbounded
        The constraints are feasible, but ``Result.certificate`` is a ray that proves that no
        solution exists.
    iteration_limit
        The solve reached ``max_iter``.
    time_limit
        The solve reached ``time_limit``.
    stopped
        The callback or an interrupt stopped the solve.
    numerical_error
        The solve stalled far from a solution, and found no certificate. Or a player's problem is
        not convex, and no local minimum was found.

    Examples
    --------
    >>> import bvi
    >>> bvi.Status.solved == "solved"
    True
    """

    solved = "solved"
    inaccurate = "inaccurate"
    infeasible = "infeasible"
    unbounded = "unbounded"
    iteration_limit = "iteration_limit"
    time_limit = "time_limit"
    stopped = "stopped"
    numerical_error = "numerical_error"


class TerminationReason(StrEnum):
    """Why an attempt ended without a solution. The reason selects the recovery strategy.

    The values are the text that messages show.
    """

    STALLED = "the iterations stalled"
    DIVERGED = "the iterates diverged"
    STEP_FAILED = "no acceptable step was found"
    PRECISION_LOST = "the iterations stalled near a solution"
    BADLY_SCALED = "the operator became far smaller than at the start"
    NON_FINITE_START = "the operator is not finite at the start"
    BENDERS_STALLED = "the Benders iterations stalled"
    DANTZIG_WOLFE_STALLED = "the Dantzig-Wolfe iterations stalled"


@dataclass(frozen=True)
class Iteration:
    """The record of one iteration: an entry of ``Result.history``, and a callback's argument.

    Attributes
    ----------
    iteration : int
        The number of iterations completed, over all phases.
    phase : str
        The name of the method, or ``"polish"``, ``"semismooth"``, ``"proximal"``, ``"splitting"``,
        ``"corrector"`` or ``"risk-neutral"``.
    residual : float
        The largest entry of the natural residual, in the problem's units.
    seconds : float
        The time since the start of the solve.
    gap : float or None
        In a decomposition method whose master combines columns, the gap Delta of equation (52) of
        Luna, Sagastizábal and Solodov (2019).
    step : float or None
        The step length, if the method has one.
    columns : int or None
        In a decomposition method, the number of columns in the master problem.
    inner_iterations : int or None
        In a decomposition method, the iteration count of the slowest subproblem.
    tau : float or None
        In a game, the largest AVaR smoothing width in use.
    z : numpy.ndarray or None
        The first-stage iterate, if the method reports it, as Benders does. `save` omits it.
    """

    iteration: int
    phase: str
    residual: float
    seconds: float
    gap: float | None = None
    step: float | None = None
    columns: int | None = None
    inner_iterations: int | None = None
    tau: float | None = None
    z: Array | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True, eq=False)
class Certificate:
    """A Farkas certificate: a combination of the problem's conditions that no point satisfies.

    Let ``f_x`` and ``f_z`` be the left-hand sides of the conditions on x and z, and ``slack`` the
    slack of the second-stage constraints. At any solution, the sum::

        z @ f_z + sum_w weights[w] * (x[w] @ f_x[w] + mu[w] @ slack[w])

    plus ``multipliers`` times the slack of the other constraints is at least 0. The certificate
    makes this sum at most ``-margin`` at every point within the bounds, so no solution exists.
    For the status ``infeasible``, ``x`` and ``z`` are zero except at the prices of markets that
    cannot clear.

    Attributes
    ----------
    x : numpy.ndarray
        The coefficients of the conditions on x, with the shape of ``Result.x``.
    z : numpy.ndarray
        The coefficients of the conditions on z, with the shape of ``Result.z``.
    mu : numpy.ndarray
        The coefficients of the second-stage constraints, with the shape of ``Result.mu``.
    multipliers : tuple of numpy.ndarray
        The coefficients of each of ``z_constraints``, or of the ``constraints`` of a ``VI``.
    weights : numpy.ndarray
        The weight of each scenario in the sum.
    margin : float
        The positive amount by which the sum is below 0.
    """

    x: Array
    z: Array
    mu: Array
    multipliers: tuple[Array, ...]
    weights: Array
    margin: float


class SolveTerminated(Exception):
    """Terminates a solve with `status` from any call depth. The result is the best point so far.

    `detail` is included in the result's message.
    """

    def __init__(
        self, status: Status, detail: str = "", certificate: Certificate | None = None
    ) -> None:
        super().__init__(status, detail)
        self.status = status
        self.detail = detail
        self.certificate = certificate


class StationaryPointRejected(SolveTerminated):
    """Ends a solve whose point meets `tol`, but is not a local minimum. `detail` is the message."""
