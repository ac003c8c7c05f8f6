"""A square grid of two-way roads, with trips between all pairs of nodes."""

import numpy as np
import scipy.sparse as sp

from bvi.examples import Traffic


def build_road_grid(width: int, seed: int) -> Traffic:
    """Return a grid of `width` by `width` nodes, with about the same congestion at any width."""
    rng, node_count = np.random.default_rng(seed), width**2
    nodes = np.arange(node_count).reshape(width, width)
    starts = np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()]
    ends = np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()]
    link_count = 2 * len(starts)
    trips = rng.uniform(6e3, 6e4, (node_count, node_count)) * (1 - np.eye(node_count)) / width**3
    return Traffic(
        tails=np.r_[starts, ends],
        heads=np.r_[ends, starts],
        capacity=rng.uniform(3000, 9000, link_count),
        free_time=rng.uniform(2, 8, link_count),
        b=np.full(link_count, 0.15),
        power=np.full(link_count, 4.0),
        trips=sp.csr_array(trips),
    )
