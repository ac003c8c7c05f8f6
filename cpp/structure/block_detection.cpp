// Color refinement divides the vertices into classes. The classes are added to the blocks in order
// of increasing degree, and a class is skipped if it would connect blocks into a large component.
// Adding only complete classes keeps the blocks isomorphic.
#include "structure/block_detection.hpp"

#include <limits>
#include <span>
#include <unordered_map>
#include <utility>

#include "structure/block_matching.hpp"
#include "structure/color_refinement.hpp"

namespace bvi {
namespace {

// A batch of blocks of at most this size fits in the L2 cache.
constexpr Index kMaxCachedBlockSize = 600;
// The size limit of the second attempt, which is made if the first covers too few vertices.
constexpr Index kMaxBlockSize = 4000;
// A block has at most one in this many of the vertices of all copies, so that blocks fill batches.
constexpr Index kMinBlockCount = 32;
// Smaller blocks save no time, and constrain the order of the links. They do not count as coverage.
constexpr int kMinUsefulBlockSize = 8;
// With fewer vertices per color class on average, too little repeats for blocks to exist.
constexpr Index kMinMeanClassSize = 6;

// A vertex is dense if its degree exceeds this multiple of the mean degree.
constexpr Index kDenseDegreeRatio = 6;
// A vertex of at most this degree is never dense, however low the mean degree is.
constexpr Index kMinDenseDegree = 32;

// The blocks must cover more than this fraction of the vertices to be used.
constexpr double kMinCoverage = 0.5;
// Above this coverage, no attempt with larger blocks is made.
constexpr double kSufficientCoverage = 0.75;
// Larger blocks leave the cache, so they must improve the coverage by more than this.
constexpr double kMinCoverageIncrease = 0.1;

// The connected components of a growing set of vertices: a union-find structure with rollback.
class BoundedComponents {
 public:
  BoundedComponents(const Graph& graph, int max_component_size)
      : graph_(graph), max_component_size_(max_component_size), parent_(graph.size(), kAbsent) {}

  // Adds all of `vertices`, or none of them if a component would exceed the size limit.
  void try_add_vertices(std::span<const int> vertices, ParallelContext& context) {
    undo_log_.clear();
    for (const int i : vertices) {
      context.check_interrupt_periodically(++step_count_);
      set_parent(i, -1);
      for (const int j : graph_[i]) {
        if (parent_[j] == kAbsent || merge_roots(find_root(i), find_root(j))) continue;
        for (auto change = undo_log_.rbegin(); change != undo_log_.rend(); ++change)
          parent_[change->vertex] = change->previous_parent;
        return;
      }
    }
  }

  // Returns the vertices of each component, ordered by their smallest vertex.
  CompressedLists<int> list_components() const {
    std::vector<int> component_of_root(parent_.size(), -1);
    int component_count = 0;
    for (int i = 0; i < graph_.size(); ++i)
      if (parent_[i] != kAbsent && component_of_root[find_root(i)] < 0)
        component_of_root[find_root(i)] = component_count++;
    return CompressedLists<int>::from_generator(component_count, [&](auto add) {
      for (int i = 0; i < graph_.size(); ++i)
        if (parent_[i] != kAbsent) add(component_of_root[find_root(i)], i);
    });
  }

 private:
  // The parent of a vertex that has not been added.
  static constexpr int kAbsent = std::numeric_limits<int>::min();

  struct ParentChange {
    int vertex, previous_parent;
  };

  int find_root(int i) const {
    while (parent_[i] >= 0) i = parent_[i];
    return i;
  }

  void set_parent(int i, int parent) {
    undo_log_.push_back({i, std::exchange(parent_[i], parent)});
  }

  // Merges two components by size. Returns false if the union exceeds the size limit.
  bool merge_roots(int a, int b) {
    if (a == b) return true;
    if (parent_[a] > parent_[b]) std::swap(a, b);
    set_parent(a, parent_[a] + parent_[b]);
    set_parent(b, a);
    return -parent_[a] <= max_component_size_;
  }

