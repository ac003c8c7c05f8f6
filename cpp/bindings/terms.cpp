// Binds the constructors of the nonlinear terms in terms/, and adds a term that calls Python. Also
// binds the smoothings, from which terms are built.
#include <pybind11/functional.h>

#include <limits>

#include "bindings/module.hpp"
#include "bindings/term_conversions.hpp"
#include "expression/expression_program.hpp"
#include "risk/smoothing.hpp"
#include "terms/compiled_operator.hpp"
#include "terms/function_term.hpp"
#include "terms/product_term.hpp"
#include "terms/weighted_term.hpp"

namespace bvi::bindings {
namespace {

using IndexArray = ContiguousArray<Index>;

// The limit on an index of a term, before the size of its problem is known.
constexpr Index kIndexLimit = std::numeric_limits<int>::max();

std::vector<Index> to_index_vector(const IndexArray& array, Index size, Index limit,
                                   const char* name) {
  std::vector<Index> indices = to_vector(array, size, name);
  for (const Index index : indices) check_index(index, limit, name);
  return indices;
}

// Converts the arrays of one term, and checks that those with several rows have equally many.
class ArrayConverter {
 public:
  explicit ArrayConverter(std::optional<Index> count = {}) : scenario_count(count) {}

  TableSegment view_array(const DoubleArray& array, const char* name) {
    check_matrix(array, name);
    if (!scenario_count && array.shape(0) != 1) scenario_count = array.shape(0);
    return to_segment(array, scenario_count.value_or(1), name);
  }

  ScenarioArray copy_array(const DoubleArray& array, const char* name) {
    const TableSegment segment = view_array(array, name);
    return {to_vector(array, array.size(), name), segment.column_count, segment.is_shared};
  }

  TermPointer finish_term(TermPointer term) const {
    term->set_scenario_count(scenario_count);
    return term;
  }

  std::optional<Index> scenario_count;
};

// evaluate(x) returns the values, and evaluate_jacobian(x) returns `JacobianArrays`.
class CallbackTerm final : public NonlinearTerm {
 public:
  CallbackTerm(Index input_count, Index output_count, py::function evaluate,
               py::function evaluate_jacobian)
      : NonlinearTerm(input_count, output_count),
        evaluate_(std::move(evaluate)),
        evaluate_jacobian_(std::move(evaluate_jacobian)) {
    check_nonnegative(input_count, "variable_count");
    check_nonnegative(output_count, "row_count");
  }

  void add_values(const TermArgument& argument, ScenarioArray& values) const override {
    const py::gil_scoped_acquire gil;
    const auto result = evaluate_(copy_variables(argument)).cast<DoubleArray>();
    const TableSegment segment = to_segment(result, argument.scenario_count, "a term's value");
    check_column_count(segment.column_count, row_count(), "a term's value");
    add_columns(argument, segment, 0, values);
  }

  void write_jacobian(const TermArgument& argument, TermJacobian& jacobian) const override {
    const py::gil_scoped_acquire gil;
    const auto [rows, cols, values] =
        evaluate_jacobian_(copy_variables(argument)).cast<JacobianArrays>();
    jacobian.values = ArrayConverter(argument.scenario_count).copy_array(values, "values");
    jacobian.rows = to_index_vector(rows, values.shape(1), row_count(), "rows");
    jacobian.cols = to_index_vector(cols, values.shape(1), variable_count(), "cols");
  }

 private:
  DoubleArray copy_variables(const TermArgument& argument) const {
    DoubleArray x({argument.scenario_count, variable_count()});
    double* out = x.mutable_data();
    for (Index w = 0; w < argument.scenario_count; ++w)
      out = std::copy_n(argument.x.row(w), variable_count(), out);
    return x;
  }

