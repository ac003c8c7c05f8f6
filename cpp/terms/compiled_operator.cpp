#include "terms/compiled_operator.hpp"

#include <stdexcept>
#include <string>

namespace bvi {
namespace {

// The cost of the function is unknown, so tasks are small enough to balance an expensive one.
constexpr Index kScenariosPerChunk = 64;

}  // namespace

void evaluate_compiled_operator(const CompiledOperator& compiled_operator, const TableSegment& x,
                                Index scenario_count, double* values, ParallelContext& context) {
  const ChunkPartition chunks(scenario_count, 1 + scenario_count / kScenariosPerChunk);
  context.parallel_for(chunks.chunk_count, [&](Index chunk, int) {
    const auto [function, user_data, output_count] = compiled_operator;
    for (Index w = chunks.begin(chunk), end = chunks.end(chunk); w < end; ++w) {
      double* row = values + w * output_count;
      std::fill_n(row, output_count, 0.0);
      const int code =
          function(static_cast<int>(w), static_cast<int>(x.column_count), x.row(w), row, user_data);
      if (code != 0)
        throw std::runtime_error("the compiled operator returned " + std::to_string(code) +
                                 " in scenario " + std::to_string(w));
    }
  });
}

}  // namespace bvi
