// Binds the presolve and postsolve of presolve/presolve.hpp.
#include "presolve/presolve.hpp"

#include "bindings/conversions.hpp"
#include "bindings/module.hpp"

namespace bvi::bindings {
namespace {

using namespace pybind11::literals;

PresolveResult presolve_arrays(const IntArray& rows, const IntArray& cols,
                               const DoubleArray& values, const DoubleArray& c,
                               const DoubleArray& lower, const DoubleArray& upper,
                               const DoubleArray& row_lower, const DoubleArray& row_upper,
                               const IntArray& is_linear_column,
                               const py::object& check_interrupt) {
  const Index column_count = c.size(), row_count = row_lower.size(), entry_count = values.size();
  LinearProblemData problem{.c = to_vector(c, column_count, "c"),
                            .lower = to_vector(lower, column_count, "lower"),
                            .upper = to_vector(upper, column_count, "upper"),
                            .row_lower = to_vector(row_lower, row_count, "row_lower"),
                            .row_upper = to_vector(row_upper, row_count, "row_upper"),
                            .entries = {}};
  const std::vector<int> row_indices = to_indices(rows, entry_count, row_count, "rows");
  const std::vector<int> column_indices = to_indices(cols, entry_count, column_count, "cols");
  problem.entries.reserve(entry_count);
  for (Index k = 0; k < entry_count; ++k)
    problem.entries.push_back({row_indices[k], column_indices[k], values.data()[k]});
  const std::vector<char> linear_mask = to_mask(is_linear_column, column_count, "is_linear_column");
  ParallelContext context(1, to_poll_function(check_interrupt));
  const py::gil_scoped_release released_gil;
  return run_presolve(std::move(problem), linear_mask, context);
}

py::array_t<bool> to_bool_array(const std::vector<char>& mask) {
  py::array_t<bool> array(std::ssize(mask));
  std::ranges::copy(mask, array.mutable_data());
  return array;
}

// Moves the reduced problem out of `result`, which stays alive during the solve.
py::dict take_reduced_problem(PresolveResult& result) {
  const LinearProblemData problem = std::exchange(result.reduced, {});
  const Index entry_count = std::ssize(problem.entries);
  IntArray rows(entry_count), cols(entry_count);
  DoubleArray values(entry_count);
  for (Index k = 0; k < entry_count; ++k) {
    rows.mutable_data()[k] = problem.entries[k].row;
    cols.mutable_data()[k] = problem.entries[k].col;
    values.mutable_data()[k] = problem.entries[k].value;
  }
  return py::dict("rows"_a = rows, "cols"_a = cols, "values"_a = values,
                  "c"_a = to_array(problem.c), "lower"_a = to_array(problem.lower),
                  "upper"_a = to_array(problem.upper), "row_lower"_a = to_array(problem.row_lower),
                  "row_upper"_a = to_array(problem.row_upper),
                  "column_mask"_a = to_bool_array(result.column_mask),
                  "row_mask"_a = to_bool_array(result.row_mask));
}

// Returns a copy of `x` in which the removed columns have their values.
DoubleArray restore_primal(const PresolveResult& result, const DoubleArray& x) {
  check_size(x, std::ssize(result.column_mask), "x");
  DoubleArray restored(x.size(), x.data());
  result.postsolve.restore_primal(restored.mutable_data());
  return restored;
}

// Returns a copy of `mu` in which the removed rows have their multipliers.
DoubleArray restore_multipliers(const PresolveResult& result, const DoubleArray& x,
                                const DoubleArray& Mx, const DoubleArray& mu) {
  check_size(x, std::ssize(result.column_mask), "x");
  check_size(Mx, std::ssize(result.column_mask), "Mx");
  check_size(mu, std::ssize(result.row_mask), "mu");
  DoubleArray restored(mu.size(), mu.data());
  result.postsolve.restore_multipliers(x.data(), Mx.data(), restored.mutable_data());
  return restored;
}

}  // namespace

void bind_presolve(py::module_& module) {
  py::class_<PresolveResult>(module, "PresolveResult", py::module_local())
      .def(py::init(&presolve_arrays))
      .def("take_reduced_problem", &take_reduced_problem)
      .def("restore_primal", &restore_primal)
      .def("restore_multipliers", &restore_multipliers);
}

}  // namespace bvi::bindings
