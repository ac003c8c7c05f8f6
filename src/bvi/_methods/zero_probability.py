"""Problems in which a scenario of probability 0 restricts the first stage.

Its multipliers have no weight in the conditions of z, so none can price its constraints. The
solution is then defined as the limit for a vanishing probability.
"""

from dataclasses import replace

import numpy as np

from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.solve_state import Driver, SolveState

# This fraction of the uniform probability stands for the limit. It changes the conditions of z
# only by round-off, and multipliers of its inverse order still leave four digits in those of x.
LIMIT_PROBABILITY_RATIO = 1e-12


def solve_zero_probability_limit(driver: Driver, state: SolveState) -> None:
    """If `driver` has failed on a problem with a probability of 0, solve it in the limit."""
    form = state.form
    is_zero = form.probabilities == 0
    if (
        state.is_solved
        or not form.G.size
        or not form.process_group.allreduce_max(bool(is_zero.any()))
    ):
        return
    scenario_count = float(form.process_group.allreduce_sum(form.scenario_count))
    probability = LIMIT_PROBABILITY_RATIO / scenario_count
    limit_form = replace(form, probabilities=np.where(is_zero, probability, form.probabilities))
    with state.create_child_state(limit_form, state.tol) as limit_state:
        driver(limit_form, limit_state, None)
    if state.is_solved or not limit_state.is_solved or (point := limit_state.best_point) is None:
        return

    # Finite multipliers may exist too. If so, they are also those of the problem in which the
    # scenarios of probability 0 take z as given, and a proximal term selects that z.
    z_weights = form.split_by_part(limit_form.scaling.diagonal_scale).z
    decoupled_form = replace(
        form,
        G=form.G.add_linear_term(ScenarioMatrix.from_diagonal(z_weights), point.z[None]),
        B=replace(form.B, values=form.B.values * ~is_zero[:, None]),
        d=form.d - (form.B @ point.z) * is_zero[:, None],
    )
    with state.create_child_state(decoupled_form, state.tol) as decoupled_state:
        driver(decoupled_form, decoupled_state, None)
    if not state.is_solved and (decoupled_point := decoupled_state.best_point) is not None:
        state.update_best_point(replace(point, mu=decoupled_point.mu))
    if not state.is_solved:
        state.best_evaluated_point, state.convergence = point, limit_state.convergence
        state.message_suffix = (
            "a scenario of probability 0 restricts z, so its multipliers and the residual are "
            f"those for the probability {probability:.1e}"
        )
