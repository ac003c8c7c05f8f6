"""The single-stage variational inequality."""

import copy
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
lazy from scipy.optimize import LinearConstraint, NonlinearConstraint

from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.argument_labels import X_VARIABLES, ArgumentLabels
from bvi._problems.constraints.linear import (
    OneSidedRows,
    as_constraint_list,
    compute_row_entry_indices,
    parse_linear_constraint,
    split_multipliers,
    stack_constraint_rows,
)
from bvi._problems.constraints.nonlinear import (
    NonlinearConstraintRows,
    append_nonlinear_constraints,
)
from bvi._problems.constraints.sets import (
    Ball,
    SimpleSet,
    Simplex,
    add_set_labels,
    estimate_set_multiplier,
    parse_simple_set,
    to_scipy_constraint,
)
from bvi._problems.operators.definitions import AnyOperator
from bvi._problems.operators.stage_operator import BoundsLike, StageInput, StageOperator
from bvi._problems.point import Point
from bvi._problems.problem import Problem
from bvi._problems.solution_values import SolutionValues
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array
from bvi._utils.validation import encode_block_labels, infer_size

type Constraint = LinearConstraint | NonlinearConstraint | Simplex | Ball


class ProjectionForm(NamedTuple):
    """A VI in which `simple_sets` are enforced by projection, and so are not rows of `form`."""

    form: StandardForm
    simple_sets: list[SimpleSet]
    # Maps a point of `form` to one of the full problem, by adding the multipliers of the sets.
    restore_point: Callable[[Point], Point]


