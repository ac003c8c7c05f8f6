// Binds ipm/block_arrow_system.hpp, together with its symbolic cache and first-order solver.
#include "ipm/block_arrow_system.hpp"

#include "bindings/block_vector.hpp"
#include "bindings/module.hpp"

namespace bvi::bindings {
namespace {

using namespace pybind11::literals;

// The variables, the radius and the center of a `ProjectionSet`.
using ProjectionSetArrays = std::tuple<IntArray, double, DoubleArray>;

std::vector<char> to_optional_mask(const IntArray& array, Index size, const char* name) {
  return to_mask(array, array.size() > 0 ? size : 0, name);
}

// Wraps term(u, y), which returns the value as a pair of arrays. It must outlive the result.
std::function<void(double*, double*)> to_nonlinear_term(const BlockArrowProblem& problem,
                                                        py::handle term) {
  if (term.is_none()) return {};
  const Index scenario_count = problem.scenario_count;
  const Index n = problem.entries.block_size, m = problem.entries.link_count;
  return [=](double* u, double* y) {
    const py::gil_scoped_acquire gil;
    const auto [block_value, link_value] =
        term(DoubleArray({scenario_count, n}, u), DoubleArray(m, y)).cast<BlockVector>();
    check_size(block_value, scenario_count * n, "the block value of nonlinear_term");
    check_size(link_value, m, "the link value of nonlinear_term");
    std::copy_n(block_value.data(), block_value.size(), u);
    std::copy_n(link_value.data(), m, y);
  };
}

// The result refers to the arrays of `lower` and `upper`.
BlockArrowProblem to_problem(int block_size, int link_count, const IntArray& rows,
                             const IntArray& cols, Index first_skew_entry,
                             const DoubleArray& weights, const DoubleArrayList& lower,
                             const DoubleArrayList& upper, const DoubleArray& link_lower,
                             const DoubleArray& link_upper, const IntArray& link_rows,
                             const IntArray& link_cols, const IntArray& is_dual,
                             const IntArray& is_indicator, const IntArray& eliminate_first) {
  check_nonnegative(block_size, "block_size");
  check_nonnegative(link_count, "link_count");
  check_index(first_skew_entry, rows.size() + 1, "first_skew_entry");
  const Index scenario_count = weights.size(), size = Index{block_size} + link_count;
  BlockArrowProblem problem;
  problem.scenario_count = scenario_count;
  problem.entries = {block_size, link_count, to_indices(rows, rows.size(), size, "rows"),
                     to_indices(cols, rows.size(), size, "cols"), first_skew_entry};
  problem.link_pattern = {link_count,
                          to_indices(link_rows, link_rows.size(), link_count, "link_rows"),
                          to_indices(link_cols, link_rows.size(), link_count, "link_cols")};
  problem.weights = to_vector(weights, scenario_count, "weights");
  problem.lower = to_table(lower, scenario_count, block_size, "lower");
  problem.upper = to_table(upper, scenario_count, block_size, "upper");
  if (!std::ranges::equal(problem.lower, problem.upper, {}, &TableSegment::column_count,
                          &TableSegment::column_count))
    throw std::invalid_argument("the segments of lower and upper must have equal column counts");
  problem.link_lower = to_vector(link_lower, link_count, "link_lower");
  problem.link_upper = to_vector(link_upper, link_count, "link_upper");
  problem.is_dual = to_optional_mask(is_dual, size, "is_dual");
  problem.is_indicator = to_optional_mask(is_indicator, size, "is_indicator");
  problem.eliminate_first = to_optional_mask(eliminate_first, size, "eliminate_first");
  return problem;
}

// Converts the arguments of a `BlockArrowSystem`, and keeps alive the Python objects it refers to.
class SystemBinding : public BlockArrowSystem {
 public:
  SystemBinding(int block_size, int link_count, const IntArray& rows, const IntArray& cols,
                Index first_skew_entry, const DoubleArray& weights, DoubleArrayList lower,
                DoubleArrayList upper, const DoubleArray& link_lower, const DoubleArray& link_upper,
                const IntArray& link_rows, const IntArray& link_cols, const IntArray& is_dual,
                const IntArray& is_indicator, const IntArray& eliminate_first, int thread_count,
                py::object check_interrupt, py::object reduce_callback,
                BlockDetection block_detection, std::shared_ptr<SymbolicCache> symbolic_cache)
      : BlockArrowSystem(to_problem(block_size, link_count, rows, cols, first_skew_entry, weights,
                                    lower, upper, link_lower, link_upper, link_rows, link_cols,
                                    is_dual, is_indicator, eliminate_first),
                         block_detection, std::move(symbolic_cache),
                         {to_all_reduce_function(reduce_callback)}, thread_count,
                         to_poll_function(check_interrupt)),
        check_interrupt_(std::move(check_interrupt)),
        reduce_callback_(std::move(reduce_callback)),
        lower_(std::move(lower)),
        upper_(std::move(upper)) {}