  py::function evaluate_, evaluate_jacobian_;
};

TermPointer create_product_term(const IndexArray& rows, const IndexArray& first_factors,
                                const IndexArray& second_factors,
                                const DoubleArrayList& coefficients) {
  ArrayConverter converter;
  ScenarioTable table;
  Index count = 0;
  for (const DoubleArray& array : coefficients)
    count += table.emplace_back(converter.view_array(array, "coefficients")).column_count;
  return converter.finish_term(std::make_shared<ProductTerm>(
      to_index_vector(rows, count, kIndexLimit, "rows"),
      to_index_vector(first_factors, count, kIndexLimit, "first_factors"),
      to_index_vector(second_factors, count, kIndexLimit, "second_factors"), table,
      converter.scenario_count.value_or(1)));
}

TermPointer create_weighted_term(const TermPointer& inner, const DoubleArray& constants,
                                 const DoubleArray& coefficients, const IndexArray& variables,
                                 const IndexArray& target_rows) {
  ArrayConverter converter(inner->scenario_count());
  RowWeights weights;
  weights.constants = converter.copy_array(constants, "constants");
  const Index count = weights.constants.column_count;
  check_index(inner->row_count(), count + 1, "the row count of inner");
  weights.coefficients = to_vector(coefficients, count, "coefficients");
  weights.variables = to_index_vector(variables, count, kIndexLimit, "variables");
  weights.target_rows = to_vector(target_rows, count, "target_rows");
  return converter.finish_term(std::make_shared<WeightedTerm>(inner, std::move(weights)));
}

// Returns the fields of a `FunctionTerm` other than its functions.
FunctionTermData to_function_data(ArrayConverter& converter, Index output_count, Index entry_count,
                                  const IndexArray& rows, const IndexArray& cols,
                                  const DoubleArray& lower, const DoubleArray& upper,
                                  Index first_index) {
  check_index(first_index, kIndexLimit, "first_index");
  FunctionTermData data;
  data.lower = converter.copy_array(lower, "lower");
  data.upper = converter.copy_array(upper, "upper");
  check_column_count(data.upper.column_count, data.lower.column_count, "upper");
  data.output_count = output_count;
  data.rows = to_index_vector(rows, entry_count, output_count, "rows");
  data.cols = to_index_vector(cols, entry_count, data.lower.column_count, "cols");
  data.first_index = first_index;
  return data;
}

// The inputs of `program` are the variables, followed by the arrays of `data`.
ScenarioFunction to_scenario_function(std::shared_ptr<const ExpressionProgram> program,
                                      Index variable_count,
                                      std::shared_ptr<const std::vector<ScenarioArray>> data,
                                      ExpressionProgram::ExternalCall call_external) {
  const std::vector<Index>& sizes = program->input_sizes();
  if (sizes.size() != data->size() + 1)
    throw_invalid_argument("data", "have length", std::ssize(sizes) - 1, std::ssize(*data));
  check_column_count(variable_count, sizes[0], "lower");
  for (std::size_t k = 1; k < sizes.size(); ++k)
    if (program->uses_input(k)) check_column_count((*data)[k - 1].column_count, sizes[k], "data");
  return [=](const TermArgument& argument, double* outputs) {
    ScenarioTable table{argument.x};
    for (const ScenarioArray& array : *data) table.push_back(array.view());
    program->evaluate(table, argument.scenario_count, argument.context.thread_count(),
                      call_external, outputs);
  };
}

TermPointer create_program_term(const std::shared_ptr<ExpressionProgram>& values,
                                const std::shared_ptr<ExpressionProgram>& jacobian,
                                const IndexArray& rows, const IndexArray& cols,
                                const DoubleArray& lower, const DoubleArray& upper,
                                const DoubleArrayList& data,
                                const ExpressionProgram::ExternalCall& call_external,
                                Index first_index) {
  ArrayConverter converter;
  FunctionTermData term =
      to_function_data(converter, values->output_count(), jacobian->output_count(), rows, cols,
                       lower, upper, first_index);
  // An array that neither program uses may have any shape.
  const auto arrays = std::make_shared<std::vector<ScenarioArray>>(data.size());
  for (std::size_t k = 0; k < data.size(); ++k)
    for (const auto& program : {values, jacobian})
      if (k + 1 < program->input_sizes().size() && program->uses_input(k + 1))
        (*arrays)[k] = converter.copy_array(data[k], "data");
  const Index size = term.lower.column_count;
  term.evaluate = to_scenario_function(values, size, arrays, call_external);
  term.evaluate_jacobian = to_scenario_function(jacobian, size, arrays, call_external);
  return converter.finish_term(std::make_shared<FunctionTerm>(std::move(term)));
}

// `capsule` is that of a scipy.LowLevelCallable, whose context is the user data.
ScenarioFunction to_scenario_function(const py::capsule& capsule, Index output_count) {
  check_nonnegative(output_count, "output_count");
  const CompiledOperator compiled_operator{reinterpret_cast<bvi_function>(capsule.get_pointer()),
                                           PyCapsule_GetContext(capsule.ptr()), output_count};
  return [compiled_operator](const TermArgument& argument, double* outputs) {
    evaluate_compiled_operator(compiled_operator, argument.x, argument.scenario_count, outputs,
                               argument.context);
  };
}

// The caller must keep the functions of the capsules, and their user data, alive.
TermPointer create_compiled_term(const py::capsule& values, const py::capsule& jacobian,
                                 const IndexArray& rows, const IndexArray& cols,
                                 const DoubleArray& lower, const DoubleArray& upper) {
  check_matrix(lower, "lower");
  ArrayConverter converter;
  FunctionTermData term =
      to_function_data(converter, lower.shape(1), rows.size(), rows, cols, lower, upper, 0);
  term.evaluate = to_scenario_function(values, term.output_count);
  term.evaluate_jacobian = to_scenario_function(jacobian, rows.size());
  return converter.finish_term(std::make_shared<FunctionTerm>(std::move(term)));
}

// Calls compute(argument) without the GIL, at the rows of `x`.
template <class Function>
void run_at_point(const DoubleArray& x, int thread_count, Function compute) {
  ParallelContext context(thread_count, to_poll_function());
  const TermArgument argument{to_segment(x, x.shape(0), "x"), x.shape(0), context};
  const py::gil_scoped_release released_gil;
  compute(argument);
}

DoubleArray evaluate_capsule(const py::capsule& capsule, const DoubleArray& x, Index output_count,
                             int thread_count) {
  check_matrix(x, "x");
  const ScenarioFunction function = to_scenario_function(capsule, output_count);
  DoubleArray values({x.shape(0), output_count});
  run_at_point(x, thread_count, [&, outputs = values.mutable_data()](const TermArgument& argument) {
    function(argument, outputs);
  });
  return values;
}

DoubleArray evaluate_terms(const std::vector<TermPointer>& terms, const DoubleArray& x,
                           int thread_count) {
  check_matrix(x, "x");
  const TermList term_list = to_term_list(terms, x.shape(1), x.shape(0));
  ScenarioArray values;
  values.assign_zeros(x.shape(0), x.shape(1));
  run_at_point(x, thread_count, [&](const TermArgument& argument) {
    for (const auto& term : term_list) term->add_values(argument, values);
  });
  return to_matrix(values, x.shape(0));
}

std::vector<JacobianArrays> evaluate_term_jacobians(const std::vector<TermPointer>& terms,
                                                    const DoubleArray& x, int thread_count) {
  check_matrix(x, "x");
  const TermList term_list = to_term_list(terms, x.shape(1), x.shape(0));
  std::vector<TermJacobian> jacobians(terms.size());
  run_at_point(x, thread_count, [&](const TermArgument& argument) {
    for (std::size_t t = 0; t < terms.size(); ++t)
      term_list[t]->write_jacobian(argument, jacobians[t]);
  });
  return to_jacobian_arrays(jacobians, x.shape(0));
}

std::pair<IntArray, IntArray> build_conjugate_nodes(Smoothing smoothing, ExpressionGraph& graph,
                                                    const IntArray& eta) {
  NodeList psi, conjugate;
  for (const int node : to_indices(eta, eta.size(), graph.size(), "eta"))
    std::tie(psi.emplace_back(), conjugate.emplace_back()) =
        build_smoothing_conjugate(smoothing, graph, node);
  return {to_array(psi), to_array(conjugate)};
}

}  // namespace

void bind_terms(py::module_& module) {
  py::class_<NonlinearTerm, TermPointer>(module, "NativeTerm", py::module_local());
  module.def("create_callback_term", [](Index row_count, Index variable_count,
                                        py::function evaluate, py::function evaluate_jacobian) {
    return TermPointer(std::make_shared<CallbackTerm>(
        variable_count, row_count, std::move(evaluate), std::move(evaluate_jacobian)));
  });
  module.def("create_product_term", &create_product_term);
  module.def("create_weighted_term", &create_weighted_term);
  module.def("create_program_term", &create_program_term);
  module.def("create_compiled_term", &create_compiled_term);
  module.def("evaluate_compiled_operator", &evaluate_capsule);
  module.def("build_smoothing_conjugate", &build_conjugate_nodes);
  module.def("compute_max_smoothing_error", &compute_max_smoothing_error);
  module.def("evaluate_terms", &evaluate_terms);
  module.def("evaluate_term_jacobians", &evaluate_term_jacobians);
}

}  // namespace bvi::bindings
