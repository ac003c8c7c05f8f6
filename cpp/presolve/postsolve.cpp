#include "presolve/postsolve.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace bvi {
namespace {

// A reduced cost below this fraction of its terms may be only the error of the solution.
constexpr double kNegligibleCostRatio = 1e-8;

struct ReducedCost {
  double value;
  double magnitude;  // The sum of the absolute terms.
};

}  // namespace

void PostsolveStack::restore_primal(double* x) const {
  // Returns the value of variable `col` at which the saved row equals its right-hand side.
  const auto solve_row = [&](const Reduction& reduction) {
    double remainder = reduction.rhs;
    for (std::size_t k = reduction.row_begin; k < reduction.row_end; ++k)
      if (entries[k].col != reduction.col) remainder -= entries[k].value * x[entries[k].col];
    return remainder / reduction.value;
  };
  for (auto reduction = reductions.rbegin(); reduction != reductions.rend(); ++reduction) {
    const int j = reduction->col;
    if (reduction->kind == Kind::kFixedVariable) {
      x[j] = reduction->value;
    } else if (reduction->kind == Kind::kSubstitution) {
      x[j] = solve_row(*reduction);
    } else if (reduction->kind == Kind::kRelaxedRow) {
      const double limit = solve_row(*reduction);
      x[j] = reduction->implies_lower ? std::max(x[j], limit) : std::min(x[j], limit);
    }
  }
}

void PostsolveStack::restore_multipliers(const double* x, const double* Mx, double* mu) const {
  // Returns entry `col` of M x + c + A' mu, with c and A as they were before the reduction. If
  // `exclude_row`, the term of the reduction's row is omitted.
  const auto compute_reduced_cost = [&](const Reduction& reduction, bool exclude_row) {
    const double cost = reduction.cost + Mx[reduction.col];
    ReducedCost sum{cost, std::abs(cost)};
    for (std::size_t k = reduction.column_begin; k < reduction.row_begin; ++k) {
      const EditableMatrix::Entry& entry = entries[k];
      if (exclude_row && entry.row == reduction.row) continue;
      sum.value += entry.value * mu[entry.row];
      sum.magnitude += std::abs(entry.value * mu[entry.row]);
    }
    return sum;
  };
  for (auto reduction = reductions.rbegin(); reduction != reductions.rend(); ++reduction) {
    if (reduction->kind == Kind::kSubstitution) {
      mu[reduction->row] -=
          compute_reduced_cost(*reduction, /*exclude_row=*/true).value / reduction->value;
    } else if (reduction->kind == Kind::kImpliedBound) {
      // If the active bound came from the row, its multiplier is transferred to the row. The error
      // of an interior variable is not, because it may be large for a multiplier of that row.
      const auto [cost, magnitude] = compute_reduced_cost(*reduction, /*exclude_row=*/false);
      const double slack =
          std::abs(x[reduction->col] - (cost > 0 ? reduction->lower : reduction->upper));
      const bool is_error = std::abs(cost) < std::min(slack, kNegligibleCostRatio * magnitude);
      if (!is_error && (cost > 0 ? reduction->implies_lower : reduction->implies_upper))
        mu[reduction->row] -= cost / reduction->value;
    } else if (reduction->kind == Kind::kParallelRow) {
      double& multiplier = mu[reduction->retained_row];
      if (multiplier > 0 ? reduction->implies_upper : reduction->implies_lower)
        mu[reduction->row] = std::exchange(multiplier, 0.0) / reduction->value;
    }
  }
}

}  // namespace bvi
