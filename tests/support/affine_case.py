"""Affine two-stage problems stored as arrays, with a residual that is independent of the solver.

A case represents these conditions, where w is a scenario and N is the normal cone of the bounds:

    0 in M_w x_w + c_w + A_w' mu_w + N(x_w)
    0 in H z + g + sum_w p_w B_w' mu_w + N(z)
    0 <= mu_w  _|_  d_w - A_w x_w - B_w z >= 0        (mu is free on equality rows)
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

import bvi

type Array = NDArray[Any]

# An array has shape (scenarios, rows, columns), or (rows, columns) if all scenarios share it.
type ScenarioMatrices = Array | bvi.MatrixStack

# The number of dimensions that each field of `AffineCase` has when it varies by scenario.
SCENARIO_FIELD_NDIM = {
    "M": 3,
    "A": 3,
    "B": 3,
    "c": 2,
    "d": 2,
    "x_lower": 2,
    "x_upper": 2,
    "probabilities": 1,
}


@dataclass(frozen=True)
class PrimalDualPoint:
    """Second-stage variables `x`, first-stage variables `z` and multipliers `mu`."""

    x: Array
    z: Array
    mu: Array


type PointLike = PrimalDualPoint | bvi.Result


def extract_entries(matrices: ScenarioMatrices) -> tuple[Array, Array, Array, tuple[int, int]]:
    """Return the row indices, column indices, values by scenario and shape of `matrices`."""
    if isinstance(matrices, bvi.MatrixStack):
        rows, cols = np.asarray(matrices.rows), np.asarray(matrices.cols)
        return rows, cols, np.atleast_2d(matrices.values), matrices.shape
    stacked = matrices if matrices.ndim == 3 else matrices[None]
    rows, cols = np.nonzero(np.abs(stacked).sum(axis=0))
    return rows, cols, stacked[:, rows, cols], (stacked.shape[1], stacked.shape[2])


def assemble_scenarios(
    matrices: ScenarioMatrices, scenario_count: int, shared_columns: bool = False
) -> sp.csr_array:
    """Return the block diagonal of `matrices`, or their vertical stack if `shared_columns`."""
    rows, cols, values, (row_count, column_count) = extract_entries(matrices)
    scenarios = np.arange(scenario_count).repeat(len(rows))
    column_stride = 0 if shared_columns else column_count
    coordinates = (
        np.tile(rows, scenario_count) + row_count * scenarios,
        np.tile(cols, scenario_count) + column_stride * scenarios,
    )
    data = np.broadcast_to(values, (scenario_count, len(rows))).ravel()
    shape = (scenario_count * row_count, column_count + (scenario_count - 1) * column_stride)
    assembled = sp.csr_array((data, coordinates), shape)
    assembled.eliminate_zeros()
    return assembled


def build_shared_stack(matrix: Array | sp.sparray) -> bvi.MatrixStack:
    """Return `matrix` as a `MatrixStack` whose values all scenarios share."""
    entries = sp.coo_array(matrix)
    return bvi.MatrixStack(entries.row, entries.col, entries.data, entries.shape)


@dataclass(frozen=True)
class AffineCase:
    """The data of an affine two-stage problem, in the notation of the module's docstring."""

    M: ScenarioMatrices
    c: Array
    H: Array
    g: Array
    A: ScenarioMatrices
    B: ScenarioMatrices
    d: Array
    equality: Array
    x_lower: Array
    x_upper: Array
    z_lower: Array
    z_upper: Array
    probabilities: Array

    @classmethod
    def from_problem(cls, problem: bvi.Problem) -> Self:
        """Extract an affine problem's data. The multipliers of `z_constraints` extend its z."""
        form = problem.form
        M, A, B = (
            bvi.MatrixStack(matrix.rows, matrix.cols, matrix.values, matrix.shape)
            for matrix in (form.F.M, form.A, form.B)
        )
        return cls(
            M=M,
            c=form.F.c,
            H=form.G.M.to_dense()[0],
            g=form.G.c[0],
            A=A,
            B=B,
            d=form.d,
            equality=form.equality,
            x_lower=form.x_bounds.lower,
            x_upper=form.x_bounds.upper,
            z_lower=form.z_bounds.lower[0],
            z_upper=form.z_bounds.upper[0],
            probabilities=form.probabilities,
        )

    def build_arguments(self) -> dict[str, Any]:
        """Return the keyword arguments of `bvi.TwoStageProblem`, except `F`."""
        return {
            "G": bvi.Affine(self.H, self.g),
            "A": self.A,
            "B": self.B,
            "d": self.d,
            "equality": self.equality,
            "x_bounds": (self.x_lower, self.x_upper),
            "z_bounds": (self.z_lower, self.z_upper),
            "probabilities": self.probabilities,
        }

    def build_problem(self, **overrides: Any) -> bvi.TwoStageProblem:
        """Return the problem, with `overrides` replacing arguments of `bvi.TwoStageProblem`."""
        arguments = {"F": bvi.Affine(self.M, self.c)} | self.build_arguments() | overrides
        return bvi.TwoStageProblem(**arguments)

    def select_scenarios(self, scenarios: slice | Array) -> Self:
        """Return the case restricted to `scenarios`. Its matrices must be arrays."""
        selected = {
            name: getattr(self, name)[scenarios]
            for name, ndim in SCENARIO_FIELD_NDIM.items()
            if getattr(self, name).ndim == ndim
        }
        return replace(self, **selected)

    def rescale(
        self, x_scale: Array, z_scale: Array, row_scale: Array, objective_scale: float
    ) -> Self:
        """Multiply the variables, rows and costs by these factors. The matrices must be arrays."""
        factors = {
            "M": objective_scale / np.outer(x_scale, x_scale),
            "c": objective_scale / x_scale,
            "H": objective_scale / np.outer(z_scale, z_scale),
            "g": objective_scale / z_scale,
            "A": np.outer(row_scale, 1 / x_scale),
            "B": np.outer(row_scale, 1 / z_scale),
            "d": row_scale,
            "x_lower": x_scale,
            "x_upper": x_scale,
            "z_lower": z_scale,
            "z_upper": z_scale,
        }
        scaled = {name: getattr(self, name) * factor for name, factor in factors.items()}
        return replace(self, **scaled)

    def evaluate_conditions(
        self, x: Array, z: Array, mu: Array, F: Array | None = None
    ) -> list[Array]:
        """Return the values of the conditions on x and z, and the slack of the rows.

        `F`, if not None, is the operator's value at `x`, and replaces M x + c.
        """
        scenario_count = len(self.probabilities)
        A = assemble_scenarios(self.A, scenario_count)
        B = assemble_scenarios(self.B, scenario_count, shared_columns=True)
        if F is None:
            F = (assemble_scenarios(self.M, scenario_count) @ x.ravel()).reshape(x.shape) + self.c
        return [
            F + (A.T @ mu.ravel()).reshape(x.shape),
            self.H @ z + self.g + B.T @ (self.probabilities[:, None] * mu).ravel(),
            self.d - (A @ x.ravel() + B @ z).reshape(mu.shape),
        ]

    def compute_residual_vectors(self, point: PointLike, F: Array | None = None) -> list[Array]:
        """Return the absolute natural residual of each entry of x, z and mu at `point`."""
        variables = (point.x, point.z, point.mu)
        values = self.evaluate_conditions(*variables, F)
        lowers = (self.x_lower, self.z_lower, np.where(self.equality, -np.inf, 0))
        uppers = (self.x_upper, self.z_upper, np.inf)
        return [
            np.abs(np.median([variable - upper, value, variable - lower], axis=0))
            for variable, value, lower, upper in zip(variables, values, lowers, uppers, strict=True)
        ]

    def compute_residual(self, point: PointLike, F: Array | None = None) -> float:
        """Return the maximum norm of the natural residual, or infinity if an entry is NaN."""
        vectors = self.compute_residual_vectors(point, F)
        residual = np.max([vector.max(initial=0) for vector in vectors])
        return np.inf if np.isnan(residual) else float(residual)
