"""Names the player and the variables along which a problem is not convex."""

import numpy as np

from bvi._problems.player_problems import PlayerProblems
from bvi._problems.problem import Problem
from bvi._problems.standard_form import StandardForm
from bvi._solve.diagnostics import compute_scenario_offset
from bvi._solve.second_order.linearization import Linearization
from bvi._utils.arrays import Array

# A message names at most this many variables,
MAX_LISTED_VARIABLE_COUNT = 4
# whose entries in the scaled direction are at least this fraction of the largest.
MIN_LISTED_WEIGHT_FRACTION = 1e-3


def describe_nonconvexity(
    problem: Problem,
    form: StandardForm,
    players: PlayerProblems,
    conditions: Linearization,
    entries: Array,
    owners: Array,
    weights: Array,
) -> str:
    """Describe a direction, for the first of `owners` whose `entries` have nonzero `weights`.

    All ranks must call this.
    """
    player, z_start = owners[weights > 0].min(), conditions.z_start
    unknowns, scenarios = (part[entries] for part in conditions.layout.list_entries())
    weights = weights * (owners == player)
    # The last unknowns are the values at risk, which have no name.
    is_named = np.arange(len(conditions.originals)) < z_start + form.G.size
    is_declared = is_named.copy()
    for label in problem.labels.items:
        if label.kind == "auxiliary" and label.part in ("x", "z"):
            is_declared[z_start * (label.part == "z") :][label.entry_slice] = False
    is_listable = is_declared if (weights * is_declared[unknowns]).any() else is_named
    weights = weights * is_listable[unknowns]
    listed = np.unique(unknowns[weights >= MIN_LISTED_WEIGHT_FRACTION * weights.max()])

    names = [
        problem.describe_variable(*(("x", index) if index < z_start else ("z", index - z_start)))
        for index in listed[:MAX_LISTED_VARIABLE_COUNT].tolist()
    ]
    location = ", ".join([*dict.fromkeys(names), *["..."] * (len(listed) > len(names))])
    if problem.has_scenarios and listed.max() < z_start:
        offset = compute_scenario_offset(form)
        scenario = int(scenarios[weights.argmax()]) - offset
        is_local = 0 <= scenario < form.scenario_count
        name = problem.labels.describe_scenario(scenario, offset) if is_local else ""
        location += f" in scenario {max(form.process_group.allgather(name))}"
    names_by_player = players.player_names
    subject = f"the problem of {names_by_player[player]!r}" if names_by_player else "the problem"
    return f"{subject} is not convex in {location}"
