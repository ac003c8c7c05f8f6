#include "nl/nl_reader.hpp"

#include <map>

#include "nl/nl_header.hpp"
#include "nl/nl_opcodes.hpp"
#include "nl/nl_tokenizer.hpp"
#include "util/simd.hpp"

namespace bvi {
namespace {

// The expression tokens or linear entries that are read between calls of `poll`.
constexpr int kItemsPerPoll = 1 << 16;
// The bit of a suffix's kind that is set if its values are doubles instead of integers.
constexpr int kRealSuffixFlag = 4;
// Stands for a node that has not been read yet.
constexpr int kNoNode = -1;

// The first character of each line of a `b` or an `r` segment.
enum BoundType : char {
  kRange = '0',
  kUpperOnly = '1',
  kLowerOnly = '2',
  kFree = '3',
  kFixed = '4',
  kComplementarity = '5',  // It is valid for constraints only.
};

// Thrown to stop reading a valid file that bvi cannot solve.
struct UnsupportedFeature {
  std::string description;
};

// The state of one call of read_nl().
class NlReader {
 public:
  NlReader(std::string_view data, ExpressionGraph& graph, const std::function<void()>& poll)
      : tokenizer_(data), graph_(graph), poll_(poll) {}

  NlModel read_model() {
    header_ = read_nl_header(tokenizer_);
    initialize_model();
    try {
      while (tokenizer_.advance_to_token()) read_segment(tokenizer_.read_character());
      validate_completeness();
    } catch (const UnsupportedFeature& feature) {
      model_.unsupported_feature = feature.description;
      model_.unsupported_row = current_row_;
    }
    return std::move(model_);
  }

 private:
  // An operator whose operands have not all been read.
  struct PendingOperator {
    Op op;
    int missing_operand_count;
    int partial_result;  // The first operand, or the sum of the operands so far, or kNoNode.
  };

  void initialize_model() {
    model_.options = header_.options;
    model_.constraint_count = header_.constraint_count;
    model_.integer_variables = header_.integer_variables;
    model_.is_maximized.assign(header_.objective_count, 0);
    model_.expressions.assign(header_.constraint_count + header_.objective_count, kNoNode);
    model_.start.assign(header_.variable_count, 0.0);
    for (int j = 0; j < header_.variable_count; ++j) model_.symbols.push_back(graph_.add_symbol());
    variable_nodes_ = model_.symbols;
    variable_nodes_.resize(header_.variable_count + header_.defined_variable_count, kNoNode);
  }

  void read_segment(char key) {
    current_row_ = -1;
    switch (key) {
      case 'C':
      case 'O':
        return read_row_expression(/*is_objective=*/key == 'O');
      case 'J':
      case 'G':
        return read_linear_entries(/*is_objective=*/key == 'G');
      case 'V':
        return read_defined_variable();
      case 'b':
        return read_bounds(/*is_constraint=*/false, model_.lower, model_.upper);
      case 'r':
        return read_bounds(/*is_constraint=*/true, model_.row_lower, model_.row_upper);
      case 'x':
      case 'd':
        return read_start_values(/*is_primal=*/key == 'x');
      case 'k':
      case 'K':
        return skip_column_counts();
      case 'S':
        return skip_suffix();
      case 'F':
        return read_function_declaration();
      case 'L':
        throw UnsupportedFeature{"a logical constraint"};
      default:
        tokenizer_.throw_error("expected the letter of a segment, got " +
                               NlTokenizer::quote_text({&key, 1}));
    }
  }

  void poll_periodically() {
    if (++item_count_ % kItemsPerPoll == 0) poll_();
  }

  // Reads the number of some items that follow, each of which takes at least one byte.
  int read_count() { return tokenizer_.read_index(tokenizer_.remaining_byte_count(), "a count"); }

  int read_count_line() {
    const int count = read_count();
    tokenizer_.finish_line();
    return count;
  }

  int read_row_index(bool is_objective) {
    if (!is_objective) return tokenizer_.read_index(header_.constraint_count, "a constraint index");
    return header_.constraint_count +
           tokenizer_.read_index(header_.objective_count, "an objective index");
  }

  double read_finite_double() {
    const double value = tokenizer_.read_double();
    if (std::isinf(value))
      tokenizer_.throw_error("a coefficient is not finite: " + std::to_string(value));
    return value;
  }

  // Reads the index of a variable or of a defined variable, and returns its node.
  int read_variable_node() {
    const int index = tokenizer_.read_index(std::ssize(variable_nodes_), "a variable index");
    if (variable_nodes_[index] == kNoNode)
      tokenizer_.throw_error("the defined variable " + std::to_string(index) +
                             " is used before its definition");
    return variable_nodes_[index];
  }

