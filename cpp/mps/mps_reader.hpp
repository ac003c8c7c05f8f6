// Reads the sections of an MPS file into arrays. Defaults and conventions are left to the caller.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <string>
#include <string_view>
#include <vector>

namespace bvi {

// Nonzero entries in coordinate format, in the order of the file. They may contain duplicates.
struct MpsEntries {
  std::vector<int> rows, cols;
  std::vector<double> values;
  std::vector<std::int64_t> line_numbers;
};

// The contents of an MPS file. The rows include the objective and any other free rows. A value that
// the file does not state is NaN. The names point into the text of the file.
struct MpsContents {
  std::vector<std::string_view> row_names, column_names;
  std::string row_senses;            // 'N', 'L', 'G' or 'E' for each row.
  std::vector<double> rhs, ranges;   // One for each row.
  std::vector<double> lower, upper;  // One for each column.
  std::vector<int> marked_columns;   // The columns between the markers INTORG and INTEND.
  MpsEntries matrix;
  MpsEntries triangular_hessian;  // From QUADOBJ and QSECTION, which list one triangle.
  MpsEntries full_hessian;        // From QMATRIX, which lists both.
  std::map<std::string, std::string_view> set_names;  // For RHS, RANGES and BOUNDS.
  int objective_row = -1;
  int objective_sign = 0;               // 1 for OBJSENSE MIN, -1 for MAX, and 0 if it is absent.
  std::int64_t first_integer_line = 0;  // It is 0 if no variable is an integer.
};

// Parses the UTF-8 `text`. `poll` is called periodically, and may throw. Throws MpsError if a line
// is malformed or unsupported, or contradicts an earlier one.
MpsContents read_mps(std::string_view text, bool is_fixed_format,
                     const std::function<void()>& poll);

}  // namespace bvi