  const Graph& graph_;
  int max_component_size_;
  Index step_count_ = 0;
  std::vector<int> parent_;  // A root stores the negated size of its component.
  std::vector<ParentChange> undo_log_;
};

// Groups the repeated vertices by color, in order of increasing mean degree. Returns no classes if
// they are too small on average.
CompressedLists<int> find_color_classes(const RepeatedGraph& input,
                                        const std::vector<Hash>& colors) {
  struct ColorClass {
    Hash color;
    double degree_sum = 0, vertex_count = 0;
    int rank = 0;
  };
  const int vertex_count = input.repeated_vertex_count;
  std::unordered_map<Hash, int> class_of_color;
  std::vector<ColorClass> classes;
  std::vector<int> class_of_vertex(vertex_count);
  for (int i = 0; i < vertex_count; ++i) {
    const auto [entry, is_new] =
        class_of_color.try_emplace(colors[i], static_cast<int>(classes.size()));
    if (is_new) classes.push_back({colors[i]});
    class_of_vertex[i] = entry->second;
    classes[entry->second].degree_sum += input.graph.length(i);
    ++classes[entry->second].vertex_count;
    if (kMinMeanClassSize * std::ssize(classes) > vertex_count * input.copy_count) return {};
  }
  std::vector<ColorClass*> sorted_classes;
  for (ColorClass& color_class : classes) sorted_classes.push_back(&color_class);
  std::ranges::sort(sorted_classes, {}, [](const ColorClass* color_class) {
    return std::pair{color_class->degree_sum / color_class->vertex_count, color_class->color};
  });
  for (int k = 0; k < std::ssize(sorted_classes); ++k) sorted_classes[k]->rank = k;
  return CompressedLists<int>::from_generator(std::ssize(classes), [&](auto add) {
    for (int i = 0; i < vertex_count; ++i) add(classes[class_of_vertex[i]].rank, i);
  });
}

// Returns the fraction of `vertex_count` vertices that are in blocks of a useful size.
double compute_coverage(const std::vector<BlockGroupShape>& shapes, int vertex_count) {
  double coverage = 0;
  for (const BlockGroupShape& shape : shapes)
    if (shape.block_size >= kMinUsefulBlockSize)
      coverage += static_cast<double>(shape.vertices.size()) / vertex_count;
  return coverage;
}

}  // namespace

std::vector<BlockGroupShape> detect_blocks(const RepeatedGraph& input, double min_vertex_count,
                                           ParallelContext& context) {
  const Graph& graph = input.graph;
  const int vertex_count = input.repeated_vertex_count;
  // The edges of a dense vertex depend on the data: solar capacity, for example, has no entry in
  // the hours of the night. They must not distinguish otherwise equivalent vertices.
  const Index max_sparse_degree = std::max(
      kMinDenseDegree, kDenseDegreeRatio * graph.offsets[vertex_count] / std::max(vertex_count, 1));
  std::vector<char> is_dense(graph.size()), is_sparse(graph.size());
  for (int i = 0; i < graph.size(); ++i) {
    is_dense[i] = i >= vertex_count || graph.length(i) > max_sparse_degree;
    is_sparse[i] = !is_dense[i];
  }
  const CompressedLists<int> classes =
      find_color_classes(input, refine_colors(graph, input.labels, is_sparse, context));
  if (classes.size() == 0) return {};

  const Index size_limit_from_count = vertex_count * input.copy_count / kMinBlockCount;
  std::vector<BlockGroupShape> best_shapes;
  double required_coverage = kMinCoverage;
  for (const Index size_limit : {kMaxCachedBlockSize, kMaxBlockSize}) {
    BoundedComponents components(graph,
                                 static_cast<int>(std::min(size_limit_from_count, size_limit)));
    for (int k = 0; k < classes.size(); ++k) components.try_add_vertices(classes[k], context);
    std::vector<BlockGroupShape> shapes =
        match_blocks(input, components.list_components(), is_dense,
                     std::max(min_vertex_count, required_coverage * vertex_count), context);
    const double coverage = compute_coverage(shapes, vertex_count);
    if (coverage > required_coverage) {
      best_shapes = std::move(shapes);
      required_coverage = coverage + kMinCoverageIncrease;
    }
    if (coverage > kSufficientCoverage || size_limit_from_count <= size_limit) break;
  }
  return best_shapes;
}

}  // namespace bvi
