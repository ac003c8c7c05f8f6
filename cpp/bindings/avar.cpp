// Binds the smoothed average value at risk of risk/avar.hpp.
#include "risk/avar.hpp"

#include "bindings/conversions.hpp"
#include "bindings/module.hpp"

namespace bvi::bindings {
namespace {

// Returns the value, the value at risk, the density and the curvature.
std::tuple<double, double, DoubleArray, DoubleArray> evaluate_avar_array(
    const DoubleArray& costs, const DoubleArray& probabilities, double level, double weight,
    double tau, Smoothing smoothing, double initial_value_at_risk, int thread_count,
    const py::object& reduce_callback) {
  check_size(probabilities, costs.size(), "probabilities");
  const CostDistribution distribution{costs.data(), probabilities.data(), costs.size()};
  DoubleArray density(costs.size()), curvature(costs.size());
  double *density_data = density.mutable_data(), *curvature_data = curvature.mutable_data();
  ParallelContext context(thread_count, to_poll_function());
  const AllReduceFunction all_reduce = to_all_reduce_function(reduce_callback);
  AvarResult result{};
  {
    const py::gil_scoped_release released_gil;
    result = evaluate_avar({level, weight, tau, smoothing}, distribution, initial_value_at_risk,
                           density_data, curvature_data, context, all_reduce);
  }
  return {result.value, result.value_at_risk, density, curvature};
}

// Returns the members of ExactTail.
std::tuple<double, double, double> evaluate_exact_tail_array(const DoubleArray& costs,
                                                             const DoubleArray& probabilities,
                                                             double level, int thread_count,
                                                             const py::object& reduce_callback) {
  check_size(probabilities, costs.size(), "probabilities");
  const CostDistribution distribution{costs.data(), probabilities.data(), costs.size()};
  ParallelContext context(thread_count, to_poll_function());
  const AllReduceFunction all_reduce = to_all_reduce_function(reduce_callback);
  const py::gil_scoped_release released_gil;
  const ExactTail tail = evaluate_exact_tail(level, distribution, context, all_reduce);
  return {tail.value_at_risk, tail.mean, tail.tied_fraction};
}

DoubleArray multiply_avar_jacobian(const DoubleArray& curvature, const DoubleArray& probabilities,
                                   const DoubleArray& direction, int thread_count) {
  const Index scenario_count = curvature.size();
  check_size(probabilities, scenario_count, "probabilities");
  check_size(direction, scenario_count, "direction");
  DoubleArray product(scenario_count);
  double* product_data = product.mutable_data();
  ParallelContext context(thread_count, {});
  {
    const py::gil_scoped_release released_gil;
    multiply_density_jacobian(curvature.data(), probabilities.data(), direction.data(),
                              scenario_count, product_data, context);
  }
  return product;
}

}  // namespace

void bind_avar(py::module_& module) {
  py::enum_<Smoothing>(module, "Smoothing", py::module_local())
      .value("SQRT", Smoothing::kSqrt)
      .value("SOFTPLUS", Smoothing::kSoftplus)
      .value("HUBER", Smoothing::kHuber)
      .value("QUADRATIC", Smoothing::kQuadratic);
  module.def("evaluate_avar", &evaluate_avar_array);
  module.def("evaluate_exact_tail", &evaluate_exact_tail_array);
  module.def("multiply_avar_jacobian", &multiply_avar_jacobian);
}

}  // namespace bvi::bindings
