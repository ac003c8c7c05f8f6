#include "expression/expression_graph.hpp"

#include <algorithm>
#include <limits>
#include <new>

namespace bvi {
namespace {

// The nodes that build_jacobian() visits between progress reports: a few hundredths of a second.
constexpr std::size_t kNodesPerProgressReport = 1 << 19;

// Returns true if `op` is affine in its operands, given which of them are constant.
bool is_affine_operation(Op op, bool is_left_constant, bool is_right_constant) {
  switch (op) {
    case Op::add:
    case Op::subtract:
    case Op::negative:
      return true;
    case Op::multiply:
      return is_left_constant || is_right_constant;
    case Op::divide:
      return is_right_constant;
    case Op::if_else_zero:
      return is_left_constant;
    default:
      return false;
  }
}

}  // namespace

int ExpressionGraph::append_node(const Node& node) {
  if (size() == std::numeric_limits<int>::max()) throw std::bad_alloc();
  nodes_.push_back(node);
  return size() - 1;
}

int ExpressionGraph::add_constant(double value) {
  return value == 0 ? kZero : value == 1 ? kOne : append_node({value, 0, 0, Op::constant});
}

int ExpressionGraph::add_operation(Op op, int left, int right) {
  if (get_op_info(op).operand_count < 2) right = kZero;
  const Node left_node = nodes_[left], right_node = nodes_[right];
  if (std::isnan(left_node.value)) return left;
  if (std::isnan(right_node.value)) return right;
  if (left_node.op == Op::constant && right_node.op == Op::constant) {
    double value = 0;
    evaluate_op(op, &left_node.value, &right_node.value, &value, 1);
    return add_constant(value);
  }
  switch (op) {
    case Op::add:
      if (left == kZero) return right;
      if (right == kZero) return left;
      break;
    case Op::subtract:
      if (right == kZero) return left;
      if (left == kZero) return add_operation(Op::negative, right);
      if (left == right) return kZero;
      break;
    case Op::multiply:
      if (left == kZero || right == kZero) return kZero;
      if (left == kOne) return right;
      if (right == kOne) return left;
      break;
    case Op::divide:
      if (left == kZero || right == kOne) return left;
      break;
    case Op::power:
      if (right == kZero) return kOne;
      if (right == kOne) return left;
      if (right_node.op == Op::constant && right_node.value == 2)
        return add_operation(Op::square, left);
      break;
    case Op::negative:
      if (left_node.op == Op::negative) return left_node.left;
      break;
    case Op::if_else_zero:
      if (left_node.op == Op::constant || right == kZero) return left == kZero ? kZero : right;
      break;
    default:
      break;
  }
  return append_node({0.0, left, right, op});
}

int ExpressionGraph::add_call(int function, const NodeList& arguments) {
  int list = kZero;
  for (auto argument = arguments.rbegin(); argument != arguments.rend(); ++argument)
    list = append_node({0.0, *argument, list, Op::arguments});
  return append_node({static_cast<double>(function), list, kZero, Op::call});
}

NodeList ExpressionGraph::sum_by_group(const NodeList& terms, const std::vector<int>& groups,
                                       int group_count) {
  NodeList sums(group_count, kZero);
  for (std::size_t k = 0; k < terms.size(); ++k)
    sums[groups[k]] = add_operation(Op::add, sums[groups[k]], terms[k]);
  return sums;
}

template <class Predicate>
void ExpressionGraph::append_postorder(int root, Predicate should_visit, NodeList& order) const {
  // The stack stores ~node, which is negative, for a node whose operands have been pushed.
  NodeList& stack = traversal_stack_;
  for (stack.assign(1, root); !stack.empty();) {
    const int top = stack.back();
    if (top < 0) {
      order_indices_[~top] = static_cast<int>(order.size());
      order.push_back(~top);
    } else if (!is_in_order(order, top) && should_visit(top)) {
      stack.back() = ~top;
      if (get_op_info(nodes_[top].op).operand_count > 0)
        stack.insert(stack.end(), {nodes_[top].right, nodes_[top].left});
      continue;
    }
    stack.pop_back();
  }
}

bool ExpressionGraph::is_in_order(const NodeList& order, int node) const {
  const std::size_t index = order_indices_[node];
  return index < order.size() && order[index] == node;
}

NodeList ExpressionGraph::find_reachable(const NodeList& outputs) const {
  order_indices_.resize(nodes_.size());
  NodeList order{kZero};
  order_indices_[kZero] = 0;
  for (const int output : outputs) append_postorder(output, [](int) { return true; }, order);
  return order;
}

NodeList ExpressionGraph::find_symbols(const NodeList& outputs) const {
  NodeList nodes = find_reachable(outputs);
  std::erase_if(nodes, [&](int node) { return nodes_[node].op != Op::symbol; });
  return nodes;
}

NodeList ExpressionGraph::find_nonsmooth_nodes(const NodeList& outputs) const {
  NodeList nodes = find_reachable(outputs);
  std::erase_if(nodes, [&](int node) { return get_op_info(nodes_[node].op).is_smooth; });
  return nodes;
}

std::vector<ExpressionGraph::Dependence> ExpressionGraph::classify_dependence(
    const NodeList& outputs, const NodeList& symbols) const {
  const NodeList order = find_reachable(outputs);
  std::vector<Dependence> dependence(order.size(), kConstant);
  for (const int symbol : symbols)
    if (is_in_order(order, symbol)) dependence[order_index(symbol)] = kAffine;
  for (std::size_t k = 0; k < order.size(); ++k) {
    const Node& node = nodes_[order[k]];
    const OpInfo& info = get_op_info(node.op);
    if (info.operand_count == 0) continue;
    const Dependence left = dependence[order_index(node.left)];
    const Dependence right = dependence[order_index(node.right)];
    dependence[k] = std::max(left, right);
    if (dependence[k] != kConstant &&
        !is_affine_operation(node.op, left == kConstant, right == kConstant))
      dependence[k] = std::max(dependence[k], info.is_smooth ? kSmooth : kNonsmooth);
  }
  std::vector<Dependence> result;
  for (const int output : outputs) result.push_back(dependence[order_index(output)]);
  return result;
}

NodeList ExpressionGraph::substitute(const NodeList& outputs, const NodeList& symbols,
                                     const NodeList& replacements, std::size_t copy_count) {
  const NodeList order = find_reachable(outputs);
  std::vector<std::pair<int, std::size_t>> used_symbols;  // (index in `order`, column).
  for (std::size_t j = 0; j < symbols.size(); ++j)
    if (is_in_order(order, symbols[j])) used_symbols.emplace_back(order_index(symbols[j]), j);
  NodeList image = order, result;
  std::vector<char> is_replaced(order.size(), 0);
  for (const auto& [k, j] : used_symbols) is_replaced[k] = 1;
  for (std::size_t copy = 0; copy < copy_count; ++copy) {
    for (const auto& [k, j] : used_symbols) image[k] = replacements[copy * symbols.size() + j];
    for (std::size_t k = 0; k < order.size(); ++k) {
      const Node node = nodes_[order[k]];
      if (get_op_info(node.op).operand_count == 0 || is_replaced[k]) continue;
      const int left = image[order_index(node.left)], right = image[order_index(node.right)];
      if (left == node.left && right == node.right) {
        image[k] = order[k];
      } else if (node.op == Op::arguments || node.op == Op::call) {
        image[k] = append_node({node.value, left, right, node.op});
      } else {
        image[k] = add_operation(node.op, left, right);
      }
    }
    for (const int output : outputs) result.push_back(image[order_index(output)]);
  }
  return result;
}

int ExpressionGraph::build_partial_derivative(int node, bool is_right) {
  const int a = nodes_[node].left, b = nodes_[node].right;
  const auto multiply = [&](int x, int y) { return add_operation(Op::multiply, x, y); };
  const auto divide = [&](int x, int y) { return add_operation(Op::divide, x, y); };
  const auto add = [&](int x, int y) { return add_operation(Op::add, x, y); };
  const auto subtract = [&](int x, int y) { return add_operation(Op::subtract, x, y); };
  const auto negate = [&](int x) { return subtract(kZero, x); };
  const auto square = [&](int x) { return add_operation(Op::square, x); };
  const auto inverse_sqrt = [&](int x) { return divide(kOne, add_operation(Op::sqrt, x)); };
  switch (nodes_[node].op) {
    case Op::add:
      return kOne;
    case Op::subtract:
      return is_right ? add_constant(-1) : kOne;
    case Op::multiply:
      return is_right ? a : b;
    case Op::divide:
      return divide(is_right ? negate(node) : kOne, b);
    case Op::power:
      if (is_right) return multiply(node, add_operation(Op::log, a));
      return multiply(b, add_operation(Op::power, a, subtract(b, kOne)));
    case Op::arctan2:
      return divide(is_right ? negate(a) : b, add(square(a), square(b)));
    case Op::hypot:
      return divide(is_right ? b : a, node);
    case Op::negative:
      return add_constant(-1);
    case Op::square:
      return add(a, a);
    case Op::sqrt:
      return divide(add_constant(0.5), node);
    case Op::exp:
      return node;
    case Op::expm1:
      return add_operation(Op::exp, a);
    case Op::log:
      return divide(kOne, a);
    case Op::log1p:
      return divide(kOne, add(kOne, a));
    case Op::log10:
      return divide(add_constant(1 / std::log(10.0)), a);
    case Op::sin:
      return add_operation(Op::cos, a);
    case Op::cos:
      return negate(add_operation(Op::sin, a));
    case Op::tan:
      return add(kOne, square(node));
    case Op::arcsin:
      return inverse_sqrt(subtract(kOne, square(a)));
    case Op::arccos:
      return negate(inverse_sqrt(subtract(kOne, square(a))));
    case Op::arctan:
      return divide(kOne, add(kOne, square(a)));
    case Op::sinh:
      return add_operation(Op::cosh, a);
    case Op::cosh:
      return add_operation(Op::sinh, a);
    case Op::tanh:
      return subtract(kOne, square(node));
    case Op::arcsinh:
      return inverse_sqrt(add(square(a), kOne));
    case Op::arccosh:
      return inverse_sqrt(subtract(square(a), kOne));
    case Op::arctanh:
      return divide(kOne, subtract(kOne, square(a)));
    case Op::erf:
      // The constant is 2 / sqrt(pi).
      return multiply(add_constant(1 / std::sqrt(std::atan(1.0))),
                      add_operation(Op::exp, negate(square(a))));
    default:
      return kZero;  // The callers reject nonsmooth operations before they differentiate.
  }
}

ExpressionGraph::Jacobian ExpressionGraph::build_jacobian(const NodeList& outputs,
                                                          const NodeList& symbols,
                                                          const DerivativeLookup& find_derivative,
                                                          const ProgressCallback& report_progress) {
  // A node is active if it depends on `symbols`. For one of those, `columns` has its column.
  constexpr int kInactive = -2, kActiveIntermediate = -1;
  NodeList order = find_reachable(outputs), adjoints;
  std::vector<int> columns(nodes_.size(), kInactive);
  for (std::size_t j = 0; j < symbols.size(); ++j) columns[symbols[j]] = static_cast<int>(j);
  const auto is_active = [&](int node) { return columns[node] != kInactive; };
  for (const int node : order)
    if (is_active(nodes_[node].left) || is_active(nodes_[node].right))
      columns[node] = kActiveIntermediate;

  Jacobian jacobian;
  std::vector<std::pair<int, int>> row_entries;  // (column, node).
  const auto accumulate_adjoint = [&](int operand, int term) {
    int& sum = adjoints[order_index(operand)];
    sum = add_operation(Op::add, sum, term);
  };
  std::size_t visit_count = 0;
  for (std::size_t i = 0; i < outputs.size(); ++i) {
    visit_count += order.size();
    if (visit_count > kNodesPerProgressReport) {
      report_progress(i, jacobian.rows.size());
      visit_count = 0;
    }
    order.clear();
    row_entries.clear();
    append_postorder(outputs[i], is_active, order);
    if (order.empty()) continue;
    adjoints.assign(order.size(), kZero);
    adjoints.back() = kOne;
    for (std::size_t k = order.size(); k-- > 0;) {
      const Node node = nodes_[order[k]];
      const int adjoint = adjoints[k];
      if (adjoint == kZero) continue;
      const auto apply_chain_rule = [&](int operand, int derivative) {
        accumulate_adjoint(operand, add_operation(Op::multiply, adjoint, derivative));
      };
      if (node.op == Op::symbol) {
        row_entries.emplace_back(columns[order[k]], adjoint);
      } else if (node.op == Op::call) {
        for (int cell = node.left, j = 0; cell != kZero; cell = nodes_[cell].right, ++j) {
          const int argument = nodes_[cell].left;
          if (!is_active(argument)) continue;
          const double function = find_derivative(static_cast<int>(node.value), j);
          apply_chain_rule(argument, append_node({function, node.left, kZero, Op::call}));
        }
      } else if (node.op == Op::if_else_zero) {
        if (is_active(node.right))
          accumulate_adjoint(node.right, add_operation(Op::if_else_zero, node.left, adjoint));
      } else if (node.op == Op::divide && !is_active(node.right)) {
        accumulate_adjoint(node.left, add_operation(Op::divide, adjoint, node.right));
      } else {
        if (is_active(node.left))
          apply_chain_rule(node.left, build_partial_derivative(order[k], /*is_right=*/false));
        if (is_active(node.right))
          apply_chain_rule(node.right, build_partial_derivative(order[k], /*is_right=*/true));
      }
    }
    std::sort(row_entries.begin(), row_entries.end());
    for (const auto& [col, entry] : row_entries) {
      jacobian.rows.push_back(static_cast<int>(i));
      jacobian.cols.push_back(col);
      jacobian.entries.push_back(entry);
    }
  }
  return jacobian;
}

}  // namespace bvi
