// A directed acyclic graph of scalar expressions, with substitution and symbolic differentiation.
//
// A node is identified by its index, which is greater than those of its operands. No traversal is
// recursive, so the depth of an expression is unlimited.
#pragma once

#include <cstddef>
#include <functional>
#include <utility>
#include <vector>

#include "expression/operations.hpp"

namespace bvi {

using NodeList = std::vector<int>;

// An append-only array of nodes. It is not thread-safe, since even the const functions use scratch
// memory.
class ExpressionGraph {
 public:
  struct Node {
    double value;     // The value of a constant, or the function index of a call.
    int left, right;  // The operands, or kZero where there are none.
    Op op;
  };
  // How an expression depends on a set of symbols, in order of increasing generality.
  enum Dependence : std::uint8_t { kConstant, kAffine, kSmooth, kNonsmooth };
  // A sparse matrix of nodes in coordinate format.
  struct Jacobian {
    std::vector<int> rows, cols;
    NodeList entries;
  };
  // Returns the index of the external function that is the derivative of `function` with respect to
  // its argument number `argument`.
  using DerivativeLookup = std::function<int(int function, int argument)>;
  // Periodically receives the numbers of completed rows and of entries. It may throw to cancel.
  using ProgressCallback = std::function<void(std::size_t row_count, std::size_t entry_count)>;

  // The nodes of the constants 0 and 1, which every graph has exactly once.
  static constexpr int kZero = 0;
  static constexpr int kOne = 1;

  ExpressionGraph() : nodes_{{0.0, 0, 0, Op::constant}, {1.0, 0, 0, Op::constant}} {}
  explicit ExpressionGraph(std::vector<Node> nodes) : nodes_(std::move(nodes)) {}

  int size() const { return static_cast<int>(nodes_.size()); }
  const Node& operator[](int node) const { return nodes_[node]; }

  int add_constant(double value);
  int add_symbol() { return append_node({0.0, 0, 0, Op::symbol}); }
  // Returns a node for op(left, right), after constant folding and algebraic simplification. A NaN
  // constant marks a missing entry, and propagates to the result.
  int add_operation(Op op, int left, int right = kZero);
  int add_call(int function, const NodeList& arguments);
  // Returns `group_count` nodes, of which node g is the sum of the terms k with groups[k] == g.
  NodeList sum_by_group(const NodeList& terms, const std::vector<int>& groups, int group_count);

  // Returns the symbols that `outputs` depend on, in topological order.
  NodeList find_symbols(const NodeList& outputs) const;
  // Returns the nonsmooth operations that `outputs` depend on, in topological order.
  NodeList find_nonsmooth_nodes(const NodeList& outputs) const;

  // Returns kZero and all nodes that `outputs` depend on, in topological order.
  NodeList find_reachable(const NodeList& outputs) const;
  // Returns true if `node` is in `order`, which must be the result of the last traversal.
  bool is_in_order(const NodeList& order, int node) const;
  // The index of `node` in the result of the last traversal, which must contain it.
  int order_index(int node) const { return order_indices_[node]; }

  // Returns the dependence of each of `outputs` on `symbols`.
  std::vector<Dependence> classify_dependence(const NodeList& outputs,
                                              const NodeList& symbols) const;

  // Returns `copy_count` consecutive copies of `outputs`. In copy k, `symbols` are replaced by row
  // k of `replacements`, a row-major (copy_count, symbols.size()) array.
  NodeList substitute(const NodeList& outputs, const NodeList& symbols,
                      const NodeList& replacements, std::size_t copy_count);

  // Returns the structural nonzeros of the Jacobian, sorted by row and then by column. Each row
  // costs one reverse sweep over the nodes that its output depends on.
  Jacobian build_jacobian(const NodeList& outputs, const NodeList& symbols,
                          const DerivativeLookup& find_derivative,
                          const ProgressCallback& report_progress);

 private:
  int append_node(const Node& node);
  // Returns the derivative of `node` with respect to its right operand if `is_right`, and otherwise
  // to its left one.
  int build_partial_derivative(int node, bool is_right);
  // Appends to `order`, in postorder, the nodes that can be reached from `root` through nodes that
  // satisfy `should_visit`. Nodes that are already in `order` are skipped.
  template <class Predicate>
  void append_postorder(int root, Predicate should_visit, NodeList& order) const;

  std::vector<Node> nodes_;
  // A sparse set: an entry is valid only if the order has that node at that index. It is never
  // cleared, so the cost of a traversal is proportional to the nodes that it visits.
  mutable std::vector<int> order_indices_;
  mutable NodeList traversal_stack_;
};

}  // namespace bvi
