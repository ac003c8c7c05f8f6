#include "expression/expression_program.hpp"

#include <algorithm>
#include <stdexcept>
#include <string>

#include "parallel/parallel_for.hpp"

namespace bvi {
namespace {

// The scenarios of a batch share the cost of decoding each instruction, which is negligible at this
// size.
constexpr Index kMaxBatchSize = 32;
// The most intermediate values of one batch, so that they stay in the cache.
constexpr Index kMaxBatchValueCount = 65536;
// The operations that one task evaluates, enough to amortize its dispatch.
constexpr Index kOperationsPerChunk = 200'000;

}  // namespace

ExpressionProgram::ExpressionProgram(const ExpressionGraph& graph, const NodeList& outputs,
                                     const std::vector<NodeList>& inputs) {
  const NodeList order = graph.find_reachable(outputs);
  Index symbol_count = 0, load_count = 0;
  for (const int index : order) {
    const ExpressionGraph::Node& node = graph[index];
    instructions_.push_back(
        {node.value, graph.order_index(node.left), graph.order_index(node.right), node.op});
    has_external_calls_ |= node.op == Op::call;
    symbol_count += node.op == Op::symbol;
  }
  for (const int output : outputs) output_instructions_.push_back(graph.order_index(output));
  for (const NodeList& symbols : inputs) {
    input_sizes_.push_back(std::ssize(symbols));
    std::vector<InputLoad>& loads = input_loads_.emplace_back();
    for (int j = 0; j < std::ssize(symbols); ++j)
      if (graph.is_in_order(order, symbols[j])) loads.push_back({graph.order_index(symbols[j]), j});
    load_count += std::ssize(loads);
  }
  if (load_count != symbol_count)
    throw std::invalid_argument("inputs must contain each of the " + std::to_string(symbol_count) +
                                " symbols of outputs exactly once, got " +
                                std::to_string(load_count) + " occurrences");
}

void ExpressionProgram::run_instructions(int batch_size, const ExternalCall& call_external,
                                         double* values) const {
  const auto get_row = [&](std::size_t instruction) { return values + instruction * batch_size; };
  std::vector<double> arguments;
  for (std::size_t k = 0; k < instructions_.size(); ++k) {
    const ExpressionGraph::Node& instruction = instructions_[k];
    evaluate_op(instruction.op, get_row(instruction.left), get_row(instruction.right), get_row(k),
                batch_size);
    if (instruction.op != Op::call) continue;
    for (int lane = 0; lane < batch_size; ++lane) {
      arguments.clear();
      for (int cell = instruction.left; instructions_[cell].op == Op::arguments;
           cell = instructions_[cell].right)
        arguments.push_back(get_row(instructions_[cell].left)[lane]);
      get_row(k)[lane] = call_external(static_cast<int>(instruction.value), arguments);
    }
  }
}

void ExpressionProgram::evaluate(const ScenarioTable& table, Index scenario_count, int thread_count,
                                 const ExternalCall& call_external, double* out) const {
  const Index instruction_count = std::ssize(instructions_);
  const int batch_size = static_cast<int>(std::clamp<Index>(
      std::min(kMaxBatchValueCount / instruction_count, scenario_count), 1, kMaxBatchSize));
  const ChunkPartition chunks((scenario_count + batch_size - 1) / batch_size,
                              1 + scenario_count * instruction_count / kOperationsPerChunk);
  ParallelContext context(has_external_calls_ ? 1 : thread_count, {});
  context.parallel_for(chunks.chunk_count, [&](Index chunk, int) {
    std::vector<double> values(instruction_count * batch_size);
    for (Index k = 0; k < instruction_count; ++k)
      std::fill_n(&values[k * batch_size], batch_size, instructions_[k].value);
    for (Index batch = chunks.begin(chunk), end = chunks.end(chunk); batch < end; ++batch) {
      const Index first_scenario = batch * batch_size;
      const Index lane_count = std::min<Index>(batch_size, scenario_count - first_scenario);
      for (std::size_t s = 0; s < table.size(); ++s)
        for (Index lane = 0; lane < lane_count; ++lane) {
          const double* row = table[s].row(first_scenario + lane);
          for (const InputLoad& load : input_loads_[s])
            values[Index{load.instruction} * batch_size + lane] = row[load.column];
        }
      run_instructions(batch_size, call_external, values.data());
      for (Index lane = 0; lane < lane_count; ++lane)
        for (Index j = 0; j < output_count(); ++j)
          out[(first_scenario + lane) * output_count() + j] =
              values[Index{output_instructions_[j]} * batch_size + lane];
    }
  });
}

}  // namespace bvi
