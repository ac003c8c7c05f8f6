// Binds the interior-point loop of ipm/solver.hpp, its step rules, and the records that it reports;
// and the Newton steps of ipm/centering.hpp.
#include "bindings/conversions.hpp"
#include "bindings/module.hpp"
#include "ipm/centering.hpp"
#include "ipm/density_scaled_step.hpp"
#include "ipm/polish.hpp"
#include "ipm/pseudo_transient_step.hpp"
#include "ipm/solver.hpp"

namespace bvi::bindings {
namespace {

using namespace pybind11::literals;

// Calls a Python function, with copies of the arguments, from code that runs without the GIL.
template <class Result, class... Arguments>
Result call_with_gil(py::handle function, Arguments... arguments) {
  const py::gil_scoped_acquire gil;
  return function(std::move(arguments)...).template cast<Result>();
}

IpmStatus run_with_callback(BlockArrowSystem& system, IpmStepRule& rule,
                            std::optional<double> polish_tolerance, const py::function& is_done) {
  const py::gil_scoped_release released_gil;
  return run_interior_point(system, rule, polish_tolerance, [&](const IterationInfo& info) {
    return call_with_gil<bool>(is_done, info);
  });
}

bool take_cold_active_set_steps(IpmKernel& kernel, double regularization,
                                const py::function& is_done) {
  const py::gil_scoped_release released_gil;
  return take_active_set_steps(kernel, /*step=*/0, regularization, /*is_cold_start=*/true,
                               [&](int trial_index, double residual) {
                                 return call_with_gil<bool>(is_done, trial_index, residual);
                               });
}

void bind_records(py::module_& module) {
  py::class_<IterationInfo>(module, "IterationInfo", py::module_local())
      .def(py::init<double, double, double, double, double, double, bool>(), "residual"_a,
           "infeasibility"_a, "barrier_parameter"_a, "max_variable"_a, "degenerate_pair_count"_a,
           "step"_a = 0.0, "is_trial"_a = false)
      .def_readonly("residual", &IterationInfo::residual)
      .def_readonly("infeasibility", &IterationInfo::infeasibility)
      .def_readonly("barrier_parameter", &IterationInfo::barrier_parameter)
      .def_readonly("max_variable", &IterationInfo::max_variable)
      .def_readonly("degenerate_pair_count", &IterationInfo::degenerate_pair_count)
      .def_readonly("step", &IterationInfo::step)
      .def_readonly("is_trial", &IterationInfo::is_trial)
      .def_property_readonly("merit", &IterationInfo::merit);
  py::class_<DirectionInfo>(module, "DirectionInfo", py::module_local())
      .def_readonly("step", &DirectionInfo::step)
      .def_readonly("is_accurate", &DirectionInfo::is_accurate)
      .def_readonly("pivoted_fraction", &DirectionInfo::pivoted_fraction);
  py::class_<TrialInfo>(module, "TrialInfo", py::module_local())
      .def_readonly("residual", &TrialInfo::residual)
      .def_readonly("changed_fraction", &TrialInfo::changed_fraction)
      .def("__iter__", [](const TrialInfo& info) {
        return py::iter(py::make_tuple(info.residual, info.changed_fraction));
      });
  py::class_<SeparateSolveInfo>(module, "SeparateSolveInfo", py::module_local())
      .def_readonly("residual", &SeparateSolveInfo::residual)
      .def_readonly("iteration_count", &SeparateSolveInfo::iteration_count)
      .def_readonly("factorization_count", &SeparateSolveInfo::factorization_count)
      .def("__iter__", [](const SeparateSolveInfo& info) {
        return py::iter(
            py::make_tuple(info.residual, info.iteration_count, info.factorization_count));
      });
}

PseudoTransientStep create_pseudo_transient_step(double regularization, const IntArray& indices,
                                                 const DoubleArray& kappa,
                                                 const IntArray& has_poles) {
  check_size(kappa, indices.size(), "kappa");
  check_size(has_poles, indices.size(), "has_poles");
  std::vector<PseudoTransientStep::Indicator> indicators;
  for (Index k = 0; k < indices.size(); ++k)
    indicators.push_back({indices.data()[k], kappa.data()[k], has_poles.data()[k] != 0});
  return {regularization, std::move(indicators)};
}

void bind_step_rules(py::module_& module) {
  const auto regularization = "regularization"_a = kDefaultRegularization;
  py::class_<IpmStepRule>(module, "StepRule", py::module_local())
      .def(py::init<double, bool>(), regularization, "use_mean_step"_a = false)
      .def_readonly("predictor_corrector", &IpmStepRule::predictor_corrector)
      .def("prepare_system", &IpmStepRule::prepare_system);
  py::class_<LineSearch, IpmStepRule>(module, "LineSearch", py::module_local())
      .def(py::init<double>(), regularization);
  py::class_<FullNewtonStep, IpmStepRule>(module, "FullNewtonStep", py::module_local())
      .def(py::init<double>());
  py::class_<DensityScaledStep, IpmStepRule>(module, "DensityScaledStep", py::module_local())
      .def(py::init([](double initial_regularization, const IntArray& mask, int threshold_count) {
        return DensityScaledStep(initial_regularization,
                                 to_mask(mask, mask.size(), "line_search_mask"), threshold_count);
      }));
  py::class_<PseudoTransientStep, IpmStepRule>(module, "PseudoTransientStep", py::module_local())
      .def(py::init(&create_pseudo_transient_step));
}

CenteringSolver create_centering_solver(IpmKernel& kernel, Index link_start,
                                        const DoubleArray& anchor,
                                        const DoubleArray& variable_scale, double objective_scale) {
  const Index size = anchor.size();
  check_index(link_start, size + 1, "link_start");
  return {kernel, link_start, to_vector(anchor, size, "anchor"),
          to_vector(variable_scale, size, "variable_scale"), objective_scale};
}

// `load_jacobian` is None if the kernel already has a Jacobian that does not depend on x.
std::optional<Center> find_center(CenteringSolver& solver, const DoubleArray& lower,
                                  const DoubleArray& upper, double barrier_parameter,
                                  const Center* previous, const py::function& evaluate_operator,
                                  const py::object& load_jacobian) {
  const Index size = solver.size();
  const CenteringProblem problem{
      .lower = to_vector(lower, size, "lower"),
      .upper = to_vector(upper, size, "upper"),
      .barrier_parameter = barrier_parameter,
      .evaluate_operator =
          [&](const std::vector<double>& x, std::vector<double>& values) {
            const py::gil_scoped_acquire gil;
            values = to_vector(DoubleArray(evaluate_operator(to_array(x))), size, "values");
          },
      .load_jacobian =
          [&](const std::vector<double>& x) {
            const py::gil_scoped_acquire gil;
            if (!load_jacobian.is_none()) load_jacobian(to_array(x));
          }};
  const py::gil_scoped_release released_gil;
  return solver.find_center(problem, previous);
}

// Returns dual / slack at the bounds of this `sign`, and 0 for a variable that has none.
DoubleArray get_barrier_diagonal(const Center& center, double sign) {
  std::vector<double> diagonal(center.x.size());
  for (const BarrierPair& pair : center.pairs)
    if (pair.sign == sign) diagonal[pair.variable] = pair.dual / pair.slack;
  return to_array(diagonal);
}

void bind_centering(py::module_& module) {
  module.attr("PROXIMAL_RATIO") = kProximalRatio;
  py::class_<Center>(module, "Center", py::module_local())
      .def("get_point", [](const Center& center) { return to_array(center.x); })
      .def("get_diagonal", [](const Center& center) { return to_array(center.diagonal); })
      .def("get_barrier_diagonal", &get_barrier_diagonal);
  py::class_<CenteringSolver>(module, "CenteringSolver", py::module_local())
      .def(py::init(&create_centering_solver), py::keep_alive<1, 2>())
      .def("find_center", &find_center)
      .def_property_readonly("factorization_count", &CenteringSolver::factorization_count);
}

}  // namespace

void bind_interior_point(py::module_& module) {
  module.attr("DEFAULT_REGULARIZATION") = kDefaultRegularization;
  bind_records(module);
  py::enum_<IpmStatus>(module, "IpmStatus", py::module_local())
      .value("CONVERGED", IpmStatus::kConverged)
      .value("STALLED", IpmStatus::kStalled)
      .value("DIVERGED", IpmStatus::kDiverged)
      .value("STEP_FAILED", IpmStatus::kStepFailed);
  py::class_<IpmKernel>(module, "IpmKernel", py::module_local())
      .def("extend_precision", &IpmKernel::extend_precision)
      .def("has_extended_precision", &IpmKernel::has_extended_precision);
  py::class_<PredictorCorrector>(module, "PredictorCorrector", py::module_local())
      .def_readwrite("regularization", &PredictorCorrector::regularization);
  bind_step_rules(module);
  bind_centering(module);
  module.def("run_interior_point", &run_with_callback);
  module.def("take_active_set_steps", &take_cold_active_set_steps);
}

}  // namespace bvi::bindings
