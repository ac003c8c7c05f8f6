// Each component is matched to a prototype vertex by vertex, starting with the vertices that have
// only one candidate. This is a heuristic for graph isomorphism. Any matching is correct, because a
// group uses the union of the patterns of its blocks, but a good one keeps that union sparse.
#include "structure/block_matching.hpp"

#include <bit>
#include <cstdint>
#include <map>
#include <span>
#include <unordered_map>
#include <utility>

#include "structure/color_refinement.hpp"

namespace bvi {
namespace {

using VertexSpan = std::span<const int>;
// A set of frequent links, in which link k is bit k modulo kLinkMaskBitCount.
using LinkMask = std::uint64_t;
constexpr int kLinkMaskBitCount = 64;

// A group needs this many blocks, over all copies, to fill the widest SIMD vector.
constexpr int kMinGroupBlockCount = 8;
// The most prototypes that are tried among components of one color, which bounds the search time.
constexpr int kMaxPrototypeCount = 8;

// A few blocks with hundreds of shared links are cheaper to order with the links than to eliminate
// first. A group of fewer blocks than this, over all copies, has the lower of the two limits below.
constexpr Index kMinLargeGroupBlockCount = 64;
// The most shared links of a small group.
constexpr std::size_t kMaxSmallGroupSharedLinks = 300;
// The most shared links of a large group.
constexpr std::size_t kMaxLargeGroupSharedLinks = 2000;

// Each block has a dense Schur complement on its private links, so their number is limited to this.
constexpr std::size_t kMaxPrivateLinkCount = 64;
// It is also limited to kBasePrivateLinkCount + kPrivateLinksPerVertex * block_size.
constexpr std::size_t kBasePrivateLinkCount = 4;
constexpr std::size_t kPrivateLinksPerVertex = 2;

// A link is frequent if it is adjacent to more than one in this many of the candidate components.
constexpr Hash kFrequentLinkRatio = 5;
// A link adjacent to at most this many components is frequent only if those are all candidates.
constexpr Hash kMaxInfrequentCount = 4;
// A link that is adjacent to more vertices of a component does not identify a part of it.
constexpr Hash kMaxIdentifyingLinkDegree = 2;
// The depth limit of the search for the nearest frequent link. A depth must fit in a char.
constexpr char kMaxLinkDistance = 100;
// The radius of the neighborhood that an extended signature covers.
constexpr int kExtendedSignatureRadius = 6;

// The initial color of a vertex adds these for each neighbor, above the bits of its label.
constexpr int kBlockNeighborIncrement = 1 << 8;
constexpr int kLinkNeighborIncrement = 1 << 24;
// Hashes that are summed at a link drop this many bits, so that the sum cannot wrap around to zero.
constexpr int kLinkHashShift = 16;
// Matching a component counts as this many steps between interrupt checks.
constexpr Index kStepsPerComponent = 64;

// The state of one call of match_blocks().
class BlockMatcher {
 public:
  BlockMatcher(const RepeatedGraph& input, const CompressedLists<int>& components,
               const std::vector<char>& is_dense, ParallelContext& context)
      : input_(input),
        graph_(input.graph),
        components_(components),
        context_(context),
        is_in_block_(graph_.size(), 0),
        is_matched_(graph_.size(), 0),
        colors_(input.labels),
        signatures_(graph_.size(), 0),
        nearest_links_(graph_.size(), 0),
        frequent_link_indices_(graph_.size(), -1) {
    for (const int i : components.items) is_in_block_[i] = 1;
    for (const int i : components.items)
      for (const int j : graph_[i])
        colors_[i] += is_in_block_[j] ? kBlockNeighborIncrement
                      : is_dense[j]   ? 0
                                      : kLinkNeighborIncrement;
    colors_ = refine_colors(graph_, std::move(colors_), is_in_block_, context);
  }

