"""The extensive form of an affine case with symmetric matrices, as one quadratic program."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from tests.support.affine_case import AffineCase, Array, PrimalDualPoint, assemble_scenarios


@dataclass(frozen=True)
class ExtensiveForm:
    """Minimize v'P v / 2 + q'v subject to A v <= rhs and lower <= v <= upper, where v = (x, z).

    The rows in the mask `equality` are equations. The objective is the expected cost times the
    number of scenarios, so that its coefficients do not shrink as scenarios are added.
    `scenario_weights` is the resulting factor on each scenario's cost, as a column.
    """

    P: sp.csc_matrix
    q: Array
    A: sp.csr_matrix
    rhs: Array
    equality: Array
    lower: Array
    upper: Array
    scenario_weights: Array
    x_shape: tuple[int, int]

    @classmethod
    def from_case(cls, case: AffineCase) -> Self:
        """Assemble all scenarios of `case`."""
        scenario_count = len(case.probabilities)
        x_shape = (scenario_count, case.c.shape[-1])
        scenario_weights = scenario_count * case.probabilities[:, None]

        def concatenate_stages(x_part: Array, z_part: Array) -> Array:
            return np.r_[np.broadcast_to(x_part, x_shape).ravel(), z_part]

        weights = sp.diags_array(
            concatenate_stages(scenario_weights, np.full(len(case.g), float(scenario_count)))
        )
        M = assemble_scenarios(case.M, scenario_count)
        A = assemble_scenarios(case.A, scenario_count)
        B = assemble_scenarios(case.B, scenario_count, shared_columns=True)
        return cls(
            P=sp.csc_matrix(weights @ sp.block_diag([M, sp.csr_array(case.H)])),
            q=weights @ concatenate_stages(case.c, case.g),
            A=sp.csr_matrix(sp.hstack([A, B])),
            rhs=np.broadcast_to(case.d, (scenario_count, len(case.equality))).ravel(),
            equality=np.tile(case.equality, scenario_count),
            lower=concatenate_stages(case.x_lower, case.z_lower),
            upper=concatenate_stages(case.x_upper, case.z_upper),
            scenario_weights=scenario_weights,
            x_shape=x_shape,
        )

    def convert_solution(self, variables: Array, multipliers: Array) -> PrimalDualPoint:
        """Convert this program's `variables` and row `multipliers` to a point of the case."""
        scenario_count, x_size = self.x_shape
        x, z = np.split(variables, [scenario_count * x_size])
        mu = multipliers.reshape(scenario_count, -1) / self.scenario_weights
        return PrimalDualPoint(x.reshape(self.x_shape), z, mu)
