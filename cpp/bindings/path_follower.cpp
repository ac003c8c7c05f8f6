// Binds the continuation of ipm/path_follower.hpp.
#include "ipm/path_follower.hpp"

#include "bindings/block_vector.hpp"
#include "bindings/module.hpp"

namespace bvi::bindings {
namespace {

using namespace pybind11::literals;

std::unique_ptr<PathFollower> create_path_follower(BlockArrowSystem& system, const DoubleArray& u,
                                                   const DoubleArray& y, double barrier_parameter,
                                                   const IntArray& is_indicator,
                                                   double regularization) {
  check_point(system.problem(), u, y);
  HomotopyStart start{Homotopy::Vector(y.size() + u.size()), barrier_parameter,
                      to_mask(is_indicator, system.problem().entries.block_size, "is_indicator")};
  std::copy_n(u.data(), u.size(), std::copy_n(y.data(), y.size(), start.x.data()));
  const py::gil_scoped_release released_gil;
  return std::make_unique<PathFollower>(system, start, regularization);
}

// Adapts a method that returns a vector x of the homotopy.
auto return_block_vector(Homotopy::Vector (PathFollower::*method)() const) {
  return [method](const PathFollower& follower) {
    const Homotopy::Vector x = [&] {
      const py::gil_scoped_release released_gil;
      return (follower.*method)();
    }();
    const Index link_count = follower.problem().entries.link_count;
    return create_block_vector(follower.problem(), [&](double* u, double* y) {
      std::copy_n(x.data(), link_count, y);
      std::copy_n(x.data() + link_count, x.size() - link_count, u);
    });
  };
}

}  // namespace

void bind_path_follower(py::module_& module) {
  py::class_<PathIterate>(module, "PathIterate", py::module_local())
      .def_readonly("residual", &PathIterate::residual)
      .def_readonly("theta", &PathIterate::theta)
      .def_readonly("is_near_end", &PathIterate::is_near_end);
  py::class_<PathFollower>(module, "PathFollower", py::module_local())
      .def(py::init(&create_path_follower), "system"_a, "u"_a, "y"_a, "barrier_parameter"_a,
           "is_indicator"_a, "regularization"_a, py::keep_alive<1, 2>())
      .def("compute_next_iterate", &PathFollower::compute_next_iterate, ReleaseGil())
      .def("extrapolate_solution", return_block_vector(&PathFollower::extrapolate_solution))
      .def("get_best_point", return_block_vector(&PathFollower::get_best_point));
}

}  // namespace bvi::bindings
