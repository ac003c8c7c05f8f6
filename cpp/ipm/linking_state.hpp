// The iterate of the linking variables, and their part of each Newton step.
#pragma once

#include <numeric>
#include <vector>

#include "ipm/barrier_state.hpp"
#include "ipm/scaling.hpp"
#include "ipm/schur_system.hpp"

namespace bvi {

struct LinkingState {
  using Vector = std::vector<double>;

  LinkingState(const LinkingRows& rows, SchurSystem& schur_system, const LayoutScaling& scaling)
      : size(rows.size()),
        system(schur_system),
        barrier_data(build_link_barrier_data(rows, scaling)),
        barrier(barrier_data),
        y(size),
        best_y(size),
        dy(size),
        bound_dual(barrier_data.bound_count()),
        bound_dual_step(bound_dual.size()),
        diagonal(size) {
    barrier.lower = rows.lower;
    barrier.upper = rows.upper;
    barrier.u = y.data();
    barrier.bound_dual = bound_dual.data();
  }

  int size;
  SchurSystem& system;
  BarrierData barrier_data;
  BarrierState<double> barrier;
  Vector y, best_y, dy, bound_dual, bound_dual_step, diagonal;

  // Sets barrier.f to the linking rows at `point`. It consumes `block_sums`, the blocks' part.
  void evaluate_operator(const Vector& point, Vector& block_sums) {
    system.assemble_operator(block_sums, point);
    barrier.f.swap(block_sums);
  }

  void factor_matrix() { system.factor_matrix(diagonal, barrier_data.diagonal_scale); }

  // Solves the Schur system for barrier.rhs - eliminated_rhs, where `eliminated_rhs` is the part
  // that eliminating the blocks removes.
  void solve_reduced_system(const Vector& eliminated_rhs, Vector& step) const {
    step.resize(size);
    for (int i = 0; i < size; ++i) step[i] = barrier.rhs[i] - eliminated_rhs[i];
    system.solve_in_place(step);
  }

  // Turns the blocks' part of the left-hand side of the linking Newton equations at `step` into all
  // of it.
  void add_newton_product(Vector& lhs, const Vector& step) const {
    system.assemble_product(lhs, step);
    for (int i = 0; i < size; ++i) lhs[i] += diagonal[i] * step[i];
  }
  void assemble_newton_lhs(Vector& lhs) const { add_newton_product(lhs, dy); }

  // Returns the largest scaled difference between `lhs` and barrier.rhs, beyond round-off error.
  double compute_newton_residual(const Vector& lhs) const {
    double residual = 0;
    for (int i = 0; i < size; ++i) {
      const double excess =
          std::abs(barrier.rhs[i] - lhs[i]) - kRowRoundoffTolerance * std::abs(lhs[i]);
      // simd_min() replaces NaN by infinity.
      residual = std::max(residual, simd_min(excess, kInfinity) * barrier_data.scale[i]);
    }
    return residual / barrier_data.objective_scale;
  }

 private:
  static BarrierData build_link_barrier_data(const LinkingRows& rows,
                                             const LayoutScaling& scaling) {
    std::vector<int> identity(rows.size());
    std::iota(identity.begin(), identity.end(), 0);
    const ScenarioTable lower{{rows.lower.data(), rows.size(), /*is_shared=*/true}};
    const ScenarioTable upper{{rows.upper.data(), rows.size(), /*is_shared=*/true}};
    BarrierData data = build_barrier_data(lower, upper, 1, rows.is_indicator, identity,
                                          scaling.link_scales.data(), scaling.objective_scale);
    data.is_dual = rows.is_dual;
    data.barrier_weights = rows.barrier_weights.data();
    data.row_multiples = rows.row_multiples.data();
    return data;
  }
};

}  // namespace bvi
