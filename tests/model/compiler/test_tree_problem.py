"""Models on a scenario tree."""

import numpy as np
import pytest

import bvi
from tests.model.builders import (
    STAGE_PRICES,
    TREE_PARENTS,
    TREE_PROBABILITIES,
    build_reservoir_model,
)


@pytest.mark.parametrize("method", ["newton", "benders"])
def test_tree_marginal_value_is_conditional_expectation_of_multipliers(method):
    result = build_reservoir_model(bvi.Tree(TREE_PARENTS, TREE_PROBABILITIES)).solve(method)
    assert result.success
    leaf_probabilities = np.reshape(TREE_PROBABILITIES[3:], (2, 2))
    expected = (leaf_probabilities * result["stock"].reshape(2, 2)).sum(1)
    np.testing.assert_allclose(np.array(STAGE_PRICES[1]) - result["release 2"], expected, atol=1e-5)
    assert 100 - result["release 1"] == pytest.approx(expected @ TREE_PROBABILITIES[1:3], abs=1e-5)
    assert result.to_xarray()["owner.stock"].node_3.values.tolist() == [3, 4, 5, 6]


def test_tree_solution_is_independent_of_node_numbering():
    result = build_reservoir_model(bvi.Tree([2, 2, 6, 4, 6, 4, -1])).solve()
    assert result["release 1"] == pytest.approx(45, abs=1e-5)


def test_tree_constraint_rejects_parameter_of_later_stage():
    model = bvi.Model(tree=bvi.Tree(TREE_PARENTS))
    late = model.parameter("late", STAGE_PRICES[2], stage=3)
    x = model.player("p").variable("x", stage=2)
    with pytest.raises(ValueError, match=r"'early'.*'late', which is not known until stage 3"):
        model.constraint("early", x <= late, stage=2)
