// The LU factorization, with partial pivoting, of the master's dense matrices.
#pragma once

#include "util/simd.hpp"

namespace bvi {

// Overwrites `rhs` with the solution of `matrix` x = `rhs`, and destroys `matrix`. Both are
// column-major with `size` rows. Returns the sign of the determinant, or 0 if it is singular.
int solve_dense_system(Index size, double* matrix, double* rhs, Index rhs_count);

}  // namespace bvi
