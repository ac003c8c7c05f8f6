// Binds the expression graph and the programs that evaluate it. Python refers to a node by its
// index, and to an operation by its index in OPERATION_NAMES.
#include <pybind11/functional.h>

#include <numeric>

#include "bindings/conversions.hpp"
#include "bindings/module.hpp"
#include "expression/expression_program.hpp"

namespace bvi::bindings {
namespace {

// The opcode, left operand, right operand and value of each of several nodes.
using NodeArrays = std::tuple<IntArray, IntArray, IntArray, DoubleArray>;

NodeList to_nodes(const ExpressionGraph& graph, const IntArray& array, const char* name) {
  return to_indices(array, array.size(), graph.size(), name);
}

NodeList to_symbols(const ExpressionGraph& graph, const IntArray& array, const char* name) {
  NodeList nodes = to_nodes(graph, array, name);
  for (const int node : nodes)
    if (graph[node].op != Op::symbol)
      throw std::invalid_argument(std::string(name) + " must contain only symbols, got node " +
                                  std::to_string(node));
  return nodes;
}

// Accepts only the arithmetic operations, which precede Op::constant.
Op to_arithmetic_op(int opcode) {
  check_index(opcode, static_cast<int>(Op::constant), "opcode");
  return static_cast<Op>(opcode);
}

// Returns the array whose entry k is get_entry(k).
template <class EntryFunction>
IntArray generate_array(Index size, EntryFunction get_entry) {
  IntArray array(size);
  int* data = array.mutable_data();
  for (Index k = 0; k < size; ++k) data[k] = get_entry(k);
  return array;
}

NodeArrays describe_nodes(const ExpressionGraph& graph, const NodeList& nodes) {
  const Index count = std::ssize(nodes);
  std::vector<double> values;
  for (const int node : nodes) values.push_back(graph[node].value);
  return {generate_array(count, [&](Index k) { return static_cast<int>(graph[nodes[k]].op); }),
          generate_array(count, [&](Index k) { return graph[nodes[k]].left; }),
          generate_array(count, [&](Index k) { return graph[nodes[k]].right; }), to_array(values)};
}

NodeArrays get_graph_state(const ExpressionGraph& graph) {
  NodeList nodes(graph.size());
  std::iota(nodes.begin(), nodes.end(), 0);
  return describe_nodes(graph, nodes);
}

// The inverse of get_graph_state().
ExpressionGraph restore_graph(const NodeArrays& state) {
  const auto& [opcodes, left, right, values] = state;
  constexpr Index kMinNodeCount = 2;  // Every graph starts with the constants 0 and 1.
  if (opcodes.size() < kMinNodeCount)
    throw_invalid_argument("state", "have a node count of at least", kMinNodeCount, opcodes.size());
  std::vector<ExpressionGraph::Node> nodes;
  for (Index k = 0; k < opcodes.size(); ++k) {
    // An operand precedes its node, and a missing operand is 0.
    for (const int operand : {left.at(k), right.at(k)})
      check_index(operand, std::max<Index>(k, 1), "an operand in state");
    check_index(opcodes.at(k), std::ssize(kOperations), "an opcode in state");
    nodes.push_back({values.at(k), left.at(k), right.at(k), static_cast<Op>(opcodes.at(k))});
  }
  return ExpressionGraph(std::move(nodes));
}

IntArray apply_operation(ExpressionGraph& graph, int opcode, const IntArray& left,
                         const IntArray& right) {
  const Op op = to_arithmetic_op(opcode);
  const NodeList left_nodes = to_nodes(graph, left, "left");
  const NodeList right_nodes = to_indices(right, left.size(), graph.size(), "right");
  return generate_array(
      left.size(), [&](Index k) { return graph.add_operation(op, left_nodes[k], right_nodes[k]); });
}

int apply_scalar_operation(ExpressionGraph& graph, int opcode, int left, int right) {
  check_index(left, graph.size(), "left");
  check_index(right, graph.size(), "right");
  return graph.add_operation(to_arithmetic_op(opcode), left, right);
}

IntArray substitute_symbols(ExpressionGraph& graph, const IntArray& outputs,
                            const IntArray& symbols, const IntArray& replacements) {
  check_matrix(replacements, "replacements");
  check_column_count(replacements.shape(1), symbols.size(), "replacements");
  return to_array(
      graph.substitute(to_nodes(graph, outputs, "outputs"), to_nodes(graph, symbols, "symbols"),
                       to_nodes(graph, replacements, "replacements"), replacements.shape(0)));
}

std::tuple<IntArray, IntArray, IntArray> build_jacobian(
    ExpressionGraph& graph, const IntArray& outputs, const IntArray& symbols,
    const ExpressionGraph::DerivativeLookup& get_derivative,
    const ExpressionGraph::ProgressCallback& on_progress) {
  const ExpressionGraph::Jacobian jacobian =
      graph.build_jacobian(to_nodes(graph, outputs, "outputs"),
                           to_symbols(graph, symbols, "symbols"), get_derivative, on_progress);
  return {to_array(jacobian.rows), to_array(jacobian.cols), to_array(jacobian.entries)};
}

void bind_graph(py::module_& module) {
  py::class_<ExpressionGraph>(module, "ExpressionGraph", py::module_local())
      .def(py::init())
      .def("get_state", &get_graph_state)
      .def_static("from_state", &restore_graph)
      .def("create_constants",
           [](ExpressionGraph& graph, const DoubleArray& values) {
             const double* data = values.data();
             return generate_array(values.size(),
                                   [&](Index k) { return graph.add_constant(data[k]); });
           })
      .def("create_symbols",
           [](ExpressionGraph& graph, Index count) {
             return generate_array(count, [&](Index) { return graph.add_symbol(); });
           })
      .def("apply_operation", &apply_operation)
      .def("apply_scalar_operation", &apply_scalar_operation)
      .def("create_call",
           [](ExpressionGraph& graph, int function_index, const IntArray& arguments) {
             return graph.add_call(function_index, to_nodes(graph, arguments, "arguments"));
           })
      .def("sum_by_group",
           [](ExpressionGraph& graph, const IntArray& terms, const IntArray& groups,
              int group_count) {
             return to_array(graph.sum_by_group(
                 to_nodes(graph, terms, "terms"),
                 to_indices(groups, terms.size(), group_count, "groups"), group_count));
           })
      .def("describe_nodes",
           [](const ExpressionGraph& graph, const IntArray& nodes) {
             return describe_nodes(graph, to_nodes(graph, nodes, "nodes"));
           })
      .def("find_symbols",
           [](const ExpressionGraph& graph, const IntArray& outputs) {
             return to_array(graph.find_symbols(to_nodes(graph, outputs, "outputs")));
           })
      .def("find_nonsmooth_nodes",
           [](const ExpressionGraph& graph, const IntArray& outputs) {
             return to_array(graph.find_nonsmooth_nodes(to_nodes(graph, outputs, "outputs")));
           })
      .def("compute_degrees",
           [](const ExpressionGraph& graph, const IntArray& outputs, const IntArray& symbols) {
             const auto degrees = graph.classify_dependence(to_nodes(graph, outputs, "outputs"),
                                                            to_symbols(graph, symbols, "symbols"));
             return to_array(std::vector<int>(degrees.begin(), degrees.end()));
           })
      .def("substitute", &substitute_symbols)
      .def("build_jacobian", &build_jacobian);
}

ExpressionProgram compile_program(const ExpressionGraph& graph, const IntArray& outputs,
                                  const std::vector<IntArray>& inputs) {
  std::vector<NodeList> input_symbols;
  for (const IntArray& input : inputs) input_symbols.push_back(to_symbols(graph, input, "inputs"));
  return ExpressionProgram(graph, to_nodes(graph, outputs, "outputs"), input_symbols);
}

// An input that the program does not use may have any shape.
DoubleArray evaluate_program(const ExpressionProgram& program, const DoubleArrayList& inputs,
                             Index scenario_count, int thread_count,
                             const ExpressionProgram::ExternalCall& call_external) {
  check_nonnegative(scenario_count, "scenario_count");
  const auto& input_sizes = program.input_sizes();
  if (inputs.size() != input_sizes.size())
    throw_invalid_argument("inputs", "have length", std::ssize(input_sizes), std::ssize(inputs));
  ScenarioTable table;
  for (std::size_t k = 0; k < inputs.size(); ++k) {
    if (!program.uses_input(k)) {
      table.push_back({inputs[k].data(), 0, /*is_shared=*/true});
      continue;
    }
    table.push_back(to_segment(inputs[k], scenario_count, "each of inputs"));
    check_column_count(table.back().column_count, input_sizes[k], "each of inputs");
  }
  DoubleArray values({scenario_count, program.output_count()});
  double* value_data = values.mutable_data();
  {
    const py::gil_scoped_release released_gil;
    program.evaluate(table, scenario_count, thread_count, call_external, value_data);
  }
  return values;
}

}  // namespace

void bind_expression(py::module_& module) {
  std::vector<std::string> operation_names;
  for (const OpInfo& operation : kOperations) operation_names.emplace_back(operation.name);
  module.attr("OPERATION_NAMES") = operation_names;
  bind_graph(module);
  py::class_<ExpressionProgram, std::shared_ptr<ExpressionProgram>>(module, "Program",
                                                                    py::module_local())
      .def(py::init(&compile_program))
      .def("reads_input",
           [](const ExpressionProgram& program, std::size_t input_index) {
             return input_index < program.input_sizes().size() && program.uses_input(input_index);
           })
      .def("evaluate", &evaluate_program);
}

}  // namespace bvi::bindings
