// Reads AMPL's .nl format (D. M. Gay, "Writing .nl Files", 2005) into an expression graph.
#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "expression/expression_graph.hpp"

namespace bvi {

// The contents of a .nl file. The rows are the constraints, followed by the objectives. The body of
// a row is its expression plus its linear entries.
struct NlModel {
  std::vector<int> options;  // The options of the header, which the .sol file must repeat.
  int constraint_count = 0;
  std::vector<int> integer_variables;
  NodeList symbols;      // One for each variable.
  NodeList expressions;  // One for each row.
  // The linear entries, in coordinate format.
  std::vector<int> rows, cols;
  std::vector<double> coefficients;
  std::vector<double> lower, upper, start;   // One for each variable.
  std::vector<double> row_lower, row_upper;  // One for each constraint.
  std::vector<int>
      complementary_variables;    // The variable that each constraint complements, or -1.
  std::vector<int> is_maximized;  // One for each objective.
  // If this is not empty, it describes the unsupported feature at which reading stopped.
  std::string unsupported_feature;
  int unsupported_row = -1;  // The row that uses that feature, or -1 if it is not known.
};

// Parses `data`, and adds its expressions to `graph`. `poll` is called periodically, and may throw.
// Throws std::invalid_argument, with the line or the byte, if the file is malformed.
NlModel read_nl(std::string_view data, ExpressionGraph& graph, const std::function<void()>& poll);

}  // namespace bvi