  std::vector<BlockGroupShape> find_groups(double min_vertex_count) {
    std::map<Hash, std::vector<int>> components_by_color;
    for (int component = 0; component < components_.size(); ++component) {
      Hash color = 0;
      for (const int i : components_[component]) color += hash_mix(colors_[i]);
      components_by_color[color].push_back(component);
    }
    std::vector<BlockGroupShape> shapes;
    std::erase_if(components_by_color,
                  [&](const auto& item) { return !has_enough_blocks(std::ssize(item.second)); });
    // The vertices that are in a group, or may still join one. Matching is slow, and ends as soon
    // as they are too few.
    double max_vertex_count = 0;
    for (const auto& [color, candidates] : components_by_color)
      max_vertex_count += count_vertices(candidates);
    for (auto& [color, candidates] : components_by_color) {
      if (max_vertex_count < min_vertex_count) break;
      max_vertex_count -= count_vertices(candidates);
      for (int attempt = 0;
           attempt < kMaxPrototypeCount && has_enough_blocks(std::ssize(candidates)); ++attempt) {
        BlockGroupShape shape = extract_group(candidates);
        if (!should_keep_group(shape)) continue;
        max_vertex_count += static_cast<double>(shape.vertices.size());
        shapes.push_back(std::move(shape));
      }
    }
    if (max_vertex_count < min_vertex_count) shapes.clear();
    return shapes;
  }

 private:
  // Describes one vertex of the prototype, at the time when it is matched.
  struct MatchStep {
    Hash signature;
    LinkMask nearest_links;
    int anchor_step;          // An earlier step whose vertex is adjacent to this one, or -1.
    bool extends_signatures;  // True if the signatures are extended before this step.
  };

  bool has_enough_blocks(Index block_count) const {
    return block_count * input_.copy_count >= kMinGroupBlockCount;
  }

  double count_vertices(const std::vector<int>& candidates) const {
    double count = 0;
    for (const int component : candidates) count += components_.length(component);
    return count;
  }

  bool should_keep_group(const BlockGroupShape& shape) const {
    const bool is_small = shape.block_count() * input_.copy_count < kMinLargeGroupBlockCount;
    return has_enough_blocks(shape.block_count()) &&
           shape.shared_links.size() <=
               (is_small ? kMaxSmallGroupSharedLinks : kMaxLargeGroupSharedLinks);
  }

  // A repeated vertex is a different variable in each copy, so the copies cannot share it.
  bool is_shared_link(int link) const {
    return frequent_link_indices_[link] >= 0 &&
           (input_.copy_count == 1 || link >= input_.repeated_vertex_count);
  }

  // Returns the first of `candidates` with the most edges.
  int select_prototype(const std::vector<int>& candidates) const {
    int prototype = candidates[0];
    Index max_edge_count = 0;
    for (const int component : candidates) {
      Index edge_count = 0;
      for (const int i : components_[component]) edge_count += graph_.length(i);
      if (edge_count <= max_edge_count) continue;
      max_edge_count = edge_count;
      prototype = component;
    }
    return prototype;
  }

  // Returns the group of one prototype. Leaves in `candidates` the components that do not match it.
  BlockGroupShape extract_group(std::vector<int>& candidates) {
    BlockGroupShape shape;
    const std::vector<int> frequent_links = mark_frequent_links(candidates);
    for (const int link : frequent_links)
      if (is_shared_link(link)) shape.shared_links.push_back(link);
    const std::vector<MatchStep> steps = plan_matching(components_[select_prototype(candidates)]);
    shape.block_size = static_cast<int>(steps.size());
    std::vector<int> unmatched_components;
    std::vector<Hash> slot_hashes;
    CompressedLists<int> private_links;
    for (const int component : candidates) {
      context_.check_interrupt_periodically(++attempt_count_ * kStepsPerComponent);
      if (!match_component(steps, components_[component])) {
        unmatched_components.push_back(component);
      } else if (assign_private_links(slot_hashes, private_links)) {
        shape.vertices.insert(shape.vertices.end(), matched_order_.begin(), matched_order_.end());
      }
    }
    shape.private_link_count = static_cast<int>(slot_hashes.size());
    shape.private_links.assign(Index{private_links.size()} * shape.private_link_count, -1);
    for (Index k = 0; k < private_links.size(); ++k)
      std::ranges::copy(private_links[k],
                        shape.private_links.begin() + k * shape.private_link_count);
    for (const int link : frequent_links) frequent_link_indices_[link] = -1;
    candidates = std::move(unmatched_components);
    return shape;
  }

