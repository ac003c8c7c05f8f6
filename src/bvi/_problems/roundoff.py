"""Removal of round-off that would make the data of a problem contradict itself."""

from dataclasses import replace

import numpy as np

from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array

# The limit of a constraint without variables is zero up to round-off if it is at most this.
EMPTY_ROW_ROUNDOFF_TOL = 1e-12


def remove_roundoff(form: StandardForm) -> StandardForm:
    """Return `form` without crossed bounds and violated empty constraints due to round-off.

    Other round-off is left to the convergence test, which compares it with the terms of its row.
    """
    G = form.G
    if form.z_constraint_count and G.nonlinear is None:
        is_z_constraint = form.split_by_part(form.constraint_mask).z
        G = replace(G, c=np.where(is_z_constraint, _round_empty_rows(G.c, G.M), G.c))
    return replace(
        form,
        G=G,
        d=_round_empty_rows(form.d, form.A, form.B),
        x_bounds=form.x_bounds.remove_roundoff(),
        z_bounds=form.z_bounds.remove_roundoff(),
    )


def _round_empty_rows(limits: Array, *matrices: ScenarioMatrix) -> Array:
    """Set the tiny `limits` to zero in the rows in which `matrices` have no nonzero entry."""
    is_roundoff = (limits != 0) & (np.abs(limits) <= EMPTY_ROW_ROUNDOFF_TOL)
    if not is_roundoff.any():
        return limits
    for matrix in matrices:
        is_roundoff = is_roundoff & (abs(matrix) @ np.ones(matrix.shape[1]) == 0)
    return np.where(is_roundoff, 0.0, limits) if is_roundoff.any() else limits
