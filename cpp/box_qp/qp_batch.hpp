// The data, the point and the factors of one batch of the problems of box_qp_solver.hpp.
#pragma once

#include <algorithm>
#include <limits>
#include <span>
#include <vector>

#include "parallel/parallel_for.hpp"

namespace bvi {

inline constexpr double kNan = std::numeric_limits<double>::quiet_NaN();
// Added to a diagonal entry, this fixes the step of its variable at rhs / kFixingShift. The other
// entries of the row are lost beside it, and the pattern of the factors stays the same.
inline constexpr double kFixingShift = 1e80;

// Returns true if `mask`, a comparison of values of type V, holds in some lane.
template <class V, class Mask>
bool is_any_lane(Mask mask) {
  return horizontal_max<V>(mask ? broadcast<V>(1) : V{}) > 0;
}

// `System` is SparseQpSystem or DenseQpSystem. All vectors have an entry for each variable of u.
template <class System>
class QpBatch {
 public:
  using V = typename System::V;
  using Vector = std::vector<V>;

  // The variables after the first `mu_count` of `structure.indices` are auxiliary.
  QpBatch(const typename System::Structure& structure, int mu_count, ParallelContext& context)
      : size(static_cast<int>(structure.indices.size())),
        auxiliary_indices(std::span(structure.indices).subspan(mu_count)),
        system(structure, context),
        linear(size),
        lower(size, broadcast<V>(-kInfinity)),
        upper(size, broadcast<V>(kInfinity)),
        diagonal(size),
        scale(size),
        u(size),
        f(size),
        shift(size),
        context_(context) {}

  // Selects the matrices of a batch. `storage` has `size` entries for the shift that was factored
  // last, of which the first is NaN if there was none, followed by those factors.
  void load_matrices(Index batch_index, V* storage) {
    storage_ = storage;
    system.load_batch(batch_index);
    system.compute_diagonal(diagonal.data());
    for (int i = 0; i < size; ++i) {
      diagonal[i] = diagonal[i] > V{} ? diagonal[i] : broadcast<V>(kZeroRowDiagonal);
      scale[i] = simd_sqrt(diagonal[i]);
    }
  }

  void evaluate_function() {
    f = linear;
    system.add_product(u.data(), f.data());
  }

  // Projects mu onto its bounds, sets s to R' mu, and evaluates f.
  void restore_feasibility() {
    for (int i = 0; i < size; ++i) u[i] = simd_clamp(u[i], lower[i], upper[i]);
    for (const int i : auxiliary_indices) u[i] = V{};
    evaluate_function();
    if (auxiliary_indices.empty()) return;
    for (const int i : auxiliary_indices) u[i] = -f[i];
    evaluate_function();
  }

  // The shift of a variable that is not fixed, without its barrier term.
  V get_regularization(int i) const { return kRegularization * diagonal[i]; }

  // Returns true if the stored factors are those of M + diag(shift).
  bool has_factors() const {
    auto differs = V{} != V{};
    for (int i = 0; i < size; ++i) differs = differs || shift[i] != storage_[i];
    return !is_any_lane<V>(differs);
  }

  // Starts an iteration, and factors M + diag(shift) unless those factors are stored.
  void begin_iteration() {
    ++iteration_count;
    if (has_factors()) return;
    context_.check_interrupt();
    storage_[0] = broadcast<V>(kNan);  // The factorization may be interrupted.
    system.factor(shift.data(), storage_ + size);
    std::ranges::copy(shift, storage_);
    ++factorization_count;
  }

  void solve_in_place(Vector& rhs) { system.solve(shift.data(), storage_ + size, rhs.data()); }

  const int size;
  const std::span<const int> auxiliary_indices;
  System system;
  Vector linear, lower, upper;
  // The diagonal of K, and its square root. Both u[i] * scale[i] and f[i] / scale[i] have the units
  // of s, so norms of them do not depend on the units of single variables.
  Vector diagonal, scale;
  Vector u, f, shift;
  int iteration_count = 0;
  Index factorization_count = 0;

 private:
  // This fraction of the diagonal of K keeps the pivots of a singular P above their round-off.
  // Iterative refinement removes its effect.
  static constexpr double kRegularization = 1e-14;
  // It stands for the diagonal entry of a zero row, whose variable then moves to a bound.
  static constexpr double kZeroRowDiagonal = 1e-60;

  ParallelContext& context_;
  V* storage_ = nullptr;
};

}  // namespace bvi
