#include "ipm/krylov_refinement.hpp"

#include <Eigen/Core>

namespace bvi {
namespace {

using Vector = std::vector<double>;
using VectorMap = Eigen::Map<Eigen::VectorXd>;

// Each step stores two vectors, and this many steps cost about as much as new factors.
constexpr int kMaxStepCount = 6;

VectorMap map_vector(Vector& vector) { return {vector.data(), std::ssize(vector)}; }

// A search direction, and its scaled product with the matrix. These products are orthonormal.
struct SearchDirection {
  Vector step, product;
};

}  // namespace

Vector solve_by_conjugate_residuals(const LinkingState& links, Vector rhs, double tolerance) {
  const Eigen::Map<const Eigen::VectorXd> scale(links.barrier_data.scale.data(), links.size);
  const double max_residual = tolerance * links.barrier_data.objective_scale;
  VectorMap residual = map_vector(rhs);
  residual.array() *= scale.array();
  Vector solution(links.size, 0.0);
  std::vector<SearchDirection> directions;
  while (std::ssize(directions) < kMaxStepCount &&
         residual.lpNorm<Eigen::Infinity>() > max_residual) {
    SearchDirection next{Vector(links.size), Vector(links.size, 0.0)};
    VectorMap step = map_vector(next.step), product = map_vector(next.product);
    step = residual.cwiseQuotient(scale);
    links.system.solve_in_place(next.step);
    links.add_newton_product(next.product, next.step);
    product.array() *= scale.array();
    for (SearchDirection& previous : directions) {
      const double component = product.dot(map_vector(previous.product));
      product -= component * map_vector(previous.product);
      step -= component * map_vector(previous.step);
    }
    const double norm = product.norm();
    if (!(norm > 0 && norm < kInfinity)) break;
    product /= norm;
    step /= norm;
    const double length = product.dot(residual);
    map_vector(solution) += length * step;
    residual -= length * product;
    directions.push_back(std::move(next));
  }
  return solution;
}

}  // namespace bvi
