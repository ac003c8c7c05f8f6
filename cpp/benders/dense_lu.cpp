#include "benders/dense_lu.hpp"

#include <Eigen/LU>

namespace bvi {

int solve_dense_system(Index size, double* matrix, double* rhs, Index rhs_count) {
  if (size == 0) return 1;
  Eigen::Map<Eigen::MatrixXd> storage(matrix, size, size), solution(rhs, size, rhs_count);
  const Eigen::PartialPivLU<Eigen::Ref<Eigen::MatrixXd>> lu(storage);
  for (Index k = 0; k < rhs_count; ++k) solution.col(k) = lu.solve(solution.col(k).eval());
  if (!solution.allFinite()) return 0;
  const bool has_negative_product = (storage.diagonal().array() < 0).count() % 2 == 1;
  return (lu.permutationP().determinant() < 0) == has_negative_product ? 1 : -1;
}

}  // namespace bvi
