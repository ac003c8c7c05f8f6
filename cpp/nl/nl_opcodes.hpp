// The operator codes of the .nl format.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "expression/operations.hpp"

namespace bvi {

// The sum of a list, whose length follows on the next line.
inline constexpr int kSumOpcode = 54;
// The logistic function, which the reader expands into other operations.
inline constexpr int kLogisticOpcode = 79;
// All codes of the format are less than this.
inline constexpr int kOpcodeLimit = 100;

// Returns the operation of `opcode`, or nothing if the graph has no smooth equivalent.
inline std::optional<Op> find_nl_operation(int opcode) {
  switch (opcode) {
    case 0:
    case kSumOpcode:
      return Op::add;
    case 1:
      return Op::subtract;
    case 2:
      return Op::multiply;
    case 3:
      return Op::divide;
    case 5:
    case 76:  // The exponent is a constant.
    case 78:  // The base is a constant.
      return Op::power;
    case 16:
      return Op::negative;
    case 77:
      return Op::square;
    default:
      break;
  }
  // The elementary functions have consecutive codes.
  constexpr int kFirstFunctionOpcode = 37;
  constexpr Op kFunctions[] = {Op::tanh,    Op::tan,     Op::sqrt,   Op::sinh,    Op::sin,
                               Op::log10,   Op::log,     Op::exp,    Op::cosh,    Op::cos,
                               Op::arctanh, Op::arctan2, Op::arctan, Op::arcsinh, Op::arcsin,
                               Op::arccosh, Op::arccos};
  const int index = opcode - kFirstFunctionOpcode;
  if (0 <= index && index < std::ssize(kFunctions)) return kFunctions[index];
  return std::nullopt;
}

// Returns a phrase for an error message, such as "the unsupported operator abs (o15)".
inline std::string describe_unsupported_opcode(int opcode) {
  static const std::map<int, std::string> names = {
      {4, "mod"},    {6, "less"},   {11, "min"},   {12, "max"},      {13, "floor"},
      {14, "ceil"},  {15, "abs"},   {35, "if"},    {55, "div"},      {56, "precision"},
      {57, "round"}, {58, "trunc"}, {59, "count"}, {60, "numberof"}, {64, "piecewise-linear"}};
  const std::string name = names.contains(opcode) ? names.at(opcode) + " " : "";
  return "the unsupported operator " + name + "(o" + std::to_string(opcode) + ")";
}

}  // namespace bvi
