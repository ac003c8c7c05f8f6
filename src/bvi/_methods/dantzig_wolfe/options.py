"""The options that select a variant of the Dantzig-Wolfe method."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

from numpy.typing import ArrayLike

from bvi._methods.decomposition.approximations import Approximation, validate_subproblem_option
from bvi._methods.decomposition.proximal_matrices import ProximalMatrixLike
from bvi._utils.arrays import Array
from bvi._utils.validation import validate_choice, validate_integer


@dataclass(frozen=True, kw_only=True, eq=False)
class DantzigWolfeOptions:
    """Options for ``method="dantzig-wolfe"``.

    They select the approximations in equation (15) of Luna, Sagastizábal and Solodov (2019).

    Parameters
    ----------
    subproblem : {"exact", "constant", "linearized", "jacobi"} or Approximation, optional
        The operator F_k of the subproblem. If F couples the blocks, only "constant" and "jacobi"
        separate them. The default is "jacobi" while that converges fast, and then "constant". A
        nonlinear F of more than 300 variables and without ``sparsity`` starts with "constant", and
        its Jacobian is never formed.
    gradients : {"constant", "exact"}, default "constant"
        The approximation H_k. "constant" fixes the gradients of nonlinear coupling constraints at
        the master's x. "exact" requires such a constraint.
    Q : scalar, diagonal, matrix or callable, optional
        The proximal matrix, or a function of the iteration that returns it. The default adapts to
        the problem.
    oracle : callable, optional
        A custom solver of the subproblem. ``oracle(block, cost)`` receives the label of a block and
        ``F(x_M) + H' mu_M`` on its variables. It returns a feasible point of that block that
        minimizes ``cost @ x``, or None to leave the block to the built-in solver. An oracle for
        all blocks excludes `Q`, and any `subproblem` but "constant".
    inexact : bool, optional
        Whether to solve the subproblems to a tolerance that tightens as the gap decreases. The
        default is the value of `safeguards`.
    idle_rounds : int, optional
        A column is removed after this many consecutive masters that did not use it. The default
        is 5. It requires `safeguards`.
    safeguards : bool, default True
        With False, the method is the paper's Algorithm 1 with nothing added: it starts from a
        feasible point, all blocks share one set of convex weights, no column is removed, the
        coupling constraints hold exactly in every master, and the defaults of `subproblem` and `Q`
        stay as they start.

    Raises
    ------
    ValueError
        If an option has an invalid value, or would have no effect. `solve` raises for the options
        whose effect depends on the problem.

    Examples
    --------
    >>> import numpy as np
    >>> import bvi
    >>> from scipy.optimize import LinearConstraint
    >>> problem = bvi.VI(
    ...     bvi.Affine(np.eye(2), [-3, -2]),
    ...     bounds=(0, None),
    ...     constraints=[LinearConstraint([[1, 1]], ub=3)],
    ...     blocks=["a", "b"],
    ... )
    >>> result = bvi.solve(problem, options=bvi.DantzigWolfeOptions(subproblem="exact"))
    >>> result.x.round(3).tolist()
    [2.0, 1.0]
    """

    subproblem: str | Approximation | None = None
    gradients: str = "constant"
    Q: ProximalMatrixLike | None = None
    oracle: Callable[[Hashable, Array], ArrayLike | None] | None = None
    inexact: bool | None = None
    idle_rounds: int | None = None
    safeguards: bool = True

    def __post_init__(self) -> None:
        validate_subproblem_option(self.subproblem, ("exact", "constant", "linearized", "jacobi"))
        validate_choice(self.gradients, "gradients", ("constant", "exact"))
        if self.safeguards not in (True, False):
            raise ValueError(f"safeguards must be True or False, got {self.safeguards!r}")
        if self.inexact not in (True, False, None):
            raise ValueError(f"inexact must be True or False, got {self.inexact!r}")
        if self.idle_rounds is not None:
            validate_integer(self.idle_rounds, "idle_rounds", 1)
            if not self.safeguards:
                raise ValueError(
                    f"idle_rounds={self.idle_rounds} has no effect with safeguards=False, "
                    "which removes no column"
                )
        if self.oracle is not None and not callable(self.oracle):
            raise ValueError(f"oracle must be callable, got {type(self.oracle).__name__}")

    def validate_for_complete_oracle(self) -> None:
        """Raise ValueError for an option that has no effect if `oracle` solves every block.

        :meta private:
        """
        if self.Q is not None or self.subproblem not in (None, "constant"):
            name = "subproblem" if self.Q is None else "Q"
            raise ValueError(f"{name} has no effect, because oracle solves every block")