  // Returns the sorted frequent links of `candidates`, and sets `frequent_link_indices_`.
  std::vector<int> mark_frequent_links(const std::vector<int>& candidates) {
    // While counting, `frequent_link_indices_` stores the last component that visited each link.
    std::vector<int> adjacent_links, frequent_links;
    for (const int component : candidates)
      for (const int i : components_[component])
        for (const int j : graph_[i]) {
          if (is_in_block_[j] || frequent_link_indices_[j] == component) continue;
          if (signatures_[j]++ == 0) adjacent_links.push_back(j);
          frequent_link_indices_[j] = component;
        }
    std::sort(adjacent_links.begin(), adjacent_links.end());
    for (const int link : adjacent_links) {
      const Hash count = std::exchange(signatures_[link], 0);
      const bool is_frequent = kFrequentLinkRatio * count > candidates.size() &&
                               (count > kMaxInfrequentCount || count == candidates.size());
      frequent_link_indices_[link] = is_frequent ? static_cast<int>(frequent_links.size()) : -1;
      if (is_frequent) frequent_links.push_back(link);
    }
    return frequent_links;
  }

  // Resets the matching state of `component`, and sets `nearest_links_`. The nearest frequent links
  // distinguish symmetric parts of a component, unless a link is adjacent to several of those
  // parts, as an emission cap is.
  void begin_component(VertexSpan component) {
    matched_order_.clear();
    std::vector<int>& queue = scratch_vertices_;
    queue.clear();
    const auto for_each_frequent_link = [&](int i, auto visit) {
      for (const int j : graph_[i])
        if (!is_in_block_[j] && frequent_link_indices_[j] >= 0) visit(j);
    };
    // The breadth-first search borrows `is_matched_` for its depths, and clears it afterward.
    std::vector<char>& depths = is_matched_;
    for (const int i : component) for_each_frequent_link(i, [&](int j) { ++signatures_[j]; });
    for (const int i : component) {
      signatures_[i] = colors_[i];
      nearest_links_[i] = 0;
      for_each_frequent_link(i, [&](int j) {
        nearest_links_[i] |= LinkMask{signatures_[j] <= kMaxIdentifyingLinkDegree}
                             << (frequent_link_indices_[j] % kLinkMaskBitCount);
      });
      depths[i] = nearest_links_[i] != 0;
      if (depths[i] != 0) queue.push_back(i);
    }
    for (const int i : component) for_each_frequent_link(i, [&](int j) { signatures_[j] = 0; });
    for (std::size_t head = 0; head < queue.size() && depths[queue[head]] < kMaxLinkDistance;
         ++head) {
      const int i = queue[head];
      const char next_depth = static_cast<char>(depths[i] + 1);
      for (const int j : graph_[i]) {
        if (is_in_block_[j] && depths[j] == 0) {
          depths[j] = next_depth;
          queue.push_back(j);
        }
        if (depths[j] == next_depth) nearest_links_[j] |= nearest_links_[i];
      }
    }
    for (const int i : queue) depths[i] = 0;
  }

  // Appends vertex `i` to the matching, and adds its step to the signatures of its neighbors.
  void match_vertex(int i) {
    const Hash step_hash = hash_mix(matched_order_.size());
    matched_order_.push_back(i);
    is_matched_[i] = 1;
    for (const int j : graph_[i]) signatures_[j] += is_in_block_[j] ? step_hash : 0;
  }

