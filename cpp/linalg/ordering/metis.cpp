#include "linalg/ordering/metis.hpp"

#include <array>
#include <atomic>
#include <cstddef>
#include <mutex>

namespace bvi {
namespace {

// The type of METIS_NodeNDP. Unlike METIS_NodeND, it does not replace the signal handlers.
using MetisFunction = int (*)(int vertex_count, int* offsets, int* neighbors, int* weights,
                              int part_count, int* options, int* permutation,
                              int* inverse_permutation, int* part_sizes);

// These values are those of metis.h, version 5.2.
constexpr int kOptionCount = 40;          // METIS_NOPTIONS
constexpr int kRefinementCountIndex = 7;  // METIS_OPTION_NITER
constexpr int kDefaultOption = -1;
constexpr int kSuccess = 1;  // METIS_OK

// The number of refinement passes over each separator. METIS's default of 10 finds no better ones.
constexpr int kRefinementCount = 3;

// Graphs must have fewer adjacency entries than this, so that 32-bit indices cannot overflow.
constexpr std::size_t kMaxEntryCount = std::size_t{1} << 30;

std::atomic<MetisFunction> metis_function{nullptr};

}  // namespace

void set_metis_function(std::uintptr_t address) {
  metis_function = reinterpret_cast<MetisFunction>(address);
}

std::vector<int> compute_nested_dissection_order(const Graph& graph) {
  const MetisFunction run_metis = metis_function;
  if (!run_metis || graph.items.empty() || graph.items.size() >= kMaxEntryCount) return {};
  std::vector<int> offsets(graph.offsets.begin(), graph.offsets.end()), neighbors = graph.items;
  std::vector<int> order(graph.size()), inverse_permutation(graph.size());
  std::array<int, kOptionCount> options;
  options.fill(kDefaultOption);
  options[kRefinementCountIndex] = kRefinementCount;
  int part_size = 0;
  // METIS seeds and uses the C library's global random generator, so concurrent calls would not be
  // reproducible. The mutex is never destroyed, since another thread may hold it at exit.
  static std::mutex& mutex = *new std::mutex;
  const std::lock_guard lock(mutex);
  const int status =
      run_metis(graph.size(), offsets.data(), neighbors.data(), nullptr, 1, options.data(),
                order.data(), inverse_permutation.data(), &part_size);
  return status == kSuccess ? order : std::vector<int>{};
}

}  // namespace bvi
