// Binds the dual simplex method with shared bases, which simplex/bunching.hpp implements.
#include "simplex/bunching.hpp"

#include "bindings/conversions.hpp"
#include "bindings/module.hpp"

namespace bvi::bindings {
namespace {

// Converts the arguments of a `BunchingSolver`. A Benders cut is stored as one basis index for each
// scenario. A parameter `shift` is subtracted from d, and has one row or one for each scenario.
class BunchingBinding {
 public:
  BunchingBinding(const DoubleArray& A, const DoubleArray& cost, const DoubleArray& lower,
                  const DoubleArray& upper, const DoubleArray& is_equality,
                  const DoubleArray& is_varying, const DoubleArray& d,
                  const DoubleArray& probabilities, const DoubleArray& x_scale,
                  const DoubleArray& multiplier_scale, double objective_scale,
                  double max_multiplier, double artificial_bound, int thread_count,
                  py::object check_interrupt)
      : check_interrupt_(std::move(check_interrupt)),
        context_(thread_count, to_poll_function(check_interrupt_)),
        row_count_(is_equality.size()),
        variable_count_(cost.size()),
        scenario_count_(probabilities.size()) {
    check_size(A, row_count_ * variable_count_, "A");
    check_size(lower, variable_count_, "lower");
    check_size(upper, variable_count_, "upper");
    check_size(is_varying, row_count_, "is_varying");
    check_size(d, scenario_count_ * row_count_, "d");
    check_size(x_scale, variable_count_, "x_scale");
    check_size(multiplier_scale, row_count_, "multiplier_scale");
    solver_.emplace(ScenarioLp{.row_count = static_cast<int>(row_count_),
                               .variable_count = static_cast<int>(variable_count_),
                               .scenario_count = scenario_count_,
                               .A = A.data(),
                               .cost = cost.data(),
                               .lower = lower.data(),
                               .upper = upper.data(),
                               .is_equality = is_equality.data(),
                               .is_varying = is_varying.data(),
                               .d = d.data(),
                               .probabilities = probabilities.data(),
                               .x_scale = x_scale.data(),
                               .multiplier_scale = multiplier_scale.data(),
                               .objective_scale = objective_scale,
                               .max_multiplier = max_multiplier,
                               .artificial_bound = artificial_bound},
                    context_);
  }

  // Returns the expected cost, the expected multipliers, and the optimal basis of each scenario.
  std::tuple<double, DoubleArray, IntArray> solve_scenarios(const DoubleArray& shift) {
    set_shift(shift);
    DoubleArray multipliers(row_count_);
    IntArray bases(scenario_count_);
    double* multiplier_data = multipliers.mutable_data();
    int* basis_data = bases.mutable_data();
    double cost = 0;
    {
      const py::gil_scoped_release released_gil;
      cost = solver_->solve(basis_data, multiplier_data);
    }
    return {cost, multipliers, bases};
  }

  // Returns how far each of `cuts` lies below the cut of `bases`.
  DoubleArray compute_cut_gaps(const DoubleArray& shift, const IntArray& bases,
                               const std::vector<IntArray>& cuts) {
    set_shift(shift);
    check_size(bases, scenario_count_, "bases");
    std::vector<double> gaps;
    for (const IntArray& cut : cuts) {
      check_size(cut, scenario_count_, "each of cuts");
      gaps.push_back(solver_->compute_cut_gap(bases.data(), cut.data()));
    }
    return to_array(gaps);
  }

  // Returns the basic solution of each of `scenarios` in the corresponding one of `bases`.
  DoubleArray compute_primal(const DoubleArray& shift, const IntArray& scenarios,
                             const IntArray& bases) {
    set_shift(shift);
    DoubleArray x({Index{scenarios.size()}, variable_count_});
    double* x_data = x.mutable_data();
    for_each_basis(scenarios, bases, [&](Index k, int scenario, int basis) {
      solver_->write_primal(scenario, basis, x_data + k * variable_count_);
    });
    return x;
  }

  // Returns the weighted sum of the multipliers of `cuts`, which cover `scenarios` only.
  DoubleArray compute_multipliers(const IntArray& scenarios, const std::vector<IntArray>& cuts,
                                  const DoubleArray& weights) const {
    check_size(weights, std::ssize(cuts), "weights");
    DoubleArray mu({Index{scenarios.size()}, row_count_});
    double* mu_data = mu.mutable_data();
    std::fill_n(mu_data, mu.size(), 0.0);
    for (std::size_t cut = 0; cut < cuts.size(); ++cut) {
      const double weight = weights.data()[cut];
      for_each_basis(scenarios, cuts[cut], [&](Index k, int scenario, int basis) {
        solver_->add_multipliers(scenario, basis, weight, mu_data + k * row_count_);
      });
    }
    return mu;
  }

 private:
  void set_shift(const DoubleArray& shift) {
    const bool is_per_scenario = shift.size() != row_count_;
    if (is_per_scenario) check_size(shift, scenario_count_ * row_count_, "a per-scenario shift");
    solver_->set_shift(shift.data(), is_per_scenario);
  }

  // Calls visit(k, scenarios[k], bases[k]) for each k, after checking that the basis exists.
  template <class Visitor>
  void for_each_basis(const IntArray& scenarios, const IntArray& bases, Visitor visit) const {
    const Index count = scenarios.size();
    check_size(bases, count, "bases");
    const int *scenario_data = scenarios.data(), *basis_data = bases.data();
    for (Index k = 0; k < count; ++k) {
      if (!solver_->has_basis(scenario_data[k], basis_data[k]))
        throw std::invalid_argument("there is no basis " + std::to_string(basis_data[k]) +
                                    " in scenario " + std::to_string(scenario_data[k]));
      visit(k, scenario_data[k], basis_data[k]);
    }
  }

  py::object check_interrupt_;
  ParallelContext context_;
  Index row_count_, variable_count_, scenario_count_;
  // It is optional so that it can be constructed after the arguments are checked.
  std::optional<BunchingSolver> solver_;
};

}  // namespace

void bind_bunching(py::module_& module) {
  using Array = const DoubleArray&;
  py::class_<BunchingBinding>(module, "BunchingSolver", py::module_local())
      .def(py::init<Array, Array, Array, Array, Array, Array, Array, Array, Array, Array, double,
                    double, double, int, py::object>())
      .def("solve_scenarios", &BunchingBinding::solve_scenarios)
      .def("compute_cut_gaps", &BunchingBinding::compute_cut_gaps)
      .def("compute_primal", &BunchingBinding::compute_primal)
      .def("compute_multipliers", &BunchingBinding::compute_multipliers);
}

}  // namespace bvi::bindings