  // Sets `extended_signatures_`, which also depend on the matched vertices a few edges away.
  void compute_extended_signatures(VertexSpan component) {
    extended_signatures_.resize(graph_.size());
    next_signatures_.resize(component.size());
    for (const int i : component) extended_signatures_[i] = is_matched_[i] ? 0 : signatures_[i];
    for (int pass = 0; pass < kExtendedSignatureRadius; ++pass) {
      for (std::size_t k = 0; k < component.size(); ++k) {
        Hash sum = extended_signatures_[component[k]] << 1;
        if (!is_matched_[component[k]])
          for (const int j : graph_[component[k]]) sum += extended_signatures_[j];
        next_signatures_[k] = sum ? hash_mix(sum) : 0;
      }
      for (std::size_t k = 0; k < component.size(); ++k)
        extended_signatures_[component[k]] = next_signatures_[k];
    }
  }

  void apply_extended_signatures(VertexSpan component) {
    for (const int i : component) signatures_[i] = extended_signatures_[i];
  }

  // Returns the vertex of `frontier` whose signature is the rarest there. If `require_equivalence`,
  // all vertices with that signature must also have equal extended signatures, so that the choice
  // among them is arbitrary, and the result is -1 if no signature qualifies.
  int select_next_vertex(VertexSpan prototype, const std::vector<int>& frontier,
                         bool require_equivalence) {
    std::unordered_map<Hash, int> counts;
    for (const int i : frontier) ++counts[signatures_[i]];
    const auto find_rarest = [&] {
      return *std::ranges::min_element(frontier, {}, [&](int i) { return counts[signatures_[i]]; });
    };
    if (!require_equivalence || counts[signatures_[find_rarest()]] == 1) return find_rarest();
    compute_extended_signatures(prototype);
    const int ambiguous_count = static_cast<int>(prototype.size()) + 1;  // Exceeds any real count.
    std::unordered_map<Hash, Hash> first_extension;
    for (const int i : frontier) {
      const auto entry = first_extension.try_emplace(signatures_[i], extended_signatures_[i]).first;
      if (entry->second != extended_signatures_[i]) counts[signatures_[i]] = ambiguous_count;
    }
    const int rarest = find_rarest();
    return counts[signatures_[rarest]] == ambiguous_count ? -1 : rarest;
  }

  // Orders the vertices of `prototype` so that each, after the first, is adjacent to an earlier one
  // and is as unambiguous as possible.
  std::vector<MatchStep> plan_matching(VertexSpan prototype) {
    begin_component(prototype);
    std::vector<MatchStep> steps;
    std::unordered_map<int, int> step_of_vertex;  // It is -1 for a vertex on the frontier.
    std::vector<int> frontier(prototype.begin(), prototype.end());
    while (!frontier.empty()) {
      context_.check_interrupt();
      int vertex = select_next_vertex(prototype, frontier, /*require_equivalence=*/true);
      const bool extends_signatures = vertex < 0;
      if (extends_signatures) {
        apply_extended_signatures(prototype);
        vertex = select_next_vertex(prototype, frontier, /*require_equivalence=*/false);
      }
      if (steps.empty()) frontier.assign(1, vertex);
      frontier.erase(std::ranges::find(frontier, vertex));
      int anchor = -1;  // The matched neighbor of lowest degree, which has the fewest candidates.
      for (const int j : graph_[vertex]) {
        if (!is_in_block_[j]) continue;
        if (step_of_vertex.try_emplace(j, -1).second) frontier.push_back(j);
        if (is_matched_[j] && (anchor < 0 || graph_.length(j) < graph_.length(anchor))) anchor = j;
      }
      step_of_vertex[vertex] = static_cast<int>(steps.size());
      steps.push_back({.signature = signatures_[vertex],
                       .nearest_links = nearest_links_[vertex],
                       .anchor_step = anchor < 0 ? -1 : step_of_vertex[anchor],
                       .extends_signatures = extends_signatures});
      match_vertex(vertex);
    }
    return steps;
  }

