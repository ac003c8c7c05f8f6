"""Scenario trees for multistage models."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bvi._labels.axis import Axis
from bvi._problems.argument_labels import ArgumentLabels
from bvi._problems.probabilities import NEGATIVE_PROBABILITY_TOL, PROBABILITY_SUM_TOL
from bvi._utils.arrays import Array
from bvi._utils.validation import as_real_array, validate_integer


class TreeLevel(NamedTuple):
    """The nodes of one stage."""

    # The index of each node's parent among the nodes of the previous stage.
    parents: Array
    # The probability of each node, conditional on its parent.
    probabilities: Array


class Tree:
    """A scenario tree for a multistage `Model`.

    The root is stage 1, its children are stage 2, and so on. Each leaf is one scenario.

    Parameters
    ----------
    parents : array_like of int, of shape (nodes,)
        The index of each node's parent, and -1 for the root.
    probabilities : array_like of shape (nodes,), optional
        The probability of each node, conditional on its parent. Those of siblings sum to 1, and
        that of the root is 1. By default, siblings are equally likely.

    Attributes
    ----------
    parents : ndarray of shape (nodes,)
        The parent of each node. It is read-only.
    probabilities : ndarray of shape (nodes,)
        The conditional probability of each node. It is read-only.
    stages : int
        The number of stages.

    Raises
    ------
    ValueError
        If `parents` does not describe one tree, or if `probabilities` is invalid.

    Examples
    --------
    A binary tree of three stages:

    >>> import bvi
    >>> tree = bvi.Tree([-1, 0, 0, 1, 1, 2, 2])
    >>> tree.stages
    3
    >>> tree.nodes(3).tolist()
    [3, 4, 5, 6]
    """

    def __init__(self, parents: ArrayLike, probabilities: ArrayLike | None = None) -> None:
        self.parents = _validate_parents(parents)
        # The entries of `parents` are indices, so labels must not number the nodes differently.
        labels = ArgumentLabels()
        for name, value in (
            ("the indices in parents", self.parents),
            ("parents", parents),
            ("probabilities", probabilities),
        ):
            labels.add_argument(name, value, "nodes")
        depths = _compute_depths(self.parents)
        self.probabilities = _validate_conditional_probabilities(probabilities, self.parents)
        self.stages = int(depths.max()) + 1
        self.parents.flags.writeable = self.probabilities.flags.writeable = False

        stage_ends = np.cumsum(np.bincount(depths))
        order = np.argsort(depths, kind="stable")
        index_in_stage = np.empty_like(order)
        index_in_stage[order] = np.arange(len(order)) - np.r_[0, stage_ends][depths[order]]
        # These two lists are internal, and have one item for each stage.
        self.nodes_by_stage = np.split(order, stage_ends[:-1])
        self.levels = [
            TreeLevel(index_in_stage[self.parents[nodes]], self.probabilities[nodes])
            for nodes in self.nodes_by_stage
        ]

    def nodes(self, stage: int) -> Array:
        """Return the nodes of one stage, in the order that its data and results use.

        Parameters
        ----------
        stage : int
            From 1, for the root, to `stages`.

        Returns
        -------
        ndarray of int
            Indices into `parents`, in increasing order.

        Raises
        ------
        ValueError
            If `stage` is out of range.
        """
        if validate_integer(stage, "stage", 1) > self.stages:
            raise ValueError(f"stage is {stage}, but the tree has {self.stages} stages")
        return self.nodes_by_stage[stage - 1].copy()

    def __repr__(self) -> str:
        return f"<Tree: {len(self.parents):,} nodes in {self.stages} stages>"


def build_stage_axis(tree: Tree, stage: int) -> Axis:
    """Return the axis that labels the nodes of `stage` in data and results."""
    name = f"node_{stage}" if tree.stages > 2 else "scenario"
    return Axis(name, tuple(tree.nodes(stage).tolist()))


def compute_ancestry(levels: Sequence[TreeLevel], stage: int) -> tuple[Array, Array]:
    """Return the ancestors of the nodes of `stage`, and the nodes' probabilities given them.

    Both arrays have a column for each node. Row s refers to the ancestor in stage s + 1, which is
    identified by its index within that stage.
    """
    node_count = len(levels[stage - 1].parents)
    indices, probabilities = [np.arange(node_count)], [np.ones(node_count)]
    for level in levels[stage - 1 : 0 : -1]:
        probabilities.append(probabilities[-1] * level.probabilities[indices[-1]])
        indices.append(level.parents[indices[-1]])
    return np.array(indices[::-1]), np.array(probabilities[::-1])


def compute_leaf_mask(tree: Tree) -> Array:
    """Return the mask of the leaves, with the nodes sorted by stage."""
    child_counts = np.bincount(tree.parents + 1, minlength=len(tree.parents) + 1)[1:]
    return (child_counts == 0)[np.concatenate(tree.nodes_by_stage)]


def reduce_along_paths(
    tree: Tree,
    values_by_stage: Sequence[Array],
    combine: Callable[[Array, Array], Array],
    identity: float,
) -> Array:
    """For each leaf, reduce the values on its path with `combine`. The root's value is omitted."""
    totals = [np.full(1, identity)]
    for level, values in zip(tree.levels[1:], values_by_stage[1:], strict=True):
        totals.append(combine(totals[-1][level.parents], values))
    return np.concatenate(totals)[compute_leaf_mask(tree)]