  void read_row_expression(bool is_objective) {
    const int row = current_row_ = read_row_index(is_objective);
    const int index = is_objective ? row - header_.constraint_count : row;
    if (is_objective) model_.is_maximized[index] = tokenizer_.read_integer() != 0;
    if (model_.expressions[row] != kNoNode)
      tokenizer_.throw_error((is_objective ? "objective " : "constraint ") + std::to_string(index) +
                             " already has an expression");
    tokenizer_.finish_line();
    model_.expressions[row] = read_expression();
  }

  void read_linear_entries(bool is_objective) {
    const int row = read_row_index(is_objective);
    for (int k = read_count_line(); k > 0; --k) {
      poll_periodically();
      model_.rows.push_back(row);
      model_.cols.push_back(tokenizer_.read_index(header_.variable_count, "a variable index"));
      model_.coefficients.push_back(read_finite_double());
      tokenizer_.finish_line();
    }
  }

  void read_defined_variable() {
    const int index =
        tokenizer_.read_index(std::ssize(variable_nodes_), "the index of a defined variable");
    const int term_count = read_count();
    // This is the index, from 1, of the only row that uses the variable, or 0 if several do.
    const long long using_row = tokenizer_.read_integer();
    if (variable_nodes_[index] != kNoNode)
      tokenizer_.throw_error("variable " + std::to_string(index) + " is already defined");
    tokenizer_.finish_line();
    if (0 < using_row && using_row <= std::ssize(model_.expressions))
      current_row_ = static_cast<int>(using_row) - 1;
    int sum = ExpressionGraph::kZero;
    for (int k = 0; k < term_count; ++k) {
      const int variable = read_variable_node();
      const int coefficient = graph_.add_constant(read_finite_double());
      const int term = graph_.add_operation(Op::multiply, coefficient, variable);
      sum = graph_.add_operation(Op::add, sum, term);
      tokenizer_.finish_line();
    }
    variable_nodes_[index] = graph_.add_operation(Op::add, sum, read_expression());
  }

  void read_bounds(bool is_constraint, std::vector<double>& lower, std::vector<double>& upper) {
    if (!lower.empty())
      tokenizer_.throw_error(is_constraint ? "duplicate segment r" : "duplicate segment b");
    tokenizer_.finish_line();
    const int count = is_constraint ? header_.constraint_count : header_.variable_count;
    const char max_type = is_constraint ? kComplementarity : kFixed;
    lower.assign(count, -kInfinity);
    upper.assign(count, kInfinity);
    if (is_constraint) model_.complementary_variables.assign(count, -1);
    for (int k = 0; k < count; ++k) {
      const char type = tokenizer_.read_character();
      if (type < kRange || type > max_type)
        tokenizer_.throw_error(std::string("expected a bound type from 0 to ") + max_type +
                               ", got " + NlTokenizer::quote_text({&type, 1}));
      if (type == kRange || type == kLowerOnly || type == kFixed)
        lower[k] = tokenizer_.read_double();
      if (type == kRange || type == kUpperOnly) upper[k] = tokenizer_.read_double();
      if (type == kFixed) upper[k] = lower[k];
      if (type == kComplementarity) model_.complementary_variables[k] = read_complementary_index();
      tokenizer_.finish_line();
    }
  }

  int read_complementary_index() {
    tokenizer_.read_integer();  // Flags for the finite bounds, which the `b` segment also gives.
    const int index =
        tokenizer_.read_index(header_.variable_count + 1LL, "a complementary variable index");
    if (index == 0) tokenizer_.throw_error("complementary variable indices start at 1, got 0");
    return index - 1;
  }

  // Stores the primal start values. The dual ones are validated and discarded.
  void read_start_values(bool is_primal) {
    const int limit = is_primal ? header_.variable_count : header_.constraint_count;
    for (int k = read_count_line(); k > 0; --k) {
      const int index = tokenizer_.read_index(limit, "the index of a start value");
      const double value = read_finite_double();
      if (is_primal) model_.start[index] = value;
      tokenizer_.finish_line();
    }
  }

  void skip_column_counts() {
    for (int k = read_count_line(); k > 0; --k) {
      tokenizer_.read_integer();
      tokenizer_.finish_line();
    }
  }

  // Skips a suffix, unless it declares special ordered sets, which would change the problem.
  void skip_suffix() {
    const bool is_real = tokenizer_.read_integer() & kRealSuffixFlag;
    const int count = read_count();
    const std::string name = tokenizer_.read_name();
    if (name == "sosno" || name == "sos") throw UnsupportedFeature{"a special ordered set"};
    tokenizer_.finish_line();
    for (int k = 0; k < count; ++k) {
      tokenizer_.read_integer();
      if (is_real) {
        tokenizer_.read_double();
      } else {
        tokenizer_.read_integer();
      }
      tokenizer_.finish_line();
    }
  }

