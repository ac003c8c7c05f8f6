"""The array and matrix types that a problem accepts."""

import copy

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import bvi

ARRAYS = {
    "M": np.array([[4, 1, 0], [-1, 3, 0], [0, 0, 2]], float),
    "c": np.array([[-8, -3, 2], [-4, 1, -9.0]]),
    "A": np.array([[1, 0, 2], [0, 1, 1.0]]),
    "d": np.array([1, 2.0]),
}
MATRIX_NAMES = ("M", "A")


def build_problem(M, c, A, d):
    return bvi.TwoStageProblem(bvi.Affine(M, c), A=A, d=d, x_bounds=(0, None))


def copy_as_read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def convert_to_noncanonical_coo(matrix, index_type):
    """Return `matrix` with unsorted indices, duplicate entries and explicit zeros."""
    rows, cols = (
        np.tile(index.ravel()[::-1], 2).astype(index_type) for index in np.indices(matrix.shape)
    )
    return sp.coo_array((matrix[rows, cols] / 2, (rows, cols)), matrix.shape)


def take_snapshot(value):
    """Return a copy of the data in `value`, with which a later change can be detected."""
    if isinstance(value, dict):
        return take_snapshot(list(value.values()))
    if isinstance(value, list):
        return [take_snapshot(item) for item in value]
    attributes = ("data", "indices", "coords") if sp.issparse(value) else ("values",)
    buffers = [copy.deepcopy(getattr(value, name)) for name in attributes if hasattr(value, name)]
    return buffers or str(value)


ARRAY_CONVERTERS = {
    "list": np.ndarray.tolist,
    "integers": lambda a: a.astype(np.int8),
    "float32": np.float32,
    "big-endian": lambda a: a.astype(">f8"),
    "fortran": np.asfortranarray,
    "strided": lambda a: a.repeat(2, -1)[..., ::2],
    "read-only": copy_as_read_only,
    "pandas": lambda a: (pd.DataFrame if a.ndim == 2 else pd.Series)(a).convert_dtypes(),
}
MATRIX_CONVERTERS = {
    f"{sparse_format}_{kind}": getattr(sp, f"{sparse_format}_{kind}")
    for sparse_format in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    for kind in ("array", "matrix")
} | {
    "noncanonical, 32 bits": lambda a: convert_to_noncanonical_coo(a, np.int32),
    "noncanonical, 64 bits": lambda a: convert_to_noncanonical_coo(a, np.int64),
    "one per scenario": lambda a: np.stack([a, a]),
    "mixed list": lambda a: [sp.csr_array(a), a],
    "stack": lambda a: bvi.MatrixStack(*a.nonzero(), np.tile(a[a != 0], (2, 1)), a.shape),
}
CONVERTERS = ARRAY_CONVERTERS | MATRIX_CONVERTERS


@pytest.mark.parametrize("input_type", CONVERTERS)
def test_input_of_any_type_gives_same_solution_and_is_not_modified(input_type):
    names = ARRAYS if input_type in ARRAY_CONVERTERS else MATRIX_NAMES
    arguments = ARRAYS | {name: CONVERTERS[input_type](ARRAYS[name]) for name in names}
    snapshot = take_snapshot(arguments)
    actual, expected = bvi.solve(build_problem(**arguments)), bvi.solve(build_problem(**ARRAYS))
    assert np.array_equal(actual.x, expected.x)
    np.testing.assert_equal(take_snapshot(arguments), snapshot)


def test_input_is_copied():
    arguments = copy.deepcopy(ARRAYS)
    problem = build_problem(**arguments)
    for array in arguments.values():
        array[...] = np.nan
    assert bvi.solve(problem).success


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize(("convert", "kind"), [(np.complex128, "complex"), (np.ma.array, "masked")])
def test_input_error_names_complex_or_masked_array(name, convert, kind):
    with pytest.raises(ValueError, match=f"{name} is (a )?{kind}"):
        build_problem(**ARRAYS | {name: convert(ARRAYS[name])})


@pytest.mark.parametrize("values", [[1.0, 2, 4], [[1.0, 2, 4], [0, 5, -1]]])
def test_matrix_stack_toarray_sums_duplicates(values):
    stack = bvi.MatrixStack([1, 0, 1], [0, 2, 0], values, (2, 3))
    expected = [[[0, 0, b], [a + c, 0, 0]] for a, b, c in np.atleast_2d(values)]
    np.testing.assert_array_equal(stack.toarray(), expected)
