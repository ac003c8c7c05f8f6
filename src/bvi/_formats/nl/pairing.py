"""Assignment of the equations of a square model to its unpaired variables.

Every pairing of equations with free variables has the same solutions. But a monotone model has a
monotone Jacobian only under the correct pairing and signs, and the kernel's scaling and pivot order
rely on that.
"""

import numpy as np
import scipy.sparse as sp

from bvi._utils.arrays import Array

# Pairs and signs propagate along the sparsity graph for at most this many passes, which bounds the
# time on a long chain.
MAX_PROPAGATION_PASSES = 8
# Sets of variables are hashed as sums of random tags below this value. The sums are exact in double
# precision for sets of up to 2^23 variables.
TAG_LIMIT = 2**30
# The fallback matching uses entries above each of these fractions of their row's maximum in turn,
# until it is complete: first the row maxima, then the large entries, and then all.
RELATIVE_ENTRY_THRESHOLDS = (0.999, 0.1, 0.0)


def pair_equations(
    K: sp.csr_array, variable_rows: Array, equations: Array, variables: Array
) -> tuple[Array, Array]:
    """Return the equation that is paired with each of `variables`, and the sign of that equation.

    `K` is a typical Jacobian. `variable_rows` has the row of each variable that is already paired,
    and -1 for the others.

    The Jacobian of a monotone model is usually structurally symmetric. A variable's equation then
    contains exactly those paired variables whose rows contain the variable, so the two sets are
    hashed and matched. Any equations that remain are matched by the magnitude of their entries.
    """
    variable_rows, pattern = variable_rows.copy(), abs(K).sign()
    tags = np.random.default_rng(0).integers(1, TAG_LIMIT, len(variable_rows)).astype(float)
    unpaired_equations, unpaired_variables = equations, variables
    for _ in range(MAX_PROPAGATION_PASSES):
        is_paired = variable_rows >= 0
        row_tags = np.bincount(variable_rows[is_paired], tags[is_paired], K.shape[0])
        equation_hashes = (pattern @ (tags * is_paired))[unpaired_equations]
        variable_hashes = (pattern.T @ row_tags)[unpaired_variables]
        equation_indices, variable_indices = _match_unique_values(equation_hashes, variable_hashes)
        if not len(equation_indices):
            break
        variable_rows[unpaired_variables[variable_indices]] = unpaired_equations[equation_indices]
        unpaired_equations = np.delete(unpaired_equations, equation_indices)
        unpaired_variables = np.delete(unpaired_variables, variable_indices)
    matching = _match_large_entries(K[unpaired_equations][:, unpaired_variables])
    variable_rows[unpaired_variables] = unpaired_equations[matching]
    permuted = sp.csr_array(K[np.maximum(variable_rows, 0)] * (variable_rows >= 0)[:, None])
    return variable_rows[variables], _choose_signs(permuted, variables)


def _match_unique_values(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the indices in both arrays of the nonzero values that occur exactly once in each."""
    first_values, first_indices = _find_singletons(first)
    second_values, second_indices = _find_singletons(second)
    _, i, j = np.intersect1d(first_values, second_values, assume_unique=True, return_indices=True)
    return first_indices[i], second_indices[j]


def _find_singletons(values: Array) -> tuple[Array, Array]:
    """Return the nonzero `values` that occur exactly once, and their indices."""
    distinct_values, indices, counts = np.unique(values, return_index=True, return_counts=True)
    is_singleton = (counts == 1) & (distinct_values != 0)
    return distinct_values[is_singleton], indices[is_singleton]


def _match_large_entries(matrix: sp.csr_array) -> Array:
    """Return a distinct row for each column of a square `matrix`, preferring large entries."""
    rows = np.zeros(0, int)
    if not matrix.shape[0]:
        return rows
    magnitudes = abs(matrix)
    row_maxima = np.repeat(magnitudes.max(axis=1).toarray(), np.diff(magnitudes.indptr))
    relative_magnitudes = magnitudes.data / row_maxima
    for threshold in RELATIVE_ENTRY_THRESHOLDS:
        candidates = sp.csr_array(
            (relative_magnitudes > threshold, magnitudes.indices.copy(), magnitudes.indptr.copy()),
            magnitudes.shape,
        )
        candidates.eliminate_zeros()
        rows = sp.csgraph.maximum_bipartite_matching(candidates, "row")
        if (rows >= 0).all():
            break
    # A structurally singular matrix leaves some columns unmatched. They get the unused rows.
    rows[rows < 0] = np.setdiff1d(np.arange(len(rows)), rows)
    return rows


def _choose_signs(K: sp.csr_array, variables: Array) -> Array:
    """Return the sign for the row of each of `variables` that makes `K` closest to monotone.

    The sign makes a nonzero diagonal entry positive. Otherwise it makes the row skew-symmetric to
    the majority of the rows whose signs are already determined.
    """
    signs = np.ones(K.shape[0])
    signs[variables] = np.sign(K.diagonal())[variables]
    transpose_agreement = K.multiply(K.T).sign().tocsr()
    for _ in range(MAX_PROPAGATION_PASSES):
        signs = np.where(signs == 0, -np.sign(transpose_agreement @ signs), signs)
    return np.where(signs == 0, 1.0, signs)[variables]
