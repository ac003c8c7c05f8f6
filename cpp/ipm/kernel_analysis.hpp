// The symbolic analysis that precedes the allocation of an interior-point kernel.
#pragma once

#include <vector>

#include "ipm/schur_system.hpp"

namespace bvi {

// The elimination orders of the blocks and of the links, which depend only on the pattern.
struct KernelAnalysis {
  // `problem_layout`, `process_group` and `context` must outlive this object.
  KernelAnalysis(const Layout& problem_layout, const ProcessGroup& process_group,
                 SymbolicCache& cache, ParallelContext& context);

  // Returns an upper estimate of the memory that an `IpmKernel` allocates.
  double estimate_bytes(int thread_count) const;

  const Layout& layout;
  std::vector<BlockPattern> block_patterns;  // One for each block group.
  SchurSystem schur_system;
};

}  // namespace bvi
