"""Validation of scenario trees."""

import numpy as np
import pytest

import bvi


@pytest.mark.parametrize(
    ("parents", "probabilities", "message"),
    [
        ([-1, 0, 5], None, "node 2 has the parent 5"),
        ([-1, 0, -1], None, "node 2 is a second root"),
        ([-1, 2, 1], None, "node 1 is its own ancestor"),
        (
            [-1, 0, 0, 1, 1, 2, 2],
            [1, 0.5, 0.5, 0.5, 0.5, 0.5, 0.4],
            "children of node 2 sum to 0.9",
        ),
        ([-1, 0, 0], [1, np.nan, 1], "node 1"),
    ],
)
def test_tree_error_names_invalid_node(parents, probabilities, message):
    with pytest.raises(ValueError, match=message):
        bvi.Tree(parents, probabilities)


def test_tree_treats_roundoff_in_probability_as_zero():
    assert bvi.Tree([-1, 0, 0], [1, 1, -1e-17]).probabilities.tolist() == [1, 1, 0]
