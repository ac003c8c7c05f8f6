// Binds the functions on arrays with one row for each scenario: the sparse products of
// linalg/sparse_products.hpp, the residual of ipm/natural_residual.hpp and the search of
// presolve/price_rays.hpp.
#include "bindings/conversions.hpp"
#include "bindings/module.hpp"
#include "ipm/natural_residual.hpp"
#include "linalg/sparse_products.hpp"
#include "presolve/price_rays.hpp"

namespace bvi::bindings {
namespace {

using IndexArray = ContiguousArray<Index>;

// Returns the data of `indices`, after checking its size and that each entry is less than `limit`.
const Index* get_checked_indices(const IndexArray& indices, Index size, Index limit,
                                 const char* name) {
  check_size(indices, size, name);
  const Index* data = indices.data();
  // This branch-free loop vectorizes. It sets the sign bit if any index is out of range.
  Index range_bits = 0;
  for (Index k = 0; k < size; ++k) range_bits |= data[k] | (limit - 1 - data[k]);
  if (range_bits < 0)
    for (Index k = 0; k < size; ++k) check_index(data[k], limit, name);
  return data;
}

ScenarioMatrixView to_matrix_view(const IndexArray& rows, const IndexArray& cols,
                                  const DoubleArray& values, Index row_count, Index column_count,
                                  Index scenario_count) {
  const TableSegment value_view = to_segment(values, scenario_count, "values");
  return {.rows = get_checked_indices(rows, value_view.column_count, row_count, "rows"),
          .cols = get_checked_indices(cols, value_view.column_count, column_count, "cols"),
          .values = value_view,
          .row_count = row_count,
          .scenario_count = scenario_count};
}

DoubleArray multiply_arrays(const IndexArray& rows, const IndexArray& cols,
                            const DoubleArray& values, const DoubleArray& x, Index row_count,
                            int thread_count) {
  check_matrix(values, "values");
  check_matrix(x, "x");
  const Index scenario_count = values.shape(0) == 1 ? x.shape(0) : values.shape(0);
  const TableSegment x_view = to_segment(x, scenario_count, "x");
  const ScenarioMatrixView matrix =
      to_matrix_view(rows, cols, values, row_count, x_view.column_count, scenario_count);
  DoubleArray product({scenario_count, row_count});
  double* product_data = product.mutable_data();
  {
    const py::gil_scoped_release released_gil;
    ParallelContext context(thread_count, {});
    multiply_scenario_matrices(matrix, x_view, product_data, context);
  }
  return product;
}

bool is_symmetric_array(const IndexArray& rows, const IndexArray& cols, const DoubleArray& values,
                        Index size, double tolerance) {
  check_matrix(values, "values");
  return is_symmetric(to_matrix_view(rows, cols, values, size, size, values.shape(0)), tolerance);
}

std::pair<double, double> compute_array_residual_and_gap(const DoubleArray& x, const DoubleArray& f,
                                                         const DoubleArray& lower,
                                                         const DoubleArray& upper,
                                                         const DoubleArray& weights,
                                                         int thread_count) {
  check_matrix(x, "x");
  const Index scenario_count = x.shape(0);
  const auto to_view = [&](const DoubleArray& array, const char* name) {
    const TableSegment view = to_segment(array, scenario_count, name);
    check_column_count(view.column_count, x.shape(1), name);
    return view;
  };
  const TableSegment x_view = to_view(x, "x"), f_view = to_view(f, "f");
  const TableSegment lower_view = to_view(lower, "lower"), upper_view = to_view(upper, "upper");
  check_size(weights, scenario_count, "weights");
  const double* weight_data = weights.data();
  const py::gil_scoped_release released_gil;
  ParallelContext context(thread_count, {});
  const auto [residual, gap] = compute_residual_and_gap(x_view, f_view, lower_view, upper_view,
                                                        weight_data, scenario_count, context);
  return {residual, gap};
}

// Each of `segments` is (values, conditions, lower, upper), and each of `terms` is (rows, cols,
// values, factor).
PriceRays find_array_price_rays(
    const std::vector<std::array<DoubleArray, 4>>& segments,
    const std::vector<std::tuple<IndexArray, IndexArray, DoubleArray, double>>& terms,
    const IntArray& is_price, const DoubleArray& weights, double zero_tol, int thread_count) {
  const Index scenario_count = weights.size();
  PriceSignProblem problem{{}, {}, {}, to_vector(weights, scenario_count, "weights"), zero_tol};
  if (segments.empty()) throw_invalid_argument("segments", "have a size of at least", 1, 0);
  Index size = 0;
  for (const auto& arrays : segments) {
    std::array<TableSegment, 4> views;
    for (std::size_t k = 0; k < views.size(); ++k) {
      views[k] =
          to_segment(arrays[k], &arrays == &segments.back() ? 1 : scenario_count, "segments");
      check_column_count(views[k].column_count, views[0].column_count, "segments");
    }
    problem.segments.push_back({views[0], views[1], views[2], views[3]});
    size += views[0].column_count;
  }
  problem.is_price = to_mask(is_price, size, "is_price");
  for (const auto& [rows, cols, values, factor] : terms)
    problem.jacobian.push_back(
        {to_matrix_view(rows, cols, values, size, size, scenario_count), factor});
  const py::gil_scoped_release released_gil;
  ParallelContext context(thread_count, {});
  return find_price_rays(problem, context);
}

template <auto member>
auto get_member_array(const PriceRays& rays) {
  return to_array(rays.*member);
}

}  // namespace

void bind_scenario_arrays(py::module_& module) {
  module.def("multiply_scenario_matrices", &multiply_arrays);
  module.def("is_symmetric", &is_symmetric_array);
  module.def("compute_residual_and_gap", &compute_array_residual_and_gap);
  module.def("find_price_rays", &find_array_price_rays);
  py::class_<PriceRays>(module, "PriceRays", py::module_local())
      .def_property_readonly("isolated_indices", &get_member_array<&PriceRays::isolated_indices>)
      .def_property_readonly("isolated_values", &get_member_array<&PriceRays::isolated_values>)
      .def_property_readonly("indices", &get_member_array<&PriceRays::indices>)
      .def_property_readonly("values", &get_member_array<&PriceRays::values>)
      .def_property_readonly("lower", &get_member_array<&PriceRays::lower>)
      .def_property_readonly("upper", &get_member_array<&PriceRays::upper>)
      .def_property_readonly("is_unbounded", &get_member_array<&PriceRays::is_unbounded>)
      .def_property_readonly("rows", &get_member_array<&PriceRays::rows>)
      .def_property_readonly("cols", &get_member_array<&PriceRays::cols>)
      .def_property_readonly("coefficients", &get_member_array<&PriceRays::coefficients>)
      .def_property_readonly("row_lower", &get_member_array<&PriceRays::row_lower>)
      .def_property_readonly("row_upper", &get_member_array<&PriceRays::row_upper>);
}

}  // namespace bvi::bindings
