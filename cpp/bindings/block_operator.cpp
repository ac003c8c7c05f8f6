// Binds the functions of a `BlockArrowSystem` that evaluate and linearize its operator.
#include "bindings/block_vector.hpp"
#include "bindings/module.hpp"
#include "bindings/term_conversions.hpp"
#include "ipm/nonlinear_step_rules.hpp"

namespace bvi::bindings {
namespace {

// The Jacobians and the offsets of a `Linearization`.
using LinearizationArrays = std::pair<std::vector<JacobianArrays>, DoubleArray>;

void set_terms(BlockArrowSystem& system, const std::vector<TermPointer>& block_terms,
               const std::vector<TermPointer>& link_terms) {
  const BlockArrowProblem& problem = system.problem();
  const Index link_count = problem.entries.link_count;
  system.block_operator().set_terms(
      to_term_list(block_terms, problem.entries.block_size + link_count, problem.scenario_count),
      to_term_list(link_terms, link_count, 1));
}

BlockVector evaluate_operator(BlockArrowSystem& system, const DoubleArray& u,
                              const DoubleArray& y) {
  check_point(system.problem(), u, y);
  return create_block_vector(system.problem(), [&](double* f_u, double* f_y) {
    const py::gil_scoped_release released_gil;
    system.evaluate_operator(u.data(), y.data(), f_u, f_y);
  });
}

// Returns false if the linearization is not finite.
bool linearize(BlockArrowSystem& system, const DoubleArray& u, const DoubleArray& y) {
  check_point(system.problem(), u, y);
  const py::gil_scoped_release released_gil;
  return system.linearize(u.data(), y.data()) != LinearizationStatus::kNonFinite;
}

bool start_at(BlockArrowSystem& system, const DoubleArray& u, const DoubleArray& y,
              double barrier_parameter) {
  check_point(system.problem(), u, y);
  const py::gil_scoped_release released_gil;
  return start_and_linearize(system, u.data(), y.data(), barrier_parameter);
}

// Returns the linearizations of the block terms and of the link terms.
std::pair<LinearizationArrays, LinearizationArrays> get_linearizations(BlockArrowSystem& system) {
  const auto to_arrays = [](const Linearization& linearization, Index scenario_count) {
    return LinearizationArrays{to_jacobian_arrays(linearization.jacobians, scenario_count),
                               to_matrix(linearization.offsets, scenario_count)};
  };
  const BlockOperator& block_operator = system.block_operator();
  return {to_arrays(block_operator.block_linearization(), system.problem().scenario_count),
          to_arrays(block_operator.link_linearization(), 1)};
}

}  // namespace

void bind_block_operator(py::module_& module) {
  py::class_<BlockArrowSystem>(module, "NativeOperator", py::module_local())
      .def("set_terms", &set_terms)
      .def("evaluate_operator", &evaluate_operator)
      .def("linearize", &linearize)
      .def("get_linearizations", &get_linearizations)
      .def("start_at", &start_at);
}

}  // namespace bvi::bindings
