"""Reuse of the symbolic analysis by a solve that starts from an earlier result."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import bvi

SIDE_LENGTH = 40


def build_obstacle_problem(load=1.0, is_periodic=False):
    """Return an obstacle problem on a square mesh. Only `is_periodic` changes its pattern."""
    shape = (SIDE_LENGTH, SIDE_LENGTH)
    laplacian = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=shape).tolil()
    if is_periodic:
        laplacian[0, -1] = laplacian[-1, 0] = -0.5
    force = load * np.sin(np.arange(SIDE_LENGTH**2) / 50)
    return bvi.VI(bvi.Affine(sp.kronsum(laplacian, laplacian).tocsr(), force), bounds=(0, None))


def get_hit_counts(result):
    """Return how often the cache supplied the block detection and the ordering."""
    return result.internals.symbolic_cache.get_hit_counts()


def replace_cache(result, cache):
    return replace(result, internals=replace(result.internals, symbolic_cache=cache))


@pytest.fixture(scope="module")
def first_result():
    return bvi.solve(build_obstacle_problem())


def test_symbolic_cache_skips_analysis_without_changing_solution(first_result):
    cached = bvi.solve(build_obstacle_problem(1.5), start=first_result)
    uncached = bvi.solve(build_obstacle_problem(1.5), start=replace_cache(first_result, None))
    assert cached.success
    assert (get_hit_counts(cached), get_hit_counts(uncached)) == ((1, 1), (0, 0))
    np.testing.assert_array_equal(cached.x, uncached.x)


def test_symbolic_cache_is_passed_through_successive_solves(first_result):
    second_result = bvi.solve(build_obstacle_problem(1.5), start=first_result)
    assert get_hit_counts(bvi.solve(build_obstacle_problem(2.0), start=second_result)) == (1, 1)


def test_symbolic_cache_is_not_used_for_different_pattern(first_result):
    result = bvi.solve(build_obstacle_problem(is_periodic=True), start=first_result)
    assert result.success
    assert get_hit_counts(result) == (0, 0)


@pytest.mark.parametrize(
    "copy_result",
    [
        lambda result: pickle.loads(pickle.dumps(result)),
        lambda result: replace_cache(result, copy.deepcopy(result.internals.symbolic_cache)),
    ],
    ids=["pickle", "deepcopy"],
)
def test_symbolic_cache_is_dropped_by_copy(first_result, copy_result):
    result = bvi.solve(build_obstacle_problem(1.5), start=copy_result(first_result))
    assert result.success
    assert get_hit_counts(result) == (0, 0)
