"""The two-stage stochastic variational inequality."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
lazy from scipy.optimize import LinearConstraint

from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.argument_labels import ROWS, SCENARIOS, X_VARIABLES, Z_VARIABLES, ArgumentLabels
from bvi._problems.constraints.linear import (
    OneSidedRows,
    as_constraint_list,
    compute_row_entry_indices,
    parse_linear_constraint,
    split_multipliers,
    stack_constraint_rows,
)
from bvi._problems.matrix_input import (
    MatrixLike,
    is_boolean_mask,
    parse_matrix,
    validate_matrix_shape,
)
from bvi._problems.operators.definitions import AnyOperator
from bvi._problems.operators.stage_operator import (
    BoundsLike,
    StageInput,
    get_implied_scenario_count,
    get_implied_size,
)
from bvi._problems.point import Point
from bvi._problems.probabilities import validate_probabilities
from bvi._problems.problem import Problem
from bvi._problems.solution_values import SolutionValues
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array, describe_first_entry
from bvi._utils.validation import (
    as_real_array,
    as_scenario_vectors,
    broadcast_scenario_vectors,
    infer_size,
)

type LinearConstraints = LinearConstraint | Sequence[LinearConstraint] | None


class TwoStageProblem(Problem):
    """An equilibrium in first-stage decisions z and in decisions x_w for each of W scenarios.

    The m variables z, such as capacities, are chosen before the scenario is known. The n variables
    x_w, such as outputs, are chosen in scenario w, which has the probability p_w. The p rows
    ``A_w x_w + B_w z <= d_w`` link the stages, and have the multipliers mu_w. At a solution::

        0 in F_w(x_w) + A_w' mu_w + N(x_w)
        0 in G(z) + sum_w p_w B_w' mu_w + N(z)
        0 <= mu_w  _|_  d_w - A_w x_w - B_w z >= 0

    N is the normal cone of the bounds and, for z, of `z_constraints`. The symbol ``_|_`` means
    that in each row one of the two sides is zero. If F and G are gradients of convex costs, these
    are the optimality conditions of a two-stage stochastic program.

    Parameters
    ----------
    F : Affine, ScenarioOperator or Operator
        The second-stage operator. A `PiecewiseLinear` or a `Resolvent` may be added with ``+``.
    G : Affine or Operator, optional
        The first-stage operator. The default is zero.
    A : matrix of shape (p, n), optional
        The coefficients of x in the rows. The default is zero.
    B : matrix of shape (p, m), optional
        The coefficients of z in the rows. The default is zero.
    d : array_like of shape (p,) or (W, p), optional
        The right-hand side of the rows. It is required with `A` or `B`.
    equality : array_like of bool, of shape (p,), optional
        True for each row that must hold with equality. Its multiplier may have either sign.
    x_bounds, z_bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Scalars or arrays, which are broadcast to the shape of x or z. None, or a magnitude of at
        least 1e20, means no bound. A list of (min, max) pairs, as in SciPy, is also accepted.
    z_constraints : scipy.optimize.LinearConstraint or list of them, optional
        Constraints on z alone. Their multipliers are `Result.multipliers`.
    probabilities : array_like of shape (W,), optional
        Nonnegative numbers that sum to 1. By default, the scenarios are equally likely.

    Raises
    ------
    ValueError
        If an argument is invalid or not finite, or if two differ in their sizes or labels.

    Notes
    -----
    A matrix argument is one dense or sparse matrix that all scenarios share, an array of shape
    (W, rows, columns), a list of W matrices, or a `MatrixStack`. A vector argument is one vector
    that all scenarios share, or an array with a row for each scenario. All data is copied.

    pandas and xarray arguments must list the scenarios, variables and rows in the same order.

    Examples
    --------
    A producer builds the capacity z at a unit cost of 2, and then sells x <= z at the marginal
    revenue a - x. The intercept a is 4 or 10, with equal probability.

    >>> import bvi
    >>> problem = bvi.TwoStageProblem(
    ...     F=bvi.Affine([[1.0]], [[-4.0], [-10.0]]),
    ...     G=bvi.Affine(None, [2.0]),
    ...     A=[[1.0]],
    ...     B=[[-1.0]],
    ...     d=[0.0],
    ...     x_bounds=(0, None),
    ...     z_bounds=(0, None),
    ... )
    >>> result = bvi.solve(problem)
    >>> result.z.round(3), result.x.ravel().round(3), result.mu.ravel().round(3)
    (array([6.]), array([4., 6.]), array([0., 4.]))
    """

    def __init__(
        self,
        F: AnyOperator,
        G: AnyOperator | None = None,
        A: MatrixLike | None = None,
        B: MatrixLike | None = None,
        d: ArrayLike | None = None,
        *,
        equality: ArrayLike | None = None,
        x_bounds: BoundsLike = None,
        z_bounds: BoundsLike = None,
        z_constraints: LinearConstraints = (),
        probabilities: ArrayLike | None = None,
    ) -> None:
        self.argument_labels = labels = ArgumentLabels()
        x_input = StageInput(F, "F", x_bounds, "x_bounds", labels, X_VARIABLES)
        z_input = StageInput(G, "G", z_bounds, "z_bounds", labels, Z_VARIABLES)
        row_input = _RowInput(A, B, d)
        self.z_constraint_rows = [
            parse_linear_constraint(constraint, f"z_constraints[{index}]")
            for index, constraint in enumerate(as_constraint_list(z_constraints))
        ]
        weights = None if probabilities is None else validate_probabilities(probabilities)
        labels.add_argument("A", A, SCENARIOS, ROWS, X_VARIABLES)
        labels.add_argument("B", B, SCENARIOS, ROWS, Z_VARIABLES)
        labels.add_argument("d", d, SCENARIOS, ROWS)
        labels.add_argument("equality", equality, ROWS)
        labels.add_argument("probabilities", probabilities, SCENARIOS)

        scenario_count = _infer_scenario_count(x_input, row_input, weights)
        n = _infer_x_size(x_input, row_input)
        m = self._infer_z_size(z_input, row_input, has_operator=G is not None)

        x_stage = x_input.build_operator(scenario_count, n)
        z_stage = z_input.build_operator(1, m)
        z_rows = stack_constraint_rows(self.z_constraint_rows, m)
        z_stage = z_stage.append_constraints(
            z_rows.matrix, z_rows.limits, Bounds.from_equality_mask(z_rows.equality)
        )
        x_matrix, z_matrix, rhs = row_input.build_rows(scenario_count, n, m)
        p = rhs.shape[1]

        self.stage_operators = (x_stage, z_stage)
        self.takes_full_vector = x_input.takes_full_vector
        self.has_default_probabilities = weights is None
        if weights is None:
            weights = np.full(scenario_count, 1 / max(scenario_count, 1))
        self.form = StandardForm(
            F=x_stage.map,
            G=z_stage.map,
            A=x_matrix.with_shape(p, x_stage.map.size),
            B=z_matrix.with_shape(p, z_stage.map.size),
            d=rhs,
            equality=_parse_equality_mask(equality, p),
            x_bounds=x_stage.bounds,
            z_bounds=z_stage.bounds,
            probabilities=weights,
            user_sizes=(n, m),
            z_constraint_count=len(z_rows.equality),
        )

    def __repr__(self) -> str:
        x_stage, z_stage = self.stage_operators
        return (
            f"<{type(self).__name__}: {self.form.scenario_count} scenarios of {x_stage.size} "
            f"variables and {self.form.row_count} rows, {z_stage.size} first-stage variables>"
        )

    def split_point(self, form: StandardForm, point: Point) -> SolutionValues:
        x_stage, z_stage = self.stage_operators
        row_multipliers = point.z[form.G.size - form.z_constraint_count :]
        return SolutionValues(
            x=point.x[:, : x_stage.size].copy(),
            z=point.z[: z_stage.size].copy(),
            mu=point.mu.copy(),
            multipliers=tuple(split_multipliers(self._get_z_rows(), row_multipliers)),
        )

    def describe_entry(self, part: str, index: int) -> str:
        row = index - (self.form.G.size - self.form.z_constraint_count)
        if part == "z" and row >= 0:
            entry_index = int(compute_row_entry_indices(self._get_z_rows())[row])
            return self.labels.describe_entry("nu", entry_index)
        return super().describe_entry(part, index)

    def _get_z_rows(self) -> list[OneSidedRows]:
        return [constraint.rows for constraint in self.z_constraint_rows]

    def _infer_z_size(self, z_input: StageInput, row_input: _RowInput, has_operator: bool) -> int:
        implied_sizes = [
            *z_input.implied_sizes,
            ("B", None if row_input.B is None else row_input.B.shape[1]),
            *(
                (f"z_constraints[{index}]", constraint.matrix.shape[1])
                for index, constraint in enumerate(self.z_constraint_rows)
            ),
        ]
        m = infer_size("variables in z", implied_sizes)
        if m is None:
            m = z_input.bounds_size
        if m is None and has_operator:
            raise ValueError(
                "nothing gives the size of z; pass size= to G, B, or z_bounds as arrays"
            )
        return m or 0


class _RowInput:
    """The validated arguments A, B and d, before the sizes of the problem are known."""

    def __init__(self, A: MatrixLike | None, B: MatrixLike | None, d: ArrayLike | None) -> None:
        if d is None and (A is not None or B is not None):
            raise ValueError("d is missing: the rows A x + B z <= d need a right-hand side")
        self.A = None if A is None else parse_matrix(A, "A")
        self.B = None if B is None else parse_matrix(B, "B")
        self.d = np.zeros(0) if d is None else as_scenario_vectors(d, "d")
        if self.d.ndim == 0 and A is None and B is None:
            raise ValueError(f"d is {self.d}, but there are no rows: pass A or B")
        self._matrices = {name: M for name, M in (("A", self.A), ("B", self.B)) if M is not None}
        self.implied_scenario_counts = [
            ("d", get_implied_scenario_count(self.d)),
            *((name, get_implied_scenario_count(M.values)) for name, M in self._matrices.items()),
        ]

    def build_rows(
        self, scenario_count: int, n: int, m: int
    ) -> tuple[ScenarioMatrix, ScenarioMatrix, Array]:
        """Return A, B and d for these sizes, with zeros in place of a missing matrix."""
        row_counts = [(name, M.shape[0]) for name, M in self._matrices.items()]
        p = infer_size("rows", [*row_counts, ("d", get_implied_size(self.d))]) or 0
        A = validate_matrix_shape(self.A or ScenarioMatrix.zeros(p, n), "A", scenario_count, (p, n))
        B = validate_matrix_shape(self.B or ScenarioMatrix.zeros(p, m), "B", scenario_count, (p, m))
        return A, B, broadcast_scenario_vectors(self.d, "d", scenario_count, p)


def _infer_scenario_count(
    x_input: StageInput, row_input: _RowInput, probabilities: Array | None
) -> int:
    implied_counts = [
        *x_input.implied_scenario_counts,
        *row_input.implied_scenario_counts,
        ("probabilities", None if probabilities is None else len(probabilities)),
    ]
    scenario_count = infer_size("scenarios", implied_counts)
    return 1 if scenario_count is None else scenario_count


def _infer_x_size(x_input: StageInput, row_input: _RowInput) -> int:
    column_count = None if row_input.A is None else row_input.A.shape[1]
    n = infer_size("variables in x", [*x_input.implied_sizes, ("A", column_count)])
    if n is None:
        n = x_input.bounds_size
    if n is None:
        raise ValueError("nothing gives the size of x; pass size= to F, or x_bounds as arrays")
    return n


def _parse_equality_mask(equality: ArrayLike | None, row_count: int) -> Array:
    if equality is None:
        return np.zeros(row_count, bool)
    mask = as_real_array(equality, "equality")
    if mask.ndim > 0 and mask.shape != (row_count,):
        raise ValueError(
            f"equality has shape {mask.shape}, but must be a mask of shape ({row_count},)"
        )
    if (is_invalid := (mask != 0) & (mask != 1)).any():
        raise ValueError(
            f"equality must be a mask of True and False, got {mask[is_invalid][0]:g} "
            f"at {describe_first_entry(is_invalid)}"
        )
    # Distinct integers may also be row indices, which mean something else.
    could_be_indices = len(np.unique(mask)) == mask.size and 0 <= mask.max(initial=-1) < row_count
    if could_be_indices and not is_boolean_mask(equality):
        raise ValueError(
            f"equality is {equality!r}, which could be a mask or row indices; "
            "pass a mask of True and False"
        )
    return np.broadcast_to(mask, (row_count,)).astype(bool)
