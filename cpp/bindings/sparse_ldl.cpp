// Binds the factorization of linalg/sparse_ldl.hpp.
#include "linalg/sparse_ldl.hpp"

#include "bindings/conversions.hpp"
#include "bindings/module.hpp"

namespace bvi::bindings {
namespace {

SparseLdl analyze_pattern(int size, const IntArray& rows, const IntArray& cols,
                          const py::object& check_interrupt) {
  check_nonnegative(size, "size");
  const std::vector<int> row_indices = to_indices(rows, rows.size(), size, "rows");
  const std::vector<int> column_indices = to_indices(cols, rows.size(), size, "cols");
  ParallelContext context(1, to_poll_function(check_interrupt));
  const py::gil_scoped_release release;
  return {size, row_indices, column_indices, context};
}

bool are_positive_definite(const SparseLdl& ldl, const DoubleArray& values, int thread_count,
                           const py::object& check_interrupt) {
  check_matrix(values, "values");
  check_column_count(values.shape(1), ldl.entry_count(), "values");
  ParallelContext context(thread_count, to_poll_function(check_interrupt));
  const py::gil_scoped_release release;
  return ldl.are_positive_definite(values.data(), values.shape(0), context);
}

DoubleArray factorize(SparseLdl& ldl, const DoubleArray& values,
                      const py::object& check_interrupt) {
  check_size(values, ldl.entry_count(), "values");
  ParallelContext context(1, to_poll_function(check_interrupt));
  std::vector<double> pivots;
  {
    const py::gil_scoped_release release;
    context.parallel_for(1, [&](Index, int) { pivots = ldl.factorize(values.data(), context); });
  }
  return to_array(pivots);
}

DoubleArray solve(const SparseLdl& ldl, const DoubleArray& rhs) {
  return to_array(ldl.solve(to_vector(rhs, ldl.size(), "rhs")));
}

}  // namespace

void bind_sparse_ldl(py::module_& module) {
  py::class_<SparseLdl>(module, "SparseLdl", py::module_local())
      .def(py::init(&analyze_pattern))
      .def("are_positive_definite", &are_positive_definite)
      .def("factorize", &factorize)
      .def("solve", &solve);
}

}  // namespace bvi::bindings
