# The Cython declaration of a compiled operator for bvi. See bvi.h for its parameters.
cdef extern from "bvi.h":
    ctypedef int (*bvi_function)(
        int scenario, int n, const double* x, double* out, void* user_data
    ) noexcept nogil
