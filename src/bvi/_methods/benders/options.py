"""The options that select a variant of the Benders method."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from bvi._methods.decomposition.approximations import Approximation, validate_subproblem_option
from bvi._methods.decomposition.proximal_matrices import ProximalMatrixLike
from bvi._problems.standard_form import StandardForm
from bvi._utils.validation import validate_choice, validate_integer, validate_positive_number


@dataclass(frozen=True, kw_only=True, eq=False)
class BendersOptions:
    """Options for ``method="benders"``.

    Equation numbers are those of Luna, Sagastizábal and Solodov (2019). With the defaults, the
    subproblems follow the central path, and the master takes Newton steps on their derivatives. Any
    other choice of the subproblem, its solver or the columns selects a master (51).

    Parameters
    ----------
    subproblem : {"exact", "linearized", "jacobi", "qp"} or Approximation, optional
        The operator F_k of the subproblem (32). "qp" selects the quadratic program (36) instead.
        The default is "exact", or "linearized" for an `Operator` that couples the scenarios.
    first_stage_subproblem : {"exact", "linearized"} or Approximation, optional
        The operator G_k of the subproblem (31), which needs ``columns="resolvent"``. The default is
        "exact". A `Resolvent` and the first-stage constraints are never approximated.
    columns : {"feasible", "resolvent"}, default "feasible"
        "resolvent" is the paper's choice, which solves (31) and has theta in the master.
        "feasible" sets ``zeta_S = -B' mu_S``, which needs neither and takes fewer iterations.
    polish : bool, default True
        Whether to finish with a few Newton steps on the full problem, and to switch to
        ``method="newton"`` if the Benders iterations stall.
    polish_gap : float, default 1e-7
        The polish starts once the gap, relative to the scale of the problem, is at most this.
    Q, P, R, U : scalar, diagonal, matrix or callable, optional
        The proximal matrices, in the units of the problem: ``K = A Q A' + P`` in (32), R in (31)
        and U in (37). Q, P and U may differ by scenario. A callable takes the iteration and returns
        the matrix. The defaults adapt to the scale of the problem.
    inexact : bool, default True
        Whether to solve subproblems and masters to a tolerance that tightens as the gap decreases.
    subsolver : {"newton", "extragradient", "projected", "dantzig-wolfe"}, default "newton"
        The method for the subproblems. "dantzig-wolfe" decomposes each scenario by `blocks`.
    blocks : array_like of shape (n,), optional
        The player of each variable of a scenario, for "jacobi" and "dantzig-wolfe". The default is
        the ownership in a game. Otherwise "jacobi" treats each variable as a separate block.
    idle_rounds : int, default 20
        A column is removed after this many consecutive masters that did not use it, or after a
        quarter as many in a risk-averse game. If F is risk-neutral and has no affine inverse, at
        most 12 columns are kept.
    safeguards : bool, default True
        False runs the paper's Algorithm 2 unmodified, from the multipliers of ``start`` or else
        from zero. The master then has no proximal term, no column is removed, every solve is exact,
        and the default of P is constant. `polish` is independent of this option.

    Raises
    ------
    ValueError
        If an option has an invalid value, or would have no effect under the others.

    Examples
    --------
    >>> import numpy as np
    >>> import bvi
    >>> problem = bvi.TwoStageProblem(
    ...     F=bvi.Affine([[1.0]], [[-4.0], [-8.0]]),
    ...     G=bvi.Affine([[0.0]], [1.0]),
    ...     A=[[1.0]],
    ...     B=[[-1.0]],
    ...     d=[0.0],
    ... )
    >>> result = bvi.solve(problem, options=bvi.BendersOptions(subproblem="qp"))
    >>> result.method, np.round(result.z, 3).tolist()
    ('benders', [6.0])
    """

    subproblem: str | Approximation | None = None
    first_stage_subproblem: str | Approximation | None = None
    columns: str = "feasible"
    polish: bool = True
    polish_gap: float = 1e-7
    Q: ProximalMatrixLike | None = None
    P: ProximalMatrixLike | None = None
    R: ProximalMatrixLike | None = None
    U: ProximalMatrixLike | None = None
    inexact: bool = True
    subsolver: str = "newton"
    blocks: ArrayLike | None = None
    idle_rounds: int = 20
    safeguards: bool = True

    def __post_init__(self) -> None:
        validate_subproblem_option(self.subproblem, ("exact", "linearized", "jacobi", "qp"))
        validate_subproblem_option(
            self.first_stage_subproblem, ("exact", "linearized"), "first_stage_subproblem"
        )
        validate_choice(self.columns, "columns", ("feasible", "resolvent"))
        validate_choice(
            self.subsolver, "subsolver", ("newton", "extragradient", "projected", "dantzig-wolfe")
        )
        validate_positive_number(self.polish_gap, "polish_gap")
        validate_integer(self.idle_rounds, "idle_rounds", 1)
        flags = {"polish": self.polish, "inexact": self.inexact, "safeguards": self.safeguards}
        for name, value in flags.items():
            if value not in (True, False):
                raise ValueError(f"{name} must be True or False, got {value!r}")
        is_qp, is_resolvent = self.subproblem == "qp", self.columns == "resolvent"
        uses_blocks = self.subproblem == "jacobi" or self.subsolver == "dantzig-wolfe"
        for name, has_effect, requirement in (
            ("R", is_resolvent, 'columns="resolvent"'),
            ("first_stage_subproblem", is_resolvent, 'columns="resolvent"'),
            ("U", not is_qp, 'a subproblem other than "qp"'),
            ("subsolver", not is_qp, 'a subproblem other than "qp"'),
            (
                "blocks",
                uses_blocks or isinstance(self.subproblem, Approximation),
                'subproblem="jacobi", an Approximation or subsolver="dantzig-wolfe"',
            ),
            ("polish_gap", self.polish, "polish=True"),
            ("idle_rounds", self.safeguards, "safeguards=True"),
        ):
            option, default = getattr(self, name), getattr(BendersOptions, name)
            if not has_effect and option is not None and (default is None or option != default):
                raise ValueError(f"{name} has no effect without {requirement}")


def uses_default_subproblem(form: StandardForm, options: BendersOptions) -> bool:
    """Return whether `options` leave the solution of (32) and the choice of the master to bvi."""
    return (
        options.safeguards
        and options.subproblem in (None, "exact")
        and options.columns == "feasible"
        and options.subsolver == "newton"
        and not has_scenario_proximal_matrices(options)
        and not has_first_stage_resolvent(form)
    )


def has_first_stage_resolvent(form: StandardForm) -> bool:
    """Return whether G alone has a `Resolvent`, which then enters (31) and (51) themselves."""
    return form.has_resolvent and form.resolvents[0].function is None


def has_scenario_proximal_matrices(options: BendersOptions) -> bool:
    """Return whether the user set Q, P or U, each of which may differ by scenario."""
    return any(matrix is not None for matrix in (options.Q, options.P, options.U))