  // An array of `values` that was also passed to the previous call must not have been modified.
  void set_coefficients(DoubleArrayList values, DoubleArrayList offsets, const DoubleArray& H,
                        const DoubleArray& g) {
    const Index scenario_count = problem().scenario_count;
    const bool is_reload = is_allocated();
    Coefficients coefficients{
        .values = to_table(values, scenario_count, std::ssize(problem().entries.rows), "values"),
        .offsets = to_table(offsets, scenario_count, variable_count(), "offsets"),
        .H = to_vector(H, std::ssize(problem().link_pattern.rows), "H"),
        .g = to_vector(g, problem().entries.link_count, "g"),
        .are_values_unchanged = is_reload && values.size() == values_.size()};
    for (std::size_t k = 0; is_reload && k < std::min(values.size(), values_.size()); ++k) {
      coefficients.values[k].is_unchanged = values[k].is(values_[k]);
      coefficients.are_values_unchanged &= coefficients.values[k].is_unchanged;
    }
    values_ = std::move(values);
    offsets_ = std::move(offsets);
    const py::gil_scoped_release released_gil;
    BlockArrowSystem::set_coefficients(std::move(coefficients));
  }

  std::pair<DoubleArray, double> compute_scaling() {
    {
      const py::gil_scoped_release released_gil;
      scaling();
    }
    return {to_array(scaling().variable_scale), scaling().objective_scale};
  }

  void set_scaling(const DoubleArray& variable_scale, double objective_scale) {
    BlockArrowSystem::set_scaling(
        {to_vector(variable_scale, variable_count(), "variable_scale"), objective_scale});
  }

  void set_iterate(const DoubleArray& u, const DoubleArray& y) {
    check_point(problem(), u, y);
    kernel().set_iterate(u.data(), y.data());
  }

  DoubleArray compute_schur_complement(const DoubleArray& u, const DoubleArray& y,
                                       double barrier_parameter) {
    check_point(problem(), u, y);
    DoubleArray matrix({y.size(), y.size()});
    double* matrix_data = matrix.mutable_data();
    {
      const py::gil_scoped_release released_gil;
      scenario_kernel().compute_schur_complement(u.data(), y.data(), barrier_parameter,
                                                 matrix_data);
    }
    return matrix;
  }

  SeparateSolveInfo solve_separately(double tolerance, int max_iter, double barrier_parameter,
                                     int active_set_step_count) {
    return scenario_kernel().solve_separately(
        {tolerance, max_iter, barrier_parameter, active_set_step_count});
  }

  void set_diagonal(const DoubleArray& u, const DoubleArray& y) {
    check_point(problem(), u, y);
    kernel().set_diagonal(u.data(), y.data());
  }

  std::tuple<BlockVector, int, double> solve_linear_system(const DoubleArray& rhs_u,
                                                           const DoubleArray& rhs_y,
                                                           double accuracy) {
    check_point(problem(), rhs_u, rhs_y);
    LinearSolveInfo info{};
    const BlockVector solution = create_block_vector(problem(), [&](double* u, double* y) {
      std::copy_n(rhs_u.data(), rhs_u.size(), u);
      std::copy_n(rhs_y.data(), rhs_y.size(), y);
      const py::gil_scoped_release released_gil;
      info = kernel().solve_linear_system(accuracy, u, y);
    });
    return {solution, info.determinant_sign, info.residual};
  }

  DoubleArray get_scenario_steps() const {
    DoubleArray steps(problem().scenario_count);
    kernel().write_scenario_steps(steps.mutable_data());
    return steps;
  }

