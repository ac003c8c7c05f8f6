"""Expansion of independent random blocks into the nodes of a scenario tree.

Each block, or each stage's sample, becomes a `RandomFactor` with a tree of its own. The scenario
tree is the product of those trees.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bvi._formats.smps.core_file import CoefficientKey, CoreFile
from bvi._formats.smps.stoch_file import RandomBlock
from bvi._formats.smps.time_file import Periods
from bvi._problems.tree import TreeLevel
from bvi._utils.arrays import Array

# Sampled probability levels stay this far from 0 and 1, where a quantile may be infinite.
QUANTILE_LEVEL_MARGIN = 1e-16


class FactorLevel(NamedTuple):
    """The nodes of one factor's tree in one stage."""

    level: TreeLevel
    outcomes: Array  # The row of the factor's `values` that applies at each node.


class RandomFactor(NamedTuple):
    """Random coefficients that are independent of those of all other factors."""

    keys: list[CoefficientKey]
    values: Array  # One row for each outcome, and one column for each of `keys`.
    levels: list[FactorLevel]  # One for each stage.


def enumerate_block(block: RandomBlock, periods: Periods, core: CoreFile) -> RandomFactor:
    """Return the factor that has all outcomes of a discrete `block`."""
    if block.quantile_function is not None:
        raise block.line.create_error(
            "this distribution is continuous and must be sampled; pass, for example, sample=1000 "
            "(--sample 1000)"
        )
    keys, values = block.build_value_table(core)
    if block.is_tree and periods.stage_count > 2:
        return _build_scenario_factor(block, keys, values, periods, core)
    stage = _find_branching_stage(block, periods, core)
    levels = _build_fan_levels(stage, periods.stage_count, np.array(block.probabilities))
    return RandomFactor(keys, values, levels)


def sample_blocks(
    blocks: list[RandomBlock], periods: Periods, core: CoreFile, sample_size: int, seed: int | None
) -> list[RandomFactor]:
    """Draw a Latin hypercube sample of `blocks`, and return one factor for each branching stage.

    The stratification makes the frequency of each outcome match its probability.
    """
    rng, stage_count = np.random.default_rng(seed), periods.stage_count
    # A two-stage problem has `sample_size` scenarios even if nothing in it is random.
    samples_by_stage: dict[int, list[tuple[list[CoefficientKey], Array]]] = (
        {1: []} if stage_count == 2 else {}
    )
    for block in blocks:
        if block.is_tree and stage_count > 2:
            raise block.line.create_error(
                f"sample cannot be used with SCENARIOS in a problem of {stage_count} periods"
            )
        keys, values = block.build_value_table(core)
        levels = (rng.permutation(sample_size) + rng.random(sample_size)) / sample_size
        if block.quantile_function is None:
            cumulative = np.cumsum(block.probabilities)
            outcomes = np.searchsorted(cumulative, levels * cumulative[-1], side="right")
            values = values[np.minimum(outcomes, len(cumulative) - 1)]
        else:
            levels = levels.clip(QUANTILE_LEVEL_MARGIN, 1 - QUANTILE_LEVEL_MARGIN)
            values = np.tile(block.quantile_function(levels)[:, None], len(keys))
        stage = _find_branching_stage(block, periods, core)
        samples_by_stage.setdefault(stage, []).append((keys, values))
    return [
        RandomFactor(
            [key for keys, _ in samples for key in keys],
            np.hstack([np.zeros((sample_size, 0)), *(values for _, values in samples)]),
            _build_fan_levels(stage, stage_count, np.full(sample_size, 1 / sample_size)),
        )
        for stage, samples in samples_by_stage.items()
    ]


def count_nodes(factors: list[RandomFactor], stage: int) -> int:
    """Return the number of nodes of the scenario tree in `stage`."""
    return math.prod(len(factor.levels[stage].outcomes) for factor in factors)


def expand_nodes(
    factors: list[RandomFactor],
    stage: int,
    nodes: Array,
    predicate: Callable[[CoefficientKey], bool],
) -> tuple[TreeLevel, dict[CoefficientKey, Array]]:
    """Return the parents and probabilities of `nodes` in `stage`, and their random coefficients.

    Only the coefficients that satisfy `predicate` are returned. A node's index is a mixed-radix
    number with a digit for each factor, in which the last factor varies fastest.
    """
    parents, probabilities = np.zeros(len(nodes), int), np.ones(len(nodes))
    parent_stride = 1
    coefficients: dict[CoefficientKey, Array] = {}
    for keys, values, levels in reversed(factors):
        level, outcomes = levels[stage]
        nodes, factor_nodes = np.divmod(nodes, len(outcomes))
        parents += parent_stride * level.parents[factor_nodes]
        probabilities *= level.probabilities[factor_nodes]
        parent_stride *= len(levels[max(stage - 1, 0)].outcomes)
        coefficients |= {
            key: values[outcomes, index][factor_nodes]
            for index, key in enumerate(keys)
            if predicate(key)
        }
    return TreeLevel(parents, probabilities), coefficients