  // Sets `matched_order_` to the vertices of `component` that correspond to `steps`. Returns false
  // if they do not correspond one to one.
  bool match_component(const std::vector<MatchStep>& steps, VertexSpan component) {
    begin_component(component);
    for (const MatchStep& step : steps) {
      if (step.extends_signatures) {
        compute_extended_signatures(component);
        apply_extended_signatures(component);
      }
      // Ties between equal signatures are broken by the Hamming distance of the nearest links.
      int best_vertex = -1, best_distance = kLinkMaskBitCount + 1;
      const VertexSpan candidates =
          step.anchor_step < 0 ? component : graph_[matched_order_[step.anchor_step]];
      for (const int i : candidates) {
        if (signatures_[i] != step.signature || is_matched_[i] || !is_in_block_[i]) continue;
        const LinkMask difference = nearest_links_[i] ^ step.nearest_links;
        const int distance = difference ? std::popcount(difference) : 0;
        if (distance < best_distance) {
          best_distance = distance;
          best_vertex = i;
        }
        if (distance == 0) break;
      }
      if (best_vertex < 0) return false;
      match_vertex(best_vertex);
    }
    return matched_order_.size() == component.size();
  }

  // Appends to `private_links` the list of the matched component, indexed by slot. Links that are
  // adjacent to corresponding vertices of their blocks use the same slot, and `slot_hashes` has the
  // hash of those vertices. Returns false, and changes neither, if that takes too many slots.
  bool assign_private_links(std::vector<Hash>& slot_hashes, CompressedLists<int>& private_links) {
    std::vector<int>& adjacent_links = scratch_vertices_;
    adjacent_links.clear();
    for (std::size_t k = 0; k < matched_order_.size(); ++k)
      for (const int j : graph_[matched_order_[k]]) {
        if (is_in_block_[j] || is_shared_link(j)) continue;
        if (signatures_[j] == 0) adjacent_links.push_back(j);
        signatures_[j] += (hash_mix(k) >> kLinkHashShift) | 1;
      }
    std::vector<int>& items = private_links.items;
    const std::size_t previous_slot_count = slot_hashes.size(), offset = items.size();
    items.resize(offset + previous_slot_count, -1);
    for (const int link : adjacent_links) {
      const Hash hash = std::exchange(signatures_[link], 0);
      std::size_t slot = 0;
      while (slot < slot_hashes.size() && (slot_hashes[slot] != hash || items[offset + slot] >= 0))
        ++slot;
      if (slot == slot_hashes.size()) {
        slot_hashes.push_back(hash);
        items.push_back(link);
      }
      items[offset + slot] = link;
    }
    const std::size_t max_slot_count =
        std::min(kMaxPrivateLinkCount,
                 kBasePrivateLinkCount + kPrivateLinksPerVertex * matched_order_.size());
    if (slot_hashes.size() <= max_slot_count) {
      private_links.finish_list();
      return true;
    }
    slot_hashes.resize(previous_slot_count);
    items.resize(offset);
    return false;
  }

  const RepeatedGraph& input_;
  const Graph& graph_;
  const CompressedLists<int>& components_;
  ParallelContext& context_;
  std::vector<char> is_in_block_, is_matched_;
  std::vector<Hash> colors_;
  // For a vertex in a block, its color plus the step hashes of its matched neighbors. For a link, a
  // temporary accumulator that is zero between calls.
  std::vector<Hash> signatures_;
  std::vector<Hash> extended_signatures_, next_signatures_;
  std::vector<LinkMask> nearest_links_;
  std::vector<int> frequent_link_indices_;  // The index among the frequent links, or -1.
  std::vector<int> matched_order_, scratch_vertices_;
  Index attempt_count_ = 0;
};

}  // namespace

std::vector<BlockGroupShape> match_blocks(const RepeatedGraph& input,
                                          const CompressedLists<int>& components,
                                          const std::vector<char>& is_dense,
                                          double min_vertex_count, ParallelContext& context) {
  if (static_cast<double>(components.items.size()) < min_vertex_count) return {};
  return BlockMatcher(input, components, is_dense, context).find_groups(min_vertex_count);
}

}  // namespace bvi