  void limit_scenario_steps(const DoubleArray& steps) {
    check_size(steps, problem().scenario_count, "steps");
    kernel().limit_scenario_steps(steps.data());
  }

  BlockVector get_point(bool best) const {
    return create_block_vector(problem(),
                               [&](double* u, double* y) { kernel().write_point(best, u, y); });
  }

  BlockVector get_trial_point() const {
    return create_block_vector(problem(),
                               [&](double* u, double* y) { kernel().write_trial_point(u, y); });
  }

  BlockVector get_direction() const {
    return create_block_vector(problem(),
                               [&](double* du, double* dy) { kernel().write_direction(du, dy); });
  }

  std::unique_ptr<FirstOrderSolver> create_first_order_solver(
      bool use_extragradient, const DoubleArray& metric,
      const std::vector<ProjectionSetArrays>& sets, const py::object& nonlinear_term) {
    FirstOrderOptions options{.use_extragradient = use_extragradient,
                              .metric = to_vector(metric, variable_count(), "metric"),
                              .sets = {},
                              .nonlinear_term = to_nonlinear_term(problem(), nonlinear_term)};
    for (const auto& [variables, radius, center] : sets)
      options.sets.push_back(
          {to_indices(variables, variables.size(), problem().entries.block_size, "variables"),
           radius, to_vector(center, center.size() > 0 ? variables.size() : 0, "center")});
    return BlockArrowSystem::create_first_order_solver(std::move(options));
  }

 private:
  // The variables of one scenario, and the links.
  Index variable_count() const {
    return Index{problem().entries.block_size} + problem().entries.link_count;
  }

