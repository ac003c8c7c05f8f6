// Binds the masters of dantzig_wolfe/master.hpp. A matrix is a ScenarioMatrix.
#include "bindings/conversions.hpp"
#include "bindings/module.hpp"
#include "dantzig_wolfe/master.hpp"

namespace bvi::bindings {
namespace {

struct BatchShape {
  Index problem_count;
  int size;

  DoubleArray to_matrix(const std::vector<double>& values) const {
    return DoubleArray({problem_count, Index{size}}, values.data());
  }

  BatchTable to_batch_table(const DoubleArray& array, Index column_count, const char* name) const {
    check_column_count(to_segment(array, problem_count, name).column_count, column_count, name);
    return {to_vector(array, array.size(), name), column_count};
  }

  BatchMatrix to_batch_matrix(py::handle matrix, int row_count, int column_count) const {
    const IntArray row_array = matrix.attr("rows").cast<IntArray>();
    const Index count = row_array.size();
    const auto rows = to_indices(row_array, count, row_count, "rows");
    const auto cols = to_indices(matrix.attr("cols").cast<IntArray>(), count, column_count, "cols");
    const auto generate = [&](auto add) {
      for (int index = 0; index < count; ++index)
        add(rows[index], PatternEntry{cols[index], index});
    };
    return {RowPattern::from_generator(row_count, generate),
            to_batch_table(matrix.attr("values").cast<DoubleArray>(), count, "values")};
  }
};

BatchShape get_batch_shape(const DantzigWolfeMaster& master) {
  return {master.problem().problem_count, master.problem().size};
}

// `term` is (size, evaluate, evaluate_jacobian or None, the transposed aggregation or None).
MasterNonlinearTerm to_master_term(BatchShape shape, const py::tuple& term) {
  MasterNonlinearTerm result;
  const int size = result.size = term[0].cast<int>();
  check_index(size, shape.size + 1, "the size of the nonlinear term");
  result.evaluate = [shape, size, function = py::object(term[1])](const auto& points) {
    const py::gil_scoped_acquire gil;
    return shape.to_batch_table(function(shape.to_matrix(points)), size, "the nonlinear term");
  };
  int jacobian_size = size;
  if (!term[3].is_none()) {
    jacobian_size = term[3].attr("shape").cast<std::pair<int, int>>().second;
    check_nonnegative(jacobian_size, "the number of aggregates");
    result.transposed_aggregation = shape.to_batch_matrix(term[3], shape.size, jacobian_size);
  }
  if (term[2].is_none()) return result;
  const int row_count = term[3].is_none() ? shape.size : jacobian_size;
  result.evaluate_jacobian = [shape, row_count,
                              function = py::object(term[2])](const auto& points) {
    const py::gil_scoped_acquire gil;
    return shape.to_batch_matrix(function(shape.to_matrix(points)), row_count, row_count);
  };
  return result;
}

// `hull_indices` gives the hull of each entry of u, or a negative number if it has none.
std::unique_ptr<DantzigWolfeMaster> create_master(
    Index problem_count, const IntArray& hull_indices, const IntArray& explicit_entries,
    const py::object& M, const DoubleArray& c, const DoubleArray& lower, const DoubleArray& upper,
    const DoubleArray& variable_scale, double objective_scale,
    const std::optional<py::tuple>& nonlinear) {
  check_nonnegative(problem_count, "problem_count");
  const int size = static_cast<int>(hull_indices.size());
  const BatchShape shape{problem_count, size};
  const int* hulls = hull_indices.data();
  int hull_count = 0;
  for (int entry = 0; entry < size; ++entry) hull_count = std::max(hull_count, hulls[entry] + 1);
  const auto generate = [&](auto add) {
    for (int entry = 0; entry < size; ++entry)
      if (hulls[entry] >= 0) add(hulls[entry], entry);
  };
  return std::make_unique<DantzigWolfeMaster>(MasterProblem{
      .problem_count = problem_count,
      .size = size,
      .hull_entries = CompressedLists<int>::from_generator(hull_count, generate),
      .explicit_entries =
          to_indices(explicit_entries, explicit_entries.size(), size, "explicit_entries"),
      .M = shape.to_batch_matrix(M, size, size),
      .c = shape.to_batch_table(c, size, "c"),
      .lower = shape.to_batch_table(lower, size, "lower"),
      .upper = shape.to_batch_table(upper, size, "upper"),
      .variable_scale = to_vector(variable_scale, size, "variable_scale"),
      .objective_scale = objective_scale,
      .nonlinear = nonlinear ? std::optional(to_master_term(shape, *nonlinear)) : std::nullopt,
  });
}

void set_master_points(DantzigWolfeMaster& master, const DoubleArray& points) {
  master.set_points(to_vector(points, std::ssize(master.points()), "points"));
}

void add_master_columns(DantzigWolfeMaster& master, const DoubleArray& points) {
  check_size(points, std::ssize(master.points()), "points");
  master.add_columns(points.data());
}

void solve_master(DantzigWolfeMaster& master, const DoubleArray& elasticity, double accuracy,
                  int thread_count, const py::object& check_interrupt) {
  const auto diagonal =
      to_vector(elasticity, std::ssize(master.problem().explicit_entries), "elasticity");
  ParallelContext context(thread_count, to_poll_function(check_interrupt));
  const py::gil_scoped_release release;
  master.solve(diagonal, accuracy, context);
}

DoubleArray get_master_points(const DantzigWolfeMaster& master) {
  return get_batch_shape(master).to_matrix(master.points());
}

DoubleArray get_master_values(const DantzigWolfeMaster& master) {
  return get_batch_shape(master).to_matrix(master.values());
}

}  // namespace

void bind_dantzig_wolfe(py::module_& module) {
  py::class_<DantzigWolfeMaster>(module, "DantzigWolfeMaster", py::module_local())
      .def(py::init(&create_master))
      .def("set_points", &set_master_points)
      .def("add_columns", &add_master_columns)
      .def("prune_columns", &DantzigWolfeMaster::prune_columns)
      .def("solve", &solve_master)
      .def("get_points", &get_master_points)
      .def("get_values", &get_master_values)
      .def("get_column_count", &DantzigWolfeMaster::column_count);
}

}  // namespace bvi::bindings
