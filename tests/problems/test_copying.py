"""Problems can be pickled and deep-copied, and results share no array with anything else."""

import copy
import pickle

import numpy as np
import pytest

import bvi
from tests.directories import FILES_DIRECTORY
from tests.formats.test_saved import PROBLEM_BUILDERS, load_sample

BUILDERS = PROBLEM_BUILDERS | {
    "nl": lambda: bvi.read_nl(FILES_DIRECTORY / "market.nl"),
    "smps": lambda: bvi.read_smps(
        *(FILES_DIRECTORY / f"shop.{suffix}" for suffix in ("cor", "tim", "sto"))
    ),
    "program": lambda: load_sample(4, "program.problem"),
    "tree": lambda: load_sample(2, "tree.problem"),
    "function": lambda: bvi.VI(bvi.Operator(np.sinh, size=2), (1, None)),
}


def collect_public_arrays(result):
    records = [result, *result.players, *([result.certificate] if result.certificate else [])]
    values = [value for record in records for value in vars(record).values()]
    values += [*result.multipliers, *(result[name] for name in result.names)]
    return [value for value in values if isinstance(value, np.ndarray)]


@pytest.mark.parametrize("name", BUILDERS)
def test_problem_is_unchanged_by_pickle_and_deepcopy(name):
    problem = BUILDERS[name]()
    copies = [pickle.loads(pickle.dumps(problem))]
    expected = bvi.solve(problem)
    copies += [pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)]
    for result in map(bvi.solve, copies):
        assert (result.status, result.names) == (expected.status, expected.names)
        np.testing.assert_allclose(result.x, expected.x, atol=1e-6)


@pytest.mark.parametrize("name", BUILDERS)
def test_result_shares_no_array_with_problem_or_start(name):
    problem = BUILDERS[name]()
    first = bvi.solve(problem)
    expected = copy.deepcopy(collect_public_arrays(first))
    for result in (bvi.solve(problem), bvi.solve(problem, start=first)):
        for array in collect_public_arrays(result):
            array[...] = np.nan
        assert result.not_unique == first.not_unique
    np.testing.assert_equal(collect_public_arrays(first), expected)
    np.testing.assert_equal(collect_public_arrays(bvi.solve(problem)), expected)
