// Splits MPS files, and the time and stoch files of SMPS, into sections and tokenized lines.
#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

namespace bvi {

// A syntax error, or an unsupported or ambiguous construct. what() is valid UTF-8.
struct MpsError : std::runtime_error {
  MpsError(std::int64_t number, const std::string& message)
      : std::runtime_error(message), line_number(number) {}
  std::int64_t line_number;
};

// The header of `section`, or one of its entries. The views point into the tokenizer's text.
struct MpsRecord {
  std::int64_t line_number = 0;
  std::string_view line;
  std::string section;  // In upper case. It is empty before the first header.
  std::vector<std::string_view> tokens;
  bool is_header = false;

  // Returns true for an indented line that begins with an asterisk and contains no number. It is a
  // comment unless the section has entries that consist of names alone.
  bool may_be_comment() const;

  [[noreturn]] void throw_error(const std::string& message) const {
    throw MpsError(line_number, message);
  }
};

// Returns the value of `token`, which may have a Fortran exponent as in 1.5D+02, or else NaN.
double parse_mps_number(std::string_view token);

std::string to_upper(std::string_view text);

// Returns the beginning of `text` in quotes, for an error message.
std::string quote_name(std::string_view text);

// A cursor over the records of a file. It skips blank lines and comments. A comment is a line with
// an asterisk in column 1, a line whose first token consists of asterisks, or the rest of a line
// after a single dollar sign.
//
// Tokens are separated by white space. In fixed format, those that share a name field are joined,
// so a name may contain spaces and a number that overflows its field keeps all its digits.
class MpsTokenizer {
 public:
  // `text` is UTF-8, and must outlive the tokenizer. `sections` lists the valid section names.
  MpsTokenizer(std::string_view text, std::vector<std::string> sections, bool is_fixed_format);

  // Advances to the next record, and returns false after ENDATA. Throws MpsError for an unknown or
  // unsupported section, if ENDATA is missing, and if anything but comments follows it.
  bool advance();

  const MpsRecord& record() const { return record_; }

 private:
  bool read_tokens();
  void split_line();
  void join_name_fields();
  bool is_header(const std::string& keyword) const;
  void validate_section() const;
  void validate_end();

  std::string_view remaining_text_;
  std::vector<std::string> sections_;
  bool is_fixed_format_;
  MpsRecord record_;
  // Whether the current section is one that has no numeric entries, such as NAME.
  bool is_in_preamble_ = true;
  // What the current section defines if bvi does not support it, and empty otherwise.
  std::string_view unsupported_feature_;
};

}  // namespace bvi
