// Binds the kernels of cpp/benders.
#include <optional>

#include "benders/barrier_master.hpp"
#include "benders/barrier_subproblem.hpp"
#include "bindings/conversions.hpp"
#include "bindings/module.hpp"

namespace bvi::bindings {
namespace {

double compute_centering_step(BarrierSubproblem& subproblem, const DoubleArray& y, double t) {
  check_size(y, subproblem.parameter_count(), "y");
  const py::gil_scoped_release released_gil;
  return subproblem.compute_centering_step(y.data(), t);
}

// Returns the columns, the scenarios' own parameters and the pair count.
std::tuple<DoubleArray, DoubleArray, double> compute_columns(BarrierSubproblem& subproblem,
                                                             const DoubleArray& y, double t,
                                                             bool is_averaged) {
  const Index n = subproblem.parameter_count();
  const Index column_count = is_averaged ? 1 : subproblem.scenario_count();
  check_size(y, n, "y");
  DoubleArray columns({column_count, n, kFirstDerivative + n});
  DoubleArray centers({is_averaged ? 0 : column_count, Index{subproblem.elastic_count()}});
  double *column_data = columns.mutable_data(), *center_data = centers.mutable_data();
  double pair_count = 0;
  {
    const py::gil_scoped_release released_gil;
    pair_count = subproblem.compute_columns(y.data(), t, is_averaged, column_data, center_data);
  }
  return {columns, centers, pair_count};
}

double predict_step(BarrierSubproblem& subproblem, const DoubleArray& y, const DoubleArray& dy,
                    double t) {
  const TableSegment steps = to_segment(dy, subproblem.scenario_count(), "dy");
  check_size(y, subproblem.parameter_count(), "y");
  check_column_count(steps.column_count, y.size(), "dy");
  const py::gil_scoped_release released_gil;
  return subproblem.predict_step(y.data(), steps, t);
}

// The level, the weight, tau and the smoothing.
using AvarTuple = std::tuple<double, double, double, Smoothing>;

// Converts the arguments of a `BarrierMaster`, and keeps alive the Python objects it refers to.
class MasterBinding {
 public:
  MasterBinding(const IntArray& z_indices, const IntArray& owners,
                const std::vector<AvarTuple>& measures, const DoubleArray& probabilities,
                bool has_feedback, const DoubleArray& lower, const DoubleArray& upper,
                const DoubleArray& scale, py::object reduce_callback)
      : reduce_callback_(std::move(reduce_callback)),
        master_(ExpectedOutput(to_structure(z_indices, owners, measures, probabilities,
                                            has_feedback, scale.size()),
                               {to_all_reduce_function(reduce_callback_)}),
                to_vector(lower, scale.size(), "lower"), to_vector(upper, scale.size(), "upper"),
                to_vector(scale, scale.size(), "scale")) {}

  void load_columns(DoubleArray columns, DoubleArray link_offsets) {
    const LinkStructure& structure = master_.expected_output().structure();
    const Index count = std::ssize(structure.probabilities), links = std::ssize(structure.owners);
    const Index n = links + std::ssize(structure.measures);
    check_size(columns, count * n * (kFirstDerivative + n), "columns");
    if (!structure.measures.empty()) check_size(link_offsets, count * links, "link_offsets");
    columns_ = std::move(columns);
    link_offsets_ = std::move(link_offsets);
    master_.expected_output().load_columns(columns_->data(), link_offsets_.data());
  }

  // Returns the step and the densities.
  std::pair<DoubleArray, DoubleArray> solve_step(const DoubleArray& z, const DoubleArray& g,
                                                 const DoubleArray& G, double z_barrier,
                                                 double barrier_ratio, double tail_barrier,
                                                 bool is_warm_start) {
    if (!columns_) throw std::invalid_argument("load_columns() must be called first");
    const Index size = std::ssize(master_.step());
    check_size(z, size, "z");
    check_size(g, size, "g");
    check_size(G, size * size, "G");
    ExpectedOutput& output = master_.expected_output();
    {
      const py::gil_scoped_release released_gil;
      output.set_barrier(barrier_ratio, tail_barrier);
      master_.solve_step({z.data(), g.data(), G.data(), z_barrier}, is_warm_start);
    }
    const DoubleArray densities(
        {std::ssize(output.structure().probabilities), std::ssize(output.structure().measures)},
        output.densities().data());
    return {to_array(master_.step()), densities};
  }

 private:
  static LinkStructure to_structure(const IntArray& z_indices, const IntArray& owners,
                                    const std::vector<AvarTuple>& measures,
                                    const DoubleArray& probabilities, bool has_feedback,
                                    Index z_size) {
    LinkStructure structure{to_indices(z_indices, z_indices.size(), z_size, "z_indices"),
                            to_vector(owners, z_indices.size(), "owners"),
                            {},
                            to_vector(probabilities, probabilities.size(), "probabilities"),
                            has_feedback};
    for (const int owner : structure.owners)
      if (owner != -1) check_index(owner, std::ssize(measures), "owners");
    for (const auto& [level, weight, tau, smoothing] : measures)
      structure.measures.push_back({level, weight, tau, smoothing});
    return structure;
  }

  py::object reduce_callback_;
  BarrierMaster master_;
  std::optional<DoubleArray> columns_;
  DoubleArray link_offsets_;
};

}  // namespace

void bind_benders(py::module_& module) {
  module.attr("FIRST_DERIVATIVE_INDEX") = int{kFirstDerivative};
  py::class_<BarrierSubproblem>(module, "BarrierSubproblem", py::module_local())
      .def(py::init<IpmKernel&, int>(), py::keep_alive<1, 2>())
      .def("compute_centering_step", &compute_centering_step)
      .def("take_pending_step", &BarrierSubproblem::take_pending_step, ReleaseGil())
      .def("compute_columns", &compute_columns)
      .def("predict_step", &predict_step);
  py::class_<MasterBinding>(module, "BarrierMaster", py::module_local())
      .def(py::init<const IntArray&, const IntArray&, const std::vector<AvarTuple>&,
                    const DoubleArray&, bool, const DoubleArray&, const DoubleArray&,
                    const DoubleArray&, py::object>())
      .def("load_columns", &MasterBinding::load_columns)
      .def("solve_step", &MasterBinding::solve_step);
}

}  // namespace bvi::bindings