class VI(Problem):
    """A variational inequality: find x in a convex set with F(x)'(y - x) >= 0 for all y in it.

    If F is the gradient of a convex function, x minimizes that function on the set. With bounds
    alone, this is a linear or mixed complementarity problem.

    Parameters
    ----------
    F : Affine, Operator or callable
        The operator. A callable ``F(x)`` is short for ``Operator(F)``. A `PiecewiseLinear` or a
        `Resolvent` may be added to an `Affine` or an `Operator` with ``+``.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Scalars or vectors. None, or a magnitude of at least 1e20, means no bound. A list of
        (min, max) pairs, as in SciPy, is also accepted.
    constraints : constraint or list of constraints, optional
        Each is a `scipy.optimize.LinearConstraint`, a convex
        `scipy.optimize.NonlinearConstraint`, a `Simplex` or a `Ball`.
    blocks : array_like of shape (n,), optional
        A label for the block of each variable. ``method="dantzig-wolfe"`` requires it.

    Raises
    ------
    ValueError
        If an argument is invalid, or if two arguments differ in their sizes or labels.

    Notes
    -----
    `Result.multipliers` has one array for each constraint c. With N the normal cone of the bounds,
    they satisfy ``0 in F(x) + sum of c'(x)' multipliers + N(x)``. A multiplier is positive where
    an upper limit is active, and negative where a lower limit is.

    If no argument gives the number of variables, `solve` takes it from ``start``.

    Examples
    --------
    Two firms with unit costs of 1 and 4 choose quantities x, and sell at the price 10 - sum(x).
    F is the derivative of each firm's loss in its own quantity.

    >>> import bvi
    >>> F = bvi.Affine([[2.0, 1.0], [1.0, 2.0]], [-9.0, -6.0])
    >>> bvi.solve(bvi.VI(F, bounds=(0, None))).x.round(3)
    array([4., 1.])

    With a shared capacity of 4.5, the multiplier is the price of that capacity.

    >>> from scipy.optimize import LinearConstraint
    >>> capacity = LinearConstraint([[1.0, 1.0]], ub=4.5)
    >>> result = bvi.solve(bvi.VI(F, bounds=(0, None), constraints=capacity))
    >>> result.x.round(3), result.multipliers[0].round(3)
    (array([3.75, 0.75]), array([0.75]))
    """

    has_scenarios = False
    # An oracle for Dantzig-Wolfe, if the problem has one that makes that the fastest method.
    default_oracle: Callable[[Any, Array], ArrayLike | None] | None = None

    def __init__(
        self,
        F: AnyOperator | Callable[[Array], ArrayLike],
        bounds: BoundsLike = None,
        constraints: Constraint | Sequence[Constraint] | None = (),
        blocks: ArrayLike | Sequence[Hashable] | None = None,
    ) -> None:
        self.argument_labels = labels = ArgumentLabels()
        self._stage_input = stage_input = StageInput(F, "F", bounds, "bounds", labels, X_VARIABLES)
        self.named_constraints = {
            f"constraints[{index}]": constraint
            for index, constraint in enumerate(as_constraint_list(constraints))
        }
        self.linear_constraints = {
            name: parse_linear_constraint(constraint, name)
            for name, constraint in self.named_constraints.items()
            if not isinstance(constraint, (Simplex, Ball)) and not hasattr(constraint, "fun")
        }
        labels.add_argument("blocks", blocks, X_VARIABLES)
        for name, constraint in self.named_constraints.items():
            if isinstance(constraint, (Simplex, Ball)):
                add_set_labels(labels, constraint, name)
        column_counts = [
            (name, constraint.matrix.shape[1])
            for name, constraint in self.linear_constraints.items()
        ]
        self._size = infer_size("variables", [*stage_input.implied_sizes, *column_counts])
        # Bounds of length 1 are broadcast, so they do not determine the size.
        if self._size is None and (stage_input.bounds_size or 0) > 1:
            self._size = stage_input.bounds_size
        self.block_names: list[Any] | None = None
        if blocks is not None:
            self.variable_groups, self.block_names = encode_block_labels(
                blocks, "blocks", self._size
            )
            self._size = len(self.variable_groups)
        if self._size is not None:
            self._initialize_form(self._size)

    def __repr__(self) -> str:
        return f"<VI: {self._size or 'some'} variables, {len(self.named_constraints)} constraints>"

    def prepare_problem(self, start: object) -> Problem:
        if self._size is not None:
            return self
        if start is None and self._stage_input.bounds_size is None:
            raise ValueError(
                "nothing gives the size of x; pass start= to solve, size= to the Operator, "
                "or bounds as arrays"
            )
        sized_problem = copy.copy(self)
        start_x: Any = getattr(start, "x", start)
        sized_problem._initialize_form(1 if start is None else int(np.size(start_x)))
        return sized_problem

    def split_point(self, form: StandardForm, point: Point) -> SolutionValues:
        rows_by_name = self._get_constraint_rows()
        arrays = split_multipliers(list(rows_by_name.values()), self._get_row_multipliers(point))
        multipliers_by_name = dict(zip(rows_by_name, arrays, strict=True))
        multipliers = tuple(multipliers_by_name[name] for name in self.named_constraints)
        return SolutionValues(
            x=point.x[0, : self.stage_operators[0].size].copy(),
            z=np.zeros(0),
            mu=np.concatenate([np.zeros(0), *multipliers]),
            multipliers=multipliers,
        )

    def describe_entry(self, part: str, index: int) -> str:
        if part == "mu":
            row = index + self.form.x_constraint_count
        else:
            row = index - self.stage_operators[0].map.size
        if row < 0:
            return super().describe_entry(part, index)
        rows_by_name = self._get_constraint_rows()
        entry_index = int(compute_row_entry_indices(list(rows_by_name.values()))[row])
        for name, rows in rows_by_name.items():
            if entry_index < rows.entry_count:
                return f"{name} row {entry_index}"
            entry_index -= rows.entry_count
        raise IndexError(index)

    def build_projection_form(self) -> ProjectionForm | None:
        """Separate the sets that have a closed-form projection, or return None if there are none.

        :meta private:
        """
        projected_sets = self._find_projectable_sets()
        if not projected_sets:
            return None
        reduced_form = self._build_form(self.named_constraints.keys() - projected_sets.keys())
        row_names = [
            name for name, rows in self._get_constraint_rows().items() for _ in rows.entry_indices
        ]
        is_projected = np.array([name in projected_sets for name in row_names])

        def restore_point(point: Point) -> Point:
            condition_values = reduced_form.evaluate_conditions(point).x[0]
            multipliers = np.zeros(len(row_names))
            multipliers[~is_projected] = self._get_row_multipliers(point)
            multipliers[is_projected] = [
                estimate_set_multiplier(projected_sets[name], point.x[0], condition_values)
                for name in row_names
                if name in projected_sets
            ]
            nonlinear_multipliers, linear_multipliers = np.split(
                multipliers[None], [self.form.x_constraint_count], axis=1
            )
            variables = point.x[:, : self.stage_operators[0].map.size]
            return Point(np.hstack([variables, nonlinear_multipliers]), point.z, linear_multipliers)

        return ProjectionForm(reduced_form, list(projected_sets.values()), restore_point)

    def _find_projectable_sets(self) -> dict[str, SimpleSet]:
        """Return sets on disjoint variables that have no bounds beyond those of the set itself."""
        stage = self.stage_operators[0]
        is_used = np.zeros(stage.size, bool)
        projectable_sets = {}
        for name, simple_set in self.simple_sets.items():
            indices = simple_set.variables
            implied_lower = -np.inf if simple_set.is_ball else 0.0
            if (
                not is_used[indices].any()
                and (stage.bounds.lower[0, indices] == implied_lower).all()
                and np.isposinf(stage.bounds.upper[0, indices]).all()
            ):
                projectable_sets[name] = simple_set
                is_used[indices] = True
        return projectable_sets

    def _initialize_form(self, n: int) -> None:
        """Set every attribute that depends on the number `n` of variables."""
        stage = self._stage_input.build_operator(1, n)
        self.simple_sets = {
            name: parse_simple_set(constraint, name, n)
            for name, constraint in self.named_constraints.items()
            if isinstance(constraint, (Simplex, Ball))
        }
        lower, upper = stage.bounds.lower.copy(), stage.bounds.upper
        for simple_set in self.simple_sets.values():
            if not simple_set.is_ball:
                lower[:, simple_set.variables] = np.maximum(lower[:, simple_set.variables], 0)
        if (is_empty := lower > upper).any():
            index = is_empty[0].argmax()
            raise ValueError(
                f"bounds give x[{index}] the upper bound {upper[0, index]:g}, "
                "but the variables of a Simplex are at least 0"
            )
        self.stage_operators = (
            stage._replace(bounds=Bounds(lower, upper)),
            StageOperator.create_empty(),
        )
        # `prepare_problem` calls this on a shallow copy, so the shared dict must not be modified.
        self.linear_constraints = dict(self.linear_constraints)
        self.nonlinear_constraints: dict[str, NonlinearConstraintRows] = {}
        for name, constraint in self.named_constraints.items():
            if name in self.simple_sets:
                constraint = to_scipy_constraint(self.simple_sets[name], n)
            if hasattr(constraint, "fun"):
                self.nonlinear_constraints[name] = NonlinearConstraintRows(
                    constraint, name, Bounds(lower[:, :n], upper[:, :n]), self.argument_labels
                )
            elif name not in self.linear_constraints:
                self.linear_constraints[name] = parse_linear_constraint(constraint, name)
        self.form = self._build_form(self.named_constraints)

    def _build_form(self, constraint_names: Collection[str]) -> StandardForm:
        """Return the standard form that has only the constraints in `constraint_names`."""
        x_stage, z_stage = self.stage_operators
        F, x_bounds = append_nonlinear_constraints(
            x_stage.map,
            x_stage.bounds,
            [rows for name, rows in self.nonlinear_constraints.items() if name in constraint_names],
        )
        A, d, equality = stack_constraint_rows(
            [rows for name, rows in self.linear_constraints.items() if name in constraint_names],
            F.size,
        )
        # A free variable outside every constraint turns its row of F into an equation. A constant
        # row is a linear cost, which is unbounded and not contradictory.
        is_equation = np.zeros(F.size, bool)
        is_equation[F.M.drop_zeros().rows] = F.nonlinear is None
        is_equation &= np.isinf(x_bounds.lower[0]) & np.isinf(x_bounds.upper[0])
        is_equation[A.cols] = False
        return StandardForm(
            F=F,
            G=z_stage.map,
            A=A,
            B=ScenarioMatrix.zeros(len(equality), 0),
            d=d,
            equality=equality,
            x_bounds=x_bounds,
            z_bounds=z_stage.bounds,
            probabilities=np.ones(1),
            user_sizes=(x_stage.size, 0),
            x_constraint_count=F.size - x_stage.map.size,
            declared_equation_masks=(is_equation, np.zeros(0, bool)),
        )

    def _get_constraint_rows(self) -> dict[str, OneSidedRows]:
        """Return the rows of each constraint by name, in the order of `_get_row_multipliers`."""
        return {
            name: constraint.rows for name, constraint in self.nonlinear_constraints.items()
        } | {name: constraint.rows for name, constraint in self.linear_constraints.items()}

    def _get_row_multipliers(self, point: Point) -> Array:
        """Return the multipliers of the nonlinear rows, followed by those of the linear rows."""
        return np.concatenate([point.x[0, self.stage_operators[0].map.size :], point.mu[0]])
