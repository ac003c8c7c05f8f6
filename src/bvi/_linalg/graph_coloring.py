"""Two-coloring of the graph of a sparse matrix."""

import numpy as np
import scipy.sparse as sp

from bvi._utils.arrays import Array


def find_two_coloring(tails: Array, heads: Array, preferred: Array) -> Array:
    """Return a vertex mask that differs across each edge (tails[k], heads[k]).

    A connected component has two such colorings, and the one that agrees with the mask
    `preferred` on more of its true vertices is selected. The result is empty if the graph is not
    bipartite.
    """
    if (preferred[tails] != preferred[heads]).all():
        return preferred
    size = len(preferred)
    # In the bipartite double cover, v is the vertex in one color, and v + size in the other.
    edges = np.r_[tails, tails + size], np.r_[heads + size, heads]
    double_cover = sp.coo_array((np.ones(2 * len(tails), bool), edges), (2 * size, 2 * size))
    component_count, components = sp.csgraph.connected_components(double_cover, directed=False)
    color_class, opposite_class = components[:size], components[size:]
    if (color_class == opposite_class).any():
        return np.zeros(0, bool)
    tie_breaker = np.arange(component_count) / (2 * component_count)
    scores = np.bincount(color_class, preferred, component_count) + tie_breaker
    return np.asarray(scores[color_class] > scores[opposite_class])
