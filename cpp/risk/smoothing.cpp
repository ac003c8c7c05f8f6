// To avoid cancellation, each smoothing is expressed through a = |t| / tau:
//
//     s(t)   = max(t, 0) + tau * excess(a)
//     s'(t)  = tail(a) if t < 0, and 1 - tail(a) otherwise
//     s''(t) = second_derivative(a) / tau
#include "risk/smoothing.hpp"

#include <Eigen/Core>

#include "expression/expression_graph.hpp"

namespace bvi {
namespace {

// Limits |t| / tau, so that its square does not overflow.
constexpr double kMaxScaledDistance = 1e100;
// Limits the argument of exp(-a), so that the result is a normal double.
constexpr double kMaxExponent = 700;
// Added to eta, to keep psi and S finite at eta = 0.
constexpr double kLowerEtaOffset = 1e-200;
// Added to 1 - eta, to keep them finite at eta = 1. It is below the spacing of doubles near 1.
constexpr double kUpperEtaOffset = 1e-17;

// Arithmetic on these has the same rounding at any address, unlike that on a view.
using Tile = Eigen::Array<double, Eigen::Dynamic, 1, Eigen::ColMajor, kSmoothingTileSize, 1>;
using ArrayView = Eigen::Map<Eigen::ArrayXd>;

}  // namespace

double get_smoothing_shift(Smoothing smoothing) { return smoothing == Smoothing::kHuber ? 0.5 : 0; }

// Without a shift, the error is largest at t = 0. A shift adds an error that persists for large t.
double compute_max_smoothing_error(Smoothing smoothing) {
  double t = 0, first_derivative, second_derivative, excess;
  evaluate_smoothing(smoothing, 1, &t, 1, &first_derivative, &second_derivative, &excess);
  return std::max(excess, get_smoothing_shift(smoothing));
}

void evaluate_smoothing(Smoothing smoothing, double tau, const double* t, Index count,
                        double* first_derivative, double* second_derivative, double* excess) {
  const Tile a =
      (Eigen::Map<const Eigen::ArrayXd>(t, count).abs() * (1 / tau)).min(kMaxScaledDistance);
  ArrayView curvature(second_derivative, count);
  Tile tail;
  if (smoothing == Smoothing::kSqrt) {
    const Tile root = (a.square() + 4).sqrt();
    const Tile inverse = (root * (root + a)).inverse();
    tail = 2 * inverse;
    curvature = 2 * (inverse * (root + a)).cube();
    if (excess) ArrayView(excess, count) = tail * root;
  } else if (smoothing == Smoothing::kSoftplus) {
    const Tile exponential = (-a.min(kMaxExponent)).exp();
    tail = exponential / (1 + exponential);
    curvature = tail * (1 - tail);
    if (excess) ArrayView(excess, count) = Tile(exponential.log1p());
  } else {
    tail = (0.5 - a).max(0.0);
    curvature = tail.ceil();
    if (excess) ArrayView(excess, count) = 0.5 * tail.square();
  }
  for (Index k = 0; k < count; ++k) first_derivative[k] = t[k] < 0 ? tail[k] : 1 - tail[k];
}

std::pair<int, int> build_smoothing_conjugate(Smoothing smoothing, ExpressionGraph& graph,
                                              int eta) {
  const auto constant = [&](double value) { return graph.add_constant(value); };
  const auto add = [&](int a, int b) { return graph.add_operation(Op::add, a, b); };
  const auto subtract = [&](int a, int b) { return graph.add_operation(Op::subtract, a, b); };
  const auto multiply = [&](int a, int b) { return graph.add_operation(Op::multiply, a, b); };
  const auto divide = [&](int a, int b) { return graph.add_operation(Op::divide, a, b); };
  const auto log = [&](int a) { return graph.add_operation(Op::log, a); };

  if (smoothing == Smoothing::kHuber || smoothing == Smoothing::kQuadratic) {
    const int root = constant(0.5 - get_smoothing_shift(smoothing));
    const int half_square = multiply(constant(0.5), graph.add_operation(Op::square, eta));
    return {subtract(eta, root), subtract(half_square, multiply(root, eta))};
  }
  const int p = add(eta, constant(kLowerEtaOffset));
  const int q = add(subtract(ExpressionGraph::kOne, eta), constant(kUpperEtaOffset));
  if (smoothing == Smoothing::kSoftplus) {
    const int lower_entropy = multiply(p, log(p)), upper_entropy = multiply(q, log(q));
    return {log(divide(p, q)), add(lower_entropy, upper_entropy)};
  }
  const int root = graph.add_operation(Op::sqrt, multiply(p, q));
  return {divide(subtract(multiply(constant(2), eta), ExpressionGraph::kOne), root),
          multiply(constant(-2), root)};
}

}  // namespace bvi
