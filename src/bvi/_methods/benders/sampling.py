"""Builds problems on a sample of the scenarios, whose z approximates that of the full problem."""

import sys

import numpy as np

from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array

# A sample has the scenario count over this, so that it costs a small part of the full solve.
SAMPLE_DIVISOR = 16
# The smallest sample that gives a useful z.
MIN_SAMPLE_SIZE = 48
# Scenarios with more unknowns than this are so expensive that even a tiny sample saves time.
LARGE_SCENARIO_SIZE = 1000
# The smallest sample of such scenarios.
MIN_LARGE_SAMPLE_SIZE = 3
# Sampling saves time only if the scenario count is at least this multiple of the smallest sample.
MIN_REDUCTION_FACTOR = 8


def draw_stratified_sample(form: StandardForm, sample_size: int) -> tuple[Array | slice, Array]:
    """Draw one scenario from each of `sample_size` strata of equal probability, with a fixed seed.

    Returns the indices and their probabilities, or all scenarios if there are no more than that.
    """
    if sample_size >= form.scenario_count:
        return slice(None), form.probabilities
    cumulative_probabilities = np.cumsum(form.probabilities)
    total_probability, stratum_count = cumulative_probabilities[-1], max(sample_size, 1)
    positions = np.arange(sample_size) + np.random.default_rng(0).random(sample_size)
    quantiles = positions * total_probability / stratum_count
    indices = np.searchsorted(cumulative_probabilities, quantiles).clip(max=form.scenario_count - 1)
    return indices, np.full(sample_size, total_probability / stratum_count)


def build_sample_problem(
    form: StandardForm, max_sample_size: int = sys.maxsize
) -> StandardForm | None:
    """Return `form` on a sample of its scenarios.

    Returns None if it is nonlinear, has no first stage, or has too few scenarios to save time.
    """
    is_large = form.F.size + form.row_count > LARGE_SCENARIO_SIZE
    min_sample_size = MIN_LARGE_SAMPLE_SIZE if is_large else MIN_SAMPLE_SIZE
    if not form.is_affine or not form.G.size:
        return None
    process_group = form.process_group
    if process_group.allreduce_sum(form.scenario_count) < MIN_REDUCTION_FACTOR * min_sample_size:
        return None
    min_local_size, max_local_size = (
        -(-size // process_group.size) for size in (min_sample_size, max_sample_size)
    )
    sample_size = min(max(form.scenario_count // SAMPLE_DIVISOR, min_local_size), max_local_size)
    return form.select_scenarios(*draw_stratified_sample(form, sample_size))
