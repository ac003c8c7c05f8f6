// The operations of an expression graph, and their numerical evaluation.
#pragma once

#include <cmath>
#include <cstdint>

namespace bvi {

// The arithmetic operations, as X(name, operand count, is smooth, value for the operands a and b).
#define BVI_OPERATIONS(X)                              \
  X(add, 2, true, a + b)                               \
  X(subtract, 2, true, a - b)                          \
  X(multiply, 2, true, (a * b))                        \
  X(divide, 2, true, a / b)                            \
  X(power, 2, true, std::pow(a, b))                    \
  X(arctan2, 2, true, std::atan2(a, b))                \
  X(hypot, 2, true, std::hypot(a, b))                  \
  X(negative, 1, true, -a)                             \
  X(square, 1, true, (a * a))                          \
  X(sqrt, 1, true, std::sqrt(a))                       \
  X(exp, 1, true, std::exp(a))                         \
  X(expm1, 1, true, std::expm1(a))                     \
  X(log, 1, true, std::log(a))                         \
  X(log1p, 1, true, std::log1p(a))                     \
  X(log10, 1, true, std::log10(a))                     \
  X(sin, 1, true, std::sin(a))                         \
  X(cos, 1, true, std::cos(a))                         \
  X(tan, 1, true, std::tan(a))                         \
  X(arcsin, 1, true, std::asin(a))                     \
  X(arccos, 1, true, std::acos(a))                     \
  X(arctan, 1, true, std::atan(a))                     \
  X(sinh, 1, true, std::sinh(a))                       \
  X(cosh, 1, true, std::cosh(a))                       \
  X(tanh, 1, true, std::tanh(a))                       \
  X(arcsinh, 1, true, std::asinh(a))                   \
  X(arccosh, 1, true, std::acosh(a))                   \
  X(arctanh, 1, true, std::atanh(a))                   \
  X(erf, 1, true, std::erf(a))                         \
  X(absolute, 1, false, std::abs(a))                   \
  X(sign, 1, false, (a > 0) - (a < 0))                 \
  X(floor, 1, false, std::floor(a))                    \
  X(ceil, 1, false, std::ceil(a))                      \
  X(logical_not, 1, false, a == 0)                     \
  X(minimum, 2, false, std::fmin(a, b))                \
  X(maximum, 2, false, std::fmax(a, b))                \
  X(fmod, 2, false, std::fmod(a, b))                   \
  X(nearest_remainder, 2, false, std::remainder(a, b)) \
  X(copysign, 2, false, std::copysign(a, b))           \
  X(less, 2, false, a < b)                             \
  X(less_equal, 2, false, a <= b)                      \
  X(equal, 2, false, a == b)                           \
  X(not_equal, 2, false, a != b)                       \
  X(logical_and, 2, false, a != 0 && b != 0)           \
  X(logical_or, 2, false, a != 0 || b != 0)            \
  X(if_else_zero, 2, false, a != 0 ? b : 0.0)

// The arithmetic operations, followed by the structural ones. Python receives the codes in this
// order, through kOperations.
enum class Op : std::uint8_t {
#define BVI_ENUMERATOR(name, operand_count, is_smooth, value) name,
  BVI_OPERATIONS(BVI_ENUMERATOR)
#undef BVI_ENUMERATOR
      constant,
  symbol,
  arguments,  // A cell of a linked list: `left` is an argument, and `right` is the next cell.
  call,       // A call of an external function, whose `left` is the list of its arguments.
};

struct OpInfo {
  const char* name;
  int operand_count;
  bool is_smooth;
};

// The properties of each operation, indexed by its code.
inline constexpr OpInfo kOperations[] = {
#define BVI_OP_INFO(name, operand_count, is_smooth, value) {#name, operand_count, is_smooth},
    BVI_OPERATIONS(BVI_OP_INFO)
#undef BVI_OP_INFO
        {"constant", 0, true},
    {"symbol", 0, true},
    {"arguments", 2, true},
    {"call", 1, true}};

constexpr const OpInfo& get_op_info(Op op) { return kOperations[static_cast<int>(op)]; }

// Sets out[k] = op(left[k], right[k]) for each k below `count`. A structural `op` writes nothing.
inline void evaluate_op(Op op, const double* left, const double* right, double* out, int count) {
  switch (op) {
#define BVI_CASE(name, operand_count, is_smooth, value)        \
  case Op::name:                                               \
    for (int k = 0; k < count; ++k) {                          \
      [[maybe_unused]] const double a = left[k], b = right[k]; \
      out[k] = value;                                          \
    }                                                          \
    break;
    BVI_OPERATIONS(BVI_CASE)
#undef BVI_CASE
    default:
      break;
  }
}

}  // namespace bvi
