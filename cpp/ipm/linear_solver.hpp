// Solves (J + diag(diagonal)) x = rhs, where J is the Jacobian of the loaded problem, for a caller
// that stores its own iterate. One factorization serves any number of right-hand sides.
//
// It overwrites the interior-point iterate: the blocks' diagonal uses the storage of du, their
// right-hand side that of f, and their solution that of the alternate point.
#pragma once

#include <vector>

#include "ipm/iterate.hpp"
#include "ipm/kernel.hpp"

namespace bvi {

class LinearSolver {
 public:
  using V = SimdDouble;
  using Vector = std::vector<double>;

  explicit LinearSolver(Iterate& iterate) : iterate_(iterate), links_(iterate.links) {}

  // Sets the diagonal. The next solve factors the matrix.
  void set_diagonal(const double* diagonal_u, const double* diagonal_y) {
    gather_rows(diagonal_u, diagonal_y, BlockGroupState::kDirection, links_.diagonal);
    is_factored_ = false;
  }

  // See IpmKernel::solve_linear_system().
  LinearSolveInfo solve_system(double accuracy, double* u, double* y) {
    gather_rows(u, y, BlockGroupState::kOperatorValue, links_.barrier.rhs);
    Vector lhs = eliminate_blocks(accuracy), correction;
    links_.dy.assign(links_.size, 0.0);
    double residual = kInfinity;
    // The first round solves the system, and any others are iterative refinement.
    for (int round = 0; round <= kMaxRefinementCount; ++round) {
      links_.solve_reduced_system(lhs, correction);
      for (int i = 0; i < links_.size; ++i) links_.dy[i] += correction[i];
      const double previous_residual = std::exchange(
          residual, substitute_links(correction, accuracy, /*is_refinement=*/round > 0, lhs));
      if (residual <= accuracy || residual > kProgressRatio * previous_residual) break;
    }
    iterate_.write_vector(BlockGroupState::get_other_point(iterate_.current_point), links_.dy, u,
                          y);
    return {determinant_sign_, residual};
  }

 private:
  // Each step of iterative refinement costs a pass, and more than this many seldom gain accuracy.
  static constexpr int kMaxRefinementCount = 4;
  // Refinement continues only while it reduces the residual below this fraction.
  static constexpr double kProgressRatio = 0.5;

  // Distributes a vector that has an entry for each row of the problem.
  void gather_rows(const double* u, const double* y, BlockGroupState::Array array,
                   Vector& link_values) const {
    for (const auto& group : iterate_.groups) group->gather_array(array, u);
    link_values.resize(links_.size);
    iterate_.layout.gather_links(u, y, link_values.data());
    for (int i = 0; i < links_.size; ++i) link_values[i] /= iterate_.layout.links.row_multiples[i];
  }

  static void load_block_system(BatchWorkspace<V>& batch, bool is_factored) {
    std::copy_n(batch.du, batch.pattern.block_size, batch.system.diagonal.begin());
    std::copy_n(batch.stored_f, batch.pattern.block_size, batch.barrier.rhs.begin());
    if (is_factored && batch.stores_factors) {
      batch.system.attach_factors(batch.factors);
    } else {
      batch.factor_blocks();
    }
  }

  // Returns the blocks' part of the linking rows for a zero step of the links. Factors the matrix
  // if its diagonal is new.
  Vector eliminate_blocks(double accuracy) {
    const PassOptions options{
        .sum_count = 1,
        .link_vector_count = 1,
        .kind = is_factored_ ? PassOptions::kReuseFactors : PassOptions::kFormSchur};
    ReductionResult total =
        iterate_.run_pass(options, [&](BatchWorkspace<V>& batch, ReductionResult& result) {
          load_block_system(batch, is_factored_);
          if (!is_factored_) batch.cache->needs_refinement = true;
          batch.solve_with_optional_refinement(batch.scratch.data(), broadcast<V>(accuracy));
          if (batch.pattern.link_count > 0) batch.add_link_product(batch.scratch.data(), 0);
          if (is_factored_) return;
          batch.cache->has_active_set_factors = false;
          batch.cache->needs_refinement = batch.system.needs_refinement;
          result.sums[0] +=
              horizontal_sum<V>(batch.lane_mask * batch.system.count_negative_pivots());
          if (batch.pattern.link_count > 0)
            batch.system.add_schur_complement(batch.weight, batch.schur_complement.data());
        });
    links_.system.reduce_rows(total.link_vectors[0]);
    if (!std::exchange(is_factored_, true)) {
      links_.factor_matrix();
      total.sums[0] += static_cast<double>(links_.system.count_local_negative_pivots());
      iterate_.reduce_over_processes(total);
      determinant_sign_ = links_.system.compute_root_determinant_sign() *
                          (static_cast<Index>(total.sums[0]) % 2 == 0 ? 1 : -1);
    }
    return std::move(total.link_vectors[0]);
  }

  // Updates the blocks' solution for `link_change`. Sets `lhs` to the left-hand side of the linking
  // equations, and returns their largest scaled residual.
  double substitute_links(const Vector& link_change, double accuracy, bool is_refinement,
                          Vector& lhs) {
    const PassOptions options{.max_count = 1,
                              .link_vector_count = 1,
                              .y = links_.dy.data(),
                              .dy = link_change.data(),
                              .kind = PassOptions::kReuseFactors};
    ReductionResult total =
        iterate_.run_pass(options, [&](BatchWorkspace<V>& batch, ReductionResult&) {
          load_block_system(batch, /*is_factored=*/true);
          if (is_refinement) std::ranges::fill(batch.barrier.rhs, V{});
          batch.subtract_link_step();
          batch.solve_with_optional_refinement(batch.scratch.data(), broadcast<V>(accuracy));
          V* solution = batch.alternate_u;
          for (int i = 0; i < batch.pattern.block_size; ++i)
            solution[i] = is_refinement ? solution[i] + batch.scratch[i] : batch.scratch[i];
          batch.add_link_product(solution, 0, batch.y.data());
        });
    lhs = std::move(total.link_vectors[0]);
    links_.assemble_newton_lhs(lhs);
    total.update_max(0, links_.compute_newton_residual(lhs));
    iterate_.reduce_over_processes(total);
    return total.maxima[0];
  }

  Iterate& iterate_;
  LinkingState& links_;
  bool is_factored_ = false;
  int determinant_sign_ = 1;
};

}  // namespace bvi
