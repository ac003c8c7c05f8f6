// Compiles expressions of a graph into a list of instructions, and evaluates it in many scenarios.
#pragma once

#include <functional>
#include <vector>

#include "expression/expression_graph.hpp"
#include "util/scenario_table.hpp"

namespace bvi {

// A straight-line program, which is independent of the graph after its construction.
class ExpressionProgram {
 public:
  // Returns the value of the external function with index `function`.
  using ExternalCall = std::function<double(int function, const std::vector<double>& arguments)>;

  // inputs[s] lists the symbols that are the columns of segment s of the table in evaluate().
  // Throws std::invalid_argument unless each symbol in `outputs` is in `inputs` exactly once.
  ExpressionProgram(const ExpressionGraph& graph, const NodeList& outputs,
                    const std::vector<NodeList>& inputs);

  Index output_count() const { return std::ssize(output_instructions_); }
  const std::vector<Index>& input_sizes() const { return input_sizes_; }
  bool uses_input(std::size_t segment) const { return !input_loads_[segment].empty(); }

  // Writes the outputs to `out`, a row-major (scenario_count, output_count()) array. A program with
  // external calls runs on the calling thread only.
  void evaluate(const ScenarioTable& table, Index scenario_count, int thread_count,
                const ExternalCall& call_external, double* out) const;

 private:
  // Copies `column` of an input segment to the value of `instruction`.
  struct InputLoad {
    int instruction, column;
  };

  // `values` is a row-major (instruction count, batch_size) array with the inputs and constants.
  void run_instructions(int batch_size, const ExternalCall& call_external, double* values) const;

  std::vector<ExpressionGraph::Node> instructions_;  // Their operands index earlier instructions.
  std::vector<std::vector<InputLoad>> input_loads_;
  std::vector<Index> input_sizes_;
  std::vector<int> output_instructions_;
  bool has_external_calls_ = false;
};

}  // namespace bvi