  // Stores the name of an imported function, for the error message if an expression calls it.
  void read_function_declaration() {
    const long long index = tokenizer_.read_integer();
    tokenizer_.read_integer();  // Whether it accepts string arguments.
    tokenizer_.read_integer();  // The number of its arguments.
    function_names_[index] = tokenizer_.read_name();
    tokenizer_.finish_line();
  }

  // Reads an expression in prefix notation. An explicit stack allows any depth.
  int read_expression() {
    pending_operators_.clear();
    while (true) {
      int node = read_expression_token();
      while (node != kNoNode) {
        if (pending_operators_.empty()) return node;
        PendingOperator& top = pending_operators_.back();
        if (top.partial_result != kNoNode) {
          top.partial_result = graph_.add_operation(top.op, top.partial_result, node);
        } else if (get_op_info(top.op).operand_count == 2) {
          top.partial_result = node;
        } else {
          top.partial_result = graph_.add_operation(top.op, node);
        }
        if (--top.missing_operand_count > 0) break;
        node = top.partial_result;
        pending_operators_.pop_back();
      }
    }
  }

  // Returns the node of an operand. For an operator, pushes it and returns kNoNode.
  int read_expression_token() {
    int node = kNoNode;
    poll_periodically();
    switch (const char key = tokenizer_.read_character()) {
      case 'n':
        node = graph_.add_constant(read_finite_double());
        break;
      case 's':
        node = graph_.add_constant(static_cast<double>(tokenizer_.read_integer<std::int16_t>()));
        break;
      case 'l':
        node = graph_.add_constant(static_cast<double>(tokenizer_.read_integer()));
        break;
      case 'v':
        node = read_variable_node();
        break;
      case 'f':
        throw UnsupportedFeature{"the imported function " +
                                 function_names_[tokenizer_.read_integer()]};
      case 'o':
        node = read_operator();
        break;
      default:
        tokenizer_.throw_error("expected an expression, got " + NlTokenizer::quote_text({&key, 1}));
    }
    tokenizer_.finish_line();
    return node;
  }

  // Pushes an operator and returns kNoNode, except that an empty sum is the constant zero.
  int read_operator() {
    const int opcode = tokenizer_.read_index(kOpcodeLimit, "an operator code");
    if (opcode == kLogisticOpcode) {
      // The logistic function is 1/2 + tanh(x / 2) / 2, a form that cannot overflow.
      const int one_half = graph_.add_constant(0.5);
      pending_operators_.insert(pending_operators_.end(), {{Op::add, 1, one_half},
                                                           {Op::multiply, 1, one_half},
                                                           {Op::tanh, 1, kNoNode},
                                                           {Op::multiply, 1, one_half}});
      return kNoNode;
    }
    const std::optional<Op> op = find_nl_operation(opcode);
    if (!op) throw UnsupportedFeature{describe_unsupported_opcode(opcode)};
    if (opcode == kSumOpcode) tokenizer_.finish_line();
    const int operand_count = opcode == kSumOpcode ? read_count() : get_op_info(*op).operand_count;
    if (operand_count == 0) return ExpressionGraph::kZero;
    pending_operators_.push_back({*op, operand_count, kNoNode});
    return kNoNode;
  }

  // Throws if the file ended before all the segments that its header requires.
  void validate_completeness() const {
    const auto require_part = [&](bool is_present, const char* description) {
      if (!is_present)
        tokenizer_.throw_error(std::string("the file is truncated: ") + description +
                               " is missing");
    };
    require_part(std::ranges::count(model_.expressions, kNoNode) == 0, "the expression of a row");
    require_part(std::ssize(model_.row_lower) == header_.constraint_count, "the segment r");
    require_part(std::ssize(model_.lower) == header_.variable_count, "the segment b");
    require_part(std::ssize(model_.rows) >= header_.linear_entry_count,
                 "part of the linear entries");
  }

  NlTokenizer tokenizer_;
  ExpressionGraph& graph_;
  const std::function<void()>& poll_;
  NlHeader header_;
  NlModel model_;
  int current_row_ = -1;  // The row that is being read, or -1.
  long long item_count_ = 0;
  NodeList variable_nodes_;  // The variables, followed by the defined variables.
  std::map<long long, std::string> function_names_;
  std::vector<PendingOperator> pending_operators_;
};

}  // namespace

NlModel read_nl(std::string_view data, ExpressionGraph& graph, const std::function<void()>& poll) {
  return NlReader(data, graph, poll).read_model();
}

}  // namespace bvi