def _validate_parents(parents: ArrayLike) -> Array:
    array = as_real_array(parents, "parents")
    if array.ndim != 1 or not len(array):
        raise ValueError(
            f"parents must be a vector with an entry for each node, got shape {array.shape}"
        )
    is_valid = (array >= -1) & (array < len(array)) & (array == np.round(array))
    if not is_valid.all():
        node = is_valid.argmin()
        raise ValueError(
            f"parents: node {node} has the parent {array[node]:g}, which is not a node"
        )
    if len(roots := np.flatnonzero(array == -1)) > 1:
        raise ValueError(f"parents: node {roots[1]} is a second root, after node {roots[0]}")
    return array.astype(int)


def _compute_depths(parents: Array) -> Array:
    """Return the distance of each node from the root, by pointer doubling."""
    depths = (parents >= 0).astype(int)
    ancestors = np.where(parents >= 0, parents, np.arange(len(parents)))
    for _ in range(len(parents).bit_length()):
        depths, ancestors = depths + depths[ancestors], ancestors[ancestors]
    if (reaches_cycle := parents[ancestors] >= 0).any():
        raise ValueError(
            f"parents: node {ancestors[reaches_cycle].min()} is its own ancestor, so it does not "
            "descend from a root, whose parent is -1"
        )
    return depths


def _validate_conditional_probabilities(probabilities: ArrayLike | None, parents: Array) -> Array:
    # Nodes are grouped by parent + 1, so that group 0 contains only the root.
    sibling_counts = np.bincount(parents + 1, minlength=len(parents) + 1)
    if probabilities is None:
        return 1 / sibling_counts[parents + 1]
    array = as_real_array(probabilities, "probabilities")
    if array.shape != parents.shape:
        raise ValueError(
            f"probabilities has shape {array.shape}, but the tree has {len(parents)} nodes"
        )
    is_valid = (array >= -NEGATIVE_PROBABILITY_TOL) & (array <= 1 + PROBABILITY_SUM_TOL)
    if not is_valid.all():
        node = is_valid.argmin()
        raise ValueError(
            f"probabilities must lie in [0, 1], but node {node} has the probability {array[node]}"
        )
    totals = np.bincount(parents + 1, array, len(sibling_counts))
    if (is_invalid := (sibling_counts > 0) & (np.abs(totals - 1) > PROBABILITY_SUM_TOL)).any():
        group = is_invalid.argmax()
        description = (
            f"the children of node {group - 1}" if group else f"the root, node {parents.argmin()},"
        )
        raise ValueError(
            f"the probabilities of {description} sum to {totals[group]:.9g}, not 1; each is "
            "conditional on the parent"
        )
    return np.maximum(array, 0.0)
