#include "dantzig_wolfe/master_model.hpp"

namespace bvi {
namespace {

using Eigen::VectorXd;

// The relative finite-difference step, about the square root of the round-off error.
constexpr double kDifferenceStep = 1e-7;
// A finite difference covers at most this fraction of the way to a column, to stay in the hull.
constexpr double kMaxDifferenceFraction = 0.5;
// The scales of the weights of one hull differ by at most the square root of this factor. They are
// the entries of its convexity row, so a larger range would cost that row too many digits.
constexpr double kMaxDiagonalRatio = 1e10;
// Each failure of the pivoting multiplies the regularization by this.
constexpr double kRegularizationFactor = 30;
// Scaled entries are at most 1, so this regularization makes any finite matrix positive definite.
constexpr double kMaxRegularization = 1e6;
// After a relative step below this, the quadratic error of a linearization is round-off.
constexpr double kNegligibleStep = 1e-8;
// In that test, an entry of u counts as at least this fraction of the largest scaled entry.
constexpr double kMinEntryFraction = 1e-6;

}  // namespace

MasterModel::MasterModel(const MasterView& view, ColumnPool& pool, std::span<double> u,
                         const double* value)
    : view_(view), pool_(&pool), u_(u) {
  for (int hull = 0; hull < pool.hull_count(); ++hull) {
    if (pool.columns(hull).size() < 2) continue;
    const std::span<const int> entries = pool.entries(hull);
    hull_ranges_.push_back({variable_count(), static_cast<int>(pool.columns(hull).size())});
    for (HullColumn& column : pool.columns(hull)) {
      variables_.push_back({&column.weight, column.weight, 0, kInfinity});
      for (std::size_t k = 0; k < entries.size(); ++k)
        if (const double difference = column.values[k] - u[entries[k]]; difference != 0)
          directions_.items.push_back({entries[k], difference});
      directions_.finish_list();
    }
  }
  weight_count_ = variable_count();
  for (const int entry : view.explicit_entries) {
    variables_.push_back({&u[entry], u[entry], view.lower[entry], view.upper[entry]});
    directions_.items.push_back({entry, 1.0});
    directions_.finish_list();
  }
  gradient_ = project_vector(value);
  matrix_.setZero(variable_count(), variable_count());
  step_.setZero(variable_count());
}

void MasterModel::add_jacobian(MatrixView jacobian, MatrixView transposed_aggregation) {
  const RowPattern& pattern = *jacobian.pattern;
  if (pattern.items.empty()) return;
  const auto basis_rows = build_basis_rows(pattern.size(), transposed_aggregation);
  // One row of the product of `jacobian` and the basis, and the indices of its nonzeros.
  std::vector<double> product(variable_count());
  std::vector<int> nonzero_indices, last_rows(variable_count(), -1);
  for (int row = 0; row < pattern.size(); ++row) {
    if (basis_rows.length(row) == 0) continue;
    nonzero_indices.clear();
    for (const auto [column, value_index] : pattern[row]) {
      for (const auto [index, value] : basis_rows[column]) {
        if (std::exchange(last_rows[index], row) != row) {
          nonzero_indices.push_back(index);
          product[index] = 0;
        }
        product[index] += jacobian.values[value_index] * value;
      }
    }
    for (const auto [variable, value] : basis_rows[row])
      for (const int index : nonzero_indices) matrix_(variable, index) += value * product[index];
  }
}

void MasterModel::add_explicit_diagonal(const std::vector<double>& diagonal) {
  const Index count = std::ssize(diagonal);
  matrix_.diagonal().tail(count) += Eigen::Map<const VectorXd>(diagonal.data(), count);
}

double MasterModel::perturb_point(int variable, int size, double* point) const {
  double length = 0, magnitude = 0;
  for (const auto [index, value] : directions_[variable]) {
    if (index >= size) continue;
    const double scale = view_.variable_scale[index];
    length = std::max(length, std::abs(value) / scale);
    magnitude = std::max(magnitude, std::abs(u_[index]) / scale);
  }
  if (length == 0) return 0;
  const double step =
      variable >= weight_count_
          ? kDifferenceStep * (magnitude + 1) / length
          : std::min(kDifferenceStep * (magnitude / length + 1), kMaxDifferenceFraction);
  for (const auto [index, value] : directions_[variable]) point[index] += step * value;
  return step;
}

void MasterModel::add_derivative(int variable, const double* derivative) {
  matrix_.col(variable) += project_vector(derivative);
}

double MasterModel::compute_step(double regularization, ParallelContext& context) {
  const int count = variable_count();
  if (count == 0 || !matrix_.allFinite() || !gradient_.allFinite()) return regularization;
  const VectorXd scale = compute_variable_scale();
  BoxLcp problem = build_scaled_problem(scale);
  // E maps a hull's own weights to zero, and a step toward a nearby column is mostly along them.
  // Its small curvature would be lost in the errors of K, and in the proximal term, so both are
  // projected off that direction.
  std::vector<VectorXd> null_directions;
  for (const auto [first, size] : hull_ranges_) {
    const VectorXd& v =
        null_directions.emplace_back(problem.lower.segment(first, size).normalized());
    auto rows = problem.A.block(first, 0, size, count);
    auto columns = problem.A.block(0, first, count, size);
    rows -= v * (v.transpose() * rows).eval();
    columns -= (columns * v).eval() * v.transpose();
  }
  const RowMajorMatrix K = problem.A.topLeftCorner(count, count);
  for (; regularization < kMaxRegularization; regularization *= kRegularizationFactor) {
    problem.A.topLeftCorner(count, count) = K;
    problem.A.diagonal().head(count).array() += regularization;
    for (std::size_t hull = 0; hull < hull_ranges_.size(); ++hull) {
      const auto [first, size] = hull_ranges_[hull];
      const VectorXd& v = null_directions[hull];
      problem.A.block(first, first, size, size) -= regularization * v * v.transpose();
    }
    const auto solution = solve_by_principal_pivoting(problem, context);
    if (!solution) continue;
    for (int index = 0; index < count; ++index) {
      const Variable& variable = variables_[index];
      const double y = (*solution)[index];
      step_[index] = y <= problem.lower[index]   ? variable.lower - variable.start
                     : y >= problem.upper[index] ? variable.upper - variable.start
                                                 : scale[index] * y;
    }
    initial_slope_ = step_.dot(gradient_);
    curvature_ = solution->head(count).dot(K * solution->head(count));
    break;
  }
  return regularization;
}

void MasterModel::move_to(double fraction) {
  for (int index = 0; index < variable_count(); ++index) {
    const Variable& variable = variables_[index];
    *variable.value =
        std::clamp(variable.start + fraction * step_[index], variable.lower, variable.upper);
  }
  pool_->combine_columns(u_.data());
}

double MasterModel::sum_slope_terms(const double* value) const {
  double sum = 0;
  for (int variable = 0; variable < variable_count(); ++variable)
    for (const Entry& entry : directions_[variable])
      sum += std::abs(step_[variable] * entry.value * value[entry.index]);
  return sum;
}

bool MasterModel::is_step_negligible() const {
  using View = Eigen::Map<const Eigen::ArrayXd>;
  const Index size = std::ssize(u_);
  Eigen::ArrayXd move = Eigen::ArrayXd::Zero(size);
  for (int variable = 0; variable < variable_count(); ++variable)
    for (const auto [index, value] : directions_[variable]) move[index] += step_[variable] * value;
  const View scale(view_.variable_scale, size);
  const Eigen::ArrayXd magnitudes = View(u_.data(), size).abs() / scale;
  const double min_magnitude = kMinEntryFraction * magnitudes.maxCoeff();
  return (move.abs() / scale <= kNegligibleStep * magnitudes.max(min_magnitude)).all();
}

VectorXd MasterModel::project_vector(const double* vector) const {
  VectorXd projection = VectorXd::Zero(variable_count());
  for (int variable = 0; variable < variable_count(); ++variable)
    for (const auto [index, value] : directions_[variable])
      projection[variable] += value * vector[index];
  return projection;
}

CompressedLists<MasterModel::Entry> MasterModel::build_basis_rows(
    int row_count, MatrixView transposed_aggregation) const {
  const RowPattern* pattern = transposed_aggregation.pattern;
  return CompressedLists<Entry>::from_generator(row_count, [&](auto add) {
    for (int variable = 0; variable < variable_count(); ++variable) {
      for (const auto [index, value] : directions_[variable]) {
        if (pattern == nullptr) {
          add(index, Entry{variable, value});
          continue;
        }
        for (const auto [row, value_index] : (*pattern)[index])
          add(row, Entry{variable, transposed_aggregation.values[value_index] * value});
      }
    }
  });
}

// A weight ranges over [0, 1], so its curvature and its slope have the same units. Their sum is the
// size of its diagonal entry, whatever the units of the problem and the distance of its column.
VectorXd MasterModel::compute_variable_scale() const {
  const int count = variable_count();
  const int weight_count = weight_count_, explicit_count = count - weight_count;
  VectorXd diagonal = matrix_.diagonal().cwiseAbs();
  for (int index = 0; index < explicit_count; ++index) {
    const double scale = view_.variable_scale[view_.explicit_entries[index]];
    diagonal[weight_count + index] += view_.objective_scale / (scale * scale);
  }
  diagonal.head(weight_count) += gradient_.head(weight_count).cwiseAbs() +
                                 matrix_.topRightCorner(weight_count, explicit_count).cwiseAbs2() *
                                     diagonal.tail(explicit_count).cwiseInverse();
  for (const auto [first, size] : hull_ranges_) {
    auto hull_diagonal = diagonal.segment(first, size);
    const double maximum = hull_diagonal.maxCoeff();
    hull_diagonal =
        hull_diagonal.cwiseMax((maximum > 0 ? maximum : view_.objective_scale) / kMaxDiagonalRatio);
  }
  // A skew-symmetric part may exceed the diagonal. One pass of equilibration bounds it by 1.
  const VectorXd scale = diagonal.cwiseSqrt().cwiseInverse();
  const RowMajorMatrix magnitudes = scale.asDiagonal() * matrix_.cwiseAbs() * scale.asDiagonal();
  const VectorXd row_maxima = magnitudes.rowwise().maxCoeff();
  const VectorXd column_maxima = magnitudes.colwise().maxCoeff();
  return scale.cwiseQuotient(row_maxima.cwiseMax(column_maxima).cwiseMax(1.0).cwiseSqrt());
}

BoxLcp MasterModel::build_scaled_problem(const VectorXd& scale) const {
  const int count = variable_count(), size = count + static_cast<int>(hull_ranges_.size());
  BoxLcp problem{RowMajorMatrix::Zero(size, size), VectorXd::Zero(size),
                 VectorXd::Constant(size, -kInfinity), VectorXd::Constant(size, kInfinity)};
  problem.A.topLeftCorner(count, count) = scale.asDiagonal() * matrix_ * scale.asDiagonal();
  problem.q.head(count) = scale.cwiseProduct(gradient_);
  for (int index = 0; index < count; ++index) {
    const Variable& variable = variables_[index];
    problem.lower[index] = (variable.lower - variable.start) / scale[index];
    problem.upper[index] = (variable.upper - variable.start) / scale[index];
  }
  int row = count;
  for (const auto [first, length] : hull_ranges_) {
    const VectorXd coefficients = scale.segment(first, length).normalized();
    problem.A.col(row).segment(first, length) = coefficients;
    problem.A.row(row++).segment(first, length) = -coefficients;
  }
  return problem;
}

}  // namespace bvi