  py::object check_interrupt_, reduce_callback_;
  DoubleArrayList lower_, upper_, values_, offsets_;
};

// Adapts a method of `IpmKernel` whose arguments need no conversion.
template <class Result, class... Arguments>
auto forward_to_kernel(Result (IpmKernel::*method)(Arguments...)) {
  return [method](SystemBinding& self, Arguments... arguments) {
    return (self.kernel().*method)(arguments...);
  };
}

void bind_symbolic_cache(py::module_& module) {
  py::class_<SymbolicCache, std::shared_ptr<SymbolicCache>>(module, "NativeSymbolicCache",
                                                            py::module_local())
      .def(py::init([](const SymbolicCache* previous) {
        auto cache = std::make_shared<SymbolicCache>();
        if (previous) {
          cache->block_groups.inherit_from(previous->block_groups);
          cache->orderings.inherit_from(previous->orderings);
        }
        return cache;
      }))
      .def("get_hit_counts", [](const SymbolicCache& cache) {
        return std::pair{cache.block_groups.hit_count(), cache.orderings.hit_count()};
      });
}

void bind_factorization_stats(py::module_& module) {
  py::class_<BlockGroupStats>(module, "BlockGroupStats", py::module_local())
      .def_readonly("block_count", &BlockGroupStats::block_count)
      .def_readonly("block_size", &BlockGroupStats::block_size)
      .def_readonly("link_count", &BlockGroupStats::link_count)
      .def_readonly("factor_entry_count", &BlockGroupStats::factor_entry_count)
      .def_readonly("factor_flops", &BlockGroupStats::factor_flops)
      .def_readonly("border_flops", &BlockGroupStats::border_flops);
  py::class_<FactorizationStats>(module, "FactorizationStats", py::module_local())
      .def_readonly("block_groups", &FactorizationStats::block_groups)
      .def_readonly("link_count", &FactorizationStats::link_count)
      .def_readonly("front_count", &FactorizationStats::front_count)
      .def_readonly("front_flops", &FactorizationStats::front_flops)
      .def_readonly("is_symmetric", &FactorizationStats::is_symmetric)
      .def_readonly("pivoted_lane_count", &FactorizationStats::pivoted_lane_count)
      .def_readonly("regularized_pivot_count", &FactorizationStats::regularized_pivot_count);
}

void bind_first_order_solver(py::module_& module) {
  py::class_<FirstOrderSolver>(module, "FirstOrderSolver", py::module_local())
      .def("start_at",
           [](FirstOrderSolver& solver, const DoubleArray& u, const DoubleArray& y) {
             check_point(solver.problem(), u, y);
             const py::gil_scoped_release released_gil;
             solver.start_at(u.data(), y.data());
           })
      .def(
          "run_iterations",
          [](FirstOrderSolver& solver, double tolerance, int max_iter) {
            const auto [residual, iteration_count] = solver.run_iterations(tolerance, max_iter);
            return std::pair{residual, iteration_count};
          },
          ReleaseGil())
      .def("take_fixed_step", &FirstOrderSolver::take_fixed_step, ReleaseGil())
      .def("get_point", [](const FirstOrderSolver& solver) {
        return create_block_vector(solver.problem(),
                                   [&](double* u, double* y) { solver.write_point(u, y); });
      });
}

}  // namespace

void bind_block_arrow_system(py::module_& module) {
  bind_symbolic_cache(module);
  bind_factorization_stats(module);
  bind_first_order_solver(module);
  py::enum_<BlockDetection>(module, "BlockDetection", py::module_local())
      .value("SCENARIOS", BlockDetection::kScenarios)
      .value("AUTO", BlockDetection::kAuto)
      .value("NONE", BlockDetection::kNone);

  py::class_<SystemBinding, BlockArrowSystem>(module, "BlockArrowSystem", py::module_local())
      .def(py::init<int, int, const IntArray&, const IntArray&, Index, const DoubleArray&,
                    DoubleArrayList, DoubleArrayList, const DoubleArray&, const DoubleArray&,
                    const IntArray&, const IntArray&, const IntArray&, const IntArray&,
                    const IntArray&, int, py::object, py::object, BlockDetection,
                    std::shared_ptr<SymbolicCache>>(),
           "block_size"_a, "link_count"_a, "rows"_a, "cols"_a, "first_skew_entry"_a, "weights"_a,
           "lower"_a, "upper"_a, "link_lower"_a, "link_upper"_a, "link_rows"_a, "link_cols"_a,
           "is_dual"_a, "is_indicator"_a, "eliminate_first"_a, "thread_count"_a,
           "check_interrupt"_a, "reduce_callback"_a, "block_detection"_a, "symbolic_cache"_a)
      .def("set_coefficients", &SystemBinding::set_coefficients)
      .def("compute_scaling", &SystemBinding::compute_scaling)
      .def("set_scaling", &SystemBinding::set_scaling)
      .def(
          "analyze", [](SystemBinding& self) { return self.analyze(); }, ReleaseGil())
      .def(
          "allocate", [](SystemBinding& self) { self.allocate(); }, ReleaseGil())
      .def("get_factorization_stats",
           [](SystemBinding& self) { return self.get_factorization_stats(); })
      .def("get_kernel", &SystemBinding::kernel, py::return_value_policy::reference_internal)
      .def("set_regularization", forward_to_kernel(&IpmKernel::set_regularization))
      .def("start_cold", forward_to_kernel(&IpmKernel::start_cold), ReleaseGil())
      .def("set_iterate", &SystemBinding::set_iterate)
      .def("evaluate_iterate", forward_to_kernel(&IpmKernel::evaluate_iterate), ReleaseGil())
      .def("compute_direction", forward_to_kernel(&IpmKernel::compute_direction), ReleaseGil())
      .def("begin_active_set", forward_to_kernel(&IpmKernel::begin_active_set), ReleaseGil())
      .def("step_active_set", forward_to_kernel(&IpmKernel::step_active_set), ReleaseGil())
      .def("solve_separately", &SystemBinding::solve_separately, ReleaseGil())
      .def("compute_schur_complement", &SystemBinding::compute_schur_complement)
      .def("set_diagonal", &SystemBinding::set_diagonal)
      .def("solve_linear_system", &SystemBinding::solve_linear_system)
      .def("get_scenario_steps", &SystemBinding::get_scenario_steps)
      .def("limit_scenario_steps", &SystemBinding::limit_scenario_steps)
      .def("get_point", &SystemBinding::get_point)
      .def("get_trial_point", &SystemBinding::get_trial_point)
      .def("get_direction", &SystemBinding::get_direction)
      // The result refers to the system (argument 1) and to `nonlinear_term` (argument 5).
      .def("create_first_order_solver", &SystemBinding::create_first_order_solver,
           py::keep_alive<0, 1>(), py::keep_alive<0, 5>());
}

}  // namespace bvi::bindings
