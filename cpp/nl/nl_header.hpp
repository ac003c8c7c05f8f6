// Parses the ten header lines of a .nl file.
#pragma once

#include <vector>

#include "nl/nl_tokenizer.hpp"

namespace bvi {

// The parts of the header that the reader uses.
struct NlHeader {
  std::vector<int> options;
  int variable_count = 0;
  int constraint_count = 0;
  int objective_count = 0;
  int defined_variable_count = 0;  // The named subexpressions, which V segments define.
  int linear_entry_count = 0;      // The entries of all J and G segments.
  std::vector<int> integer_variables;
};

// Reads the header, and switches `tokenizer` to binary if the file is. The sum of the counts is at
// most the size of the file, so a corrupt header cannot cause a huge allocation.
NlHeader read_nl_header(NlTokenizer& tokenizer);

}  // namespace bvi
