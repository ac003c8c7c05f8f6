"""The links between the first stage and a scenario, for Benders on the central path.

A link is an entry of z, in the rows of one owner. Its output is B' mu over those rows, which the
owner's risk density multiplies in the conditions of z.
"""

import numpy as np

from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.standard_form import StandardForm
from bvi._reductions.avar import find_row_owners, get_risk_term
from bvi._utils.arrays import Array


class Links:
    """The links of `form`, which are the same on all processes.

    An owner is an index in `players`, the risk-averse players, or else -1. The first
    `elastic_count` links are elastic. The others only define the variables `copies` of x as equal
    to the entries `originals` of z, so any z is feasible for them.
    """

    def __init__(self, form: StandardForm) -> None:
        self.players = list(form.risk.risk_averse_measures) if form.risk else []
        self.x_owners, self.row_owners = np.full(form.F.size, -1), np.full(form.row_count, -1)
        if self.players:
            cost_model = get_risk_term(form).cost_model
            owners = np.full(cost_model.player_count + 1, -1)
            owners[self.players] = range(len(self.players))
            self.x_owners, self.row_owners = owners[cost_model.owner], owners[find_row_owners(form)]

        B, (copy_rows, self.copies, self.originals) = form.B, _find_copies(form)
        keys = (np.isin(B.rows, copy_rows).astype(int), B.cols, self.row_owners[B.rows] + 1)
        is_link: Array = np.zeros((2, form.G.size, len(self.players) + 1), bool)
        is_link[keys] = True
        is_link = np.any(form.process_group.allgather(is_link), axis=0)
        _, self.z_indices, shifted_owners = np.nonzero(is_link)
        self.owners = shifted_owners - 1
        self.count, self.elastic_count = int(is_link.sum()), int(is_link[0].sum())
        link_indices: Array = np.cumsum(is_link).reshape(is_link.shape)[keys] - 1
        # The matrix that maps mu to the outputs.
        self.matrix = ScenarioMatrix(link_indices, B.rows, B.values, (self.count, form.row_count))


def _find_copies(form: StandardForm) -> tuple[Array, Array, Array]:
    """Return the rows that equate entries of x and z with the same bounds, and those entries."""
    is_candidate = form.equality & ~form.d.any(axis=0)
    for matrix in (form.A, form.B):
        is_candidate &= np.bincount(matrix.rows, minlength=form.row_count) == 1
    A, B = (M.select_entries(is_candidate[M.rows]).sum_duplicates() for M in (form.A, form.B))
    is_copy: Array = ((A.values == -B.values) & (A.values != 0)).all(axis=0)
    for x_bound, z_bound in zip(form.x_bounds, form.z_bounds, strict=True):
        is_copy &= (x_bound[:, A.cols] == z_bound[:, B.cols]).all(axis=0)
    return A.rows[is_copy], A.cols[is_copy], B.cols[is_copy]
