# cython: language_level=3
"""A compiled operator for bvi: F_w(x) = x^3 + x - (w + 1) in every entry."""

from bvi_operator cimport bvi_function


cdef api int evaluate_operator(
        int scenario, int n, const double* x, double* out, void* data) noexcept nogil:
    cdef int j
    for j in range(n):
        out[j] = x[j] * x[j] * x[j] + x[j] - (scenario + 1)
    return 0


cdef api int evaluate_jacobian(
        int scenario, int n, const double* x, double* out, void* data) noexcept nogil:
    cdef int j
    for j in range(n):
        out[j * n + j] = 3 * x[j] * x[j] + 1
    return 0


cdef api int return_error_code(
        int scenario, int n, const double* x, double* out, void* data) noexcept nogil:
    return 7 if scenario == 70 else 0


cdef bvi_function signature_check = evaluate_operator
