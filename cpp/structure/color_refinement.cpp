#include "structure/color_refinement.hpp"

namespace bvi {
namespace {

// The radius of the neighborhood that determines a color. A larger one would also distinguish the
// vertices near an irregularity, such as the first hour of a horizon, from their equivalents.
constexpr int kRefinementPassCount = 2;
// The adjacency entries that one task reads, enough to amortize its dispatch.
constexpr Index kEdgesPerChunk = 100'000;

}  // namespace

std::vector<Hash> refine_colors(const Graph& graph, std::vector<Hash> colors,
                                const std::vector<char>& is_included, ParallelContext& context) {
  std::vector<Hash> contributions(colors.size());
  const ChunkPartition chunks(graph.size(), 1 + std::ssize(graph.items) / kEdgesPerChunk);
  for (int pass = 0; pass < kRefinementPassCount; ++pass) {
    for (int i = 0; i < graph.size(); ++i)
      contributions[i] = is_included[i] ? hash_mix(colors[i]) : 0;
    context.parallel_for(chunks.chunk_count, [&](Index chunk, int) {
      for (Index i = chunks.begin(chunk), end = chunks.end(chunk); i < end; ++i) {
        // A sum does not depend on the order of the neighbors.
        Hash sum = hash_mix(~colors[i]);
        for (const int j : graph[i]) sum += contributions[j];
        colors[i] = sum;
      }
    });
  }
  return colors;
}

}  // namespace bvi
