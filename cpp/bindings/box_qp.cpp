// Binds the solver of box_qp/box_qp_solver.hpp.
#include "bindings/conversions.hpp"
#include "bindings/module.hpp"
#include "box_qp/box_qp_solver.hpp"

namespace bvi::bindings {
namespace {

// The rows, the columns, the values and the column count of a matrix.
using QpMatrixArrays = std::tuple<IntArray, IntArray, DoubleArray, int>;

// Keeps alive the arrays to which the solver refers.
class BoxQpBinding {
 public:
  BoxQpBinding(Index block_count, const QpMatrixArrays& P, const QpMatrixArrays& R,
               const DoubleArray& lower, const DoubleArray& upper, int thread_count,
               const py::object& check_interrupt)
      : block_count_(block_count),
        size_(std::get<int>(P)),
        arrays_{std::get<DoubleArray>(P), lower, upper} {
    check_nonnegative(block_count, "block_count");
    const BoxQpProblem problem{block_count, to_matrix(P, "P"), to_matrix(R, "R"),
                               to_rows(lower, size_, "lower"), to_rows(upper, size_, "upper")};
    ParallelContext context(thread_count, to_poll_function(check_interrupt));
    const py::gil_scoped_release released_gil;
    solver_ = create_box_qp_solver(problem, context);
  }

  // Returns mu, followed by the members of BoxQpInfo.
  std::tuple<DoubleArray, double, bool, int, Index> solve(const DoubleArray& linear,
                                                          const DoubleArray& start,
                                                          double tolerance, int thread_count,
                                                          const py::object& check_interrupt) {
    const TableSegment linear_rows = to_rows(linear, size_, "linear");
    const TableSegment start_rows = to_rows(start, size_, "start");
    DoubleArray mu({block_count_, size_});
    double* mu_data = mu.mutable_data();
    ParallelContext context(thread_count, to_poll_function(check_interrupt));
    BoxQpInfo info;
    {
      const py::gil_scoped_release released_gil;
      info = solver_->solve(linear_rows, start_rows, tolerance, mu_data, context);
    }
    return {mu, info.residual, info.is_solved, info.iteration_count, info.factorization_count};
  }

 private:
  TableSegment to_rows(const DoubleArray& array, Index column_count, const char* name) const {
    const TableSegment rows = to_segment(array, block_count_, name);
    check_column_count(rows.column_count, column_count, name);
    return rows;
  }

  QpMatrix to_matrix(const QpMatrixArrays& arrays, const char* name) const {
    const auto& [rows, cols, values, column_count] = arrays;
    check_nonnegative(column_count, "column_count");
    return {column_count, to_indices(rows, rows.size(), size_, name),
            to_indices(cols, rows.size(), column_count, name), to_rows(values, rows.size(), name)};
  }

  Index block_count_, size_;
  DoubleArrayList arrays_;
  std::unique_ptr<BoxQpSolver> solver_;
};

}  // namespace

void bind_box_qp(py::module_& module) {
  py::class_<BoxQpBinding>(module, "BoxQpSolver", py::module_local())
      .def(py::init<Index, const QpMatrixArrays&, const QpMatrixArrays&, const DoubleArray&,
                    const DoubleArray&, int, const py::object&>())
      .def("solve", &BoxQpBinding::solve);
}

}  // namespace bvi::bindings
