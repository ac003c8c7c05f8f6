#include "dantzig_wolfe/principal_pivoting.hpp"

#include <numbers>

#include "linalg/updatable_qr.hpp"

namespace bvi {
namespace {

// A path has about one pivot for each variable that changes its state. Far more indicate a cycle.
constexpr int kMaxPivotsPerVariable = 20;

// The solutions of the problem in which q is replaced by q - remaining_length * shift.
class SolutionPath {
 public:
  SolutionPath(const BoxLcp& problem, ParallelContext& context)
      : problem_(problem),
        size_(static_cast<int>(problem.q.size())),
        y_(Eigen::VectorXd::Zero(size_)),
        values_(y_),
        is_free_(size_, false) {
    double max_violation = 0;
    for (int index = 0; index < size_; ++index) {
      const double q = problem.q[index];
      if ((q > 0 ? problem.lower : problem.upper)[index] != 0)
        max_violation = std::max(max_violation, std::abs(q));
    }
    if (max_violation == 0) remaining_length_ = 0;
    for (int index = 0; index < size_; ++index) {
      if (problem.lower[index] < 0 && problem.upper[index] > 0) {
        context.check_interrupt();
        release_variable(index);
      } else {
        // The margins are all different, so that no two variables leave their bounds together.
        const double margin = max_violation * (1 + std::fmod(index * std::numbers::phi, 1.0));
        values_[index] = get_bound_sign(index) * (std::abs(problem.q[index]) + margin);
      }
    }
    shift_ = problem.q - values_;
  }

  bool is_complete() const { return remaining_length_ == 0; }
  const Eigen::VectorXd& point() const { return y_; }

  // Moves to the next breakpoint, and returns the variable that reaches or leaves a bound there.
  // At the end of the path it returns -1.
  int advance() {
    // The derivative of y along the path, with one step of refinement for badly scaled rows.
    Eigen::VectorXd direction = solve_free_rows(shift_);
    direction += solve_free_rows(problem_.A * direction + shift_);
    const Eigen::VectorXd value_rates = problem_.A * direction + shift_;
    double length = remaining_length_;
    int blocking_index = -1;
    for (int index = 0; index < size_; ++index) {
      double max_length = kInfinity;
      if (is_free_[index] && direction[index] != 0)
        max_length = (get_bound(index, direction[index]) - y_[index]) / direction[index];
      else if (!is_free_[index] && get_bound_sign(index) * value_rates[index] < 0)
        max_length = -values_[index] / value_rates[index];
      if (max_length < length) {
        length = std::max(max_length, 0.0);
        blocking_index = index;
      }
    }
    y_ += length * direction;
    values_ += length * value_rates;
    remaining_length_ -= length;
    if (blocking_index < 0) return blocking_index;
    values_[blocking_index] = 0;
    if (is_free_[blocking_index])
      fix_variable(blocking_index, get_bound(blocking_index, direction[blocking_index]));
    else
      release_variable(blocking_index);
    return blocking_index;
  }

 private:
  double get_bound(int index, double direction) const {
    return direction < 0 ? problem_.lower[index] : problem_.upper[index];
  }

  // Returns 1 at the lower bound, -1 at the upper bound, and 0 if they are equal.
  int get_bound_sign(int index) const {
    return (y_[index] == problem_.lower[index]) - (y_[index] == problem_.upper[index]);
  }

  // Returns the change of the free variables that cancels `residual` in their rows.
  Eigen::VectorXd solve_free_rows(const Eigen::VectorXd& residual) const {
    std::vector<double> rhs;
    for (const int index : free_indices_) rhs.push_back(-residual[index]);
    const std::vector<double> solution = factors_.solve(rhs);
    Eigen::VectorXd direction = Eigen::VectorXd::Zero(size_);
    for (std::size_t k = 0; k < solution.size(); ++k) direction[free_indices_[k]] = solution[k];
    return direction;
  }

  void release_variable(int index) {
    std::vector<double> column, row;
    for (const int other : free_indices_) column.push_back(problem_.A(other, index));
    free_indices_.push_back(index);
    for (const int other : free_indices_) row.push_back(problem_.A(index, other));
    factors_.append(column, std::move(row));
    is_free_[index] = true;
  }

  void fix_variable(int index, double bound) {
    const auto position = std::ranges::find(free_indices_, index);
    factors_.remove(static_cast<int>(position - free_indices_.begin()));
    free_indices_.erase(position);
    is_free_[index] = false;
    y_[index] = bound;
  }

  const BoxLcp& problem_;
  int size_;
  double remaining_length_ = 1;
  Eigen::VectorXd y_;
  Eigen::VectorXd values_;  // A y + q - remaining_length * shift.
  Eigen::VectorXd shift_;
  std::vector<char> is_free_;
  std::vector<int> free_indices_;
  UpdatableQr factors_;  // Those of the submatrix of A on `free_indices_`.
};

}  // namespace

std::optional<Eigen::VectorXd> solve_by_principal_pivoting(const BoxLcp& problem,
                                                           ParallelContext& context) {
  SolutionPath path(problem, context);
  int previous_index = -1;
  for (Index pivot_count = 0; !path.is_complete(); ++pivot_count) {
    context.check_interrupt();
    const int index = path.advance();
    const bool has_turned_back = index >= 0 && index == previous_index;
    if (has_turned_back || !path.point().allFinite() ||
        pivot_count > kMaxPivotsPerVariable * problem.q.size())
      return std::nullopt;
    previous_index = index;
  }
  return path.point();
}

}  // namespace bvi