def _build_fan_levels(stage: int, stage_count: int, probabilities: Array) -> list[FactorLevel]:
    """Return the levels of a tree that branches only in `stage`, with these `probabilities`."""
    count = len(probabilities)
    before = FactorLevel(TreeLevel(np.zeros(1, int), np.ones(1)), np.zeros(1, int))
    branching = FactorLevel(TreeLevel(np.zeros(count, int), probabilities), np.arange(count))
    after = FactorLevel(TreeLevel(np.arange(count), np.ones(count)), np.arange(count))
    return [before] * stage + [branching] + [after] * (stage_count - stage - 1)


def _find_branching_stage(block: RandomBlock, periods: Periods, core: CoreFile) -> int:
    """Return the stage in which the outcome of `block` becomes known.

    This is the period that the stoch file states, if the time file defines it. Otherwise it is the
    first stage that uses one of the block's coefficients.
    """
    first_use_stage = min(
        (periods.get_stage(key, core) for changes in block.changes for key in changes), default=1
    )
    stated_stage = periods.names.find_index(block.period_names[0])
    if stated_stage is not None and stated_stage > first_use_stage > 0:
        raise block.line.create_error(
            f"these coefficients are used in period {first_use_stage + 1}, but are not known until "
            f"period {stated_stage + 1}"
        )
    return max(first_use_stage if stated_stage is None else stated_stage, 1)


def _build_scenario_factor(
    block: RandomBlock, keys: list[CoefficientKey], values: Array, periods: Periods, core: CoreFile
) -> RandomFactor:
    """Convert a SCENARIOS block. A scenario shares its parent's nodes until it branches."""
    scenario_count = len(block.parents)
    # The core file acts as an additional scenario, with the index `scenario_count`.
    values = np.vstack([values, [core.get_coefficient(key) for key in keys]])
    node_owners = _find_node_owners(block, periods)

    key_stages = np.array([periods.get_stage(key, core) for key in keys], int)
    node_values = values[node_owners[:, key_stages], np.arange(len(keys))]
    conflicts = np.argwhere(values[:scenario_count] != node_values)
    if len(conflicts):
        scenario, key_index = conflicts[0]
        raise block.outcome_lines[scenario].create_error(
            f"this scenario changes a coefficient of period {key_stages[key_index] + 1}, before "
            "it branches"
        )

    levels = []
    # Each scenario's node in the previous stage, and the probability of each of those nodes.
    previous_nodes, previous_probabilities = np.zeros(scenario_count, int), np.ones(1)
    for stage in range(periods.stage_count):
        outcomes, first_scenarios, nodes = np.unique(
            node_owners[:, stage], return_index=True, return_inverse=True
        )
        probabilities: Array = np.bincount(nodes, block.probabilities) if stage else np.ones(1)
        parents = previous_nodes[first_scenarios]
        parent_probabilities = previous_probabilities[parents]
        # The children of a node of probability 0 get equal conditional probabilities.
        conditional_probabilities = np.divide(
            probabilities,
            parent_probabilities,
            out=1 / np.bincount(parents)[parents],
            where=parent_probabilities > 0,
        )
        levels.append(FactorLevel(TreeLevel(parents, conditional_probabilities), outcomes))
        previous_nodes, previous_probabilities = nodes, probabilities
    return RandomFactor(keys, values, levels)


def _find_node_owners(block: RandomBlock, periods: Periods) -> Array:
    """Return for each scenario and stage the scenario that created the node which it visits.

    The index after the last scenario stands for the core file.
    """
    core_index = len(block.parents)
    owners = np.full((core_index + 1, periods.stage_count), core_index)
    for scenario, (parent, period_name, line) in enumerate(
        zip(block.parents, block.period_names, block.outcome_lines, strict=True)
    ):
        if (stage := periods.names.find_index(period_name)) is None:
            raise line.create_error(
                f"the scenario branches in period {period_name!r}, which is not in the time file"
            )
        owners[scenario, :stage] = owners[core_index if parent is None else parent, :stage]
        owners[scenario, stage:] = scenario
    owners[:, 0] = owners[0, 0]  # The tree has a single root.
    return owners[:core_index]
