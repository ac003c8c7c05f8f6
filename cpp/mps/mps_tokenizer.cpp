#include "mps/mps_tokenizer.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "util/parse_double.hpp"

namespace bvi {
namespace {

using namespace std::string_view_literals;

// The most bytes of a name in an error message. A corrupt file can have very long tokens.
constexpr std::size_t kMaxQuotedLength = 100;

// The zero-based character ranges of the three name fields in fixed format.
constexpr std::array<std::pair<int, int>, 3> kNameFields{{{4, 12}, {14, 22}, {39, 47}}};

// The sections of format extensions that bvi cannot represent, and what each of them defines.
constexpr std::pair<std::string_view, std::string_view> kUnsupportedSections[] = {
    {"QCMATRIX", "a quadratic constraint"},
    {"CSECTION", "a cone"},
    {"INDICATORS", "indicator constraints"},
    {"GENCONS", "general constraints"},
    {"PWLOBJ", "a piecewise-linear objective"},
    {"PWLNAM", "piecewise-linear constraints"},
    {"DELAYEDROWS", "delayed rows"},
    {"MODELCUTS", "cuts"},
    {"USERCUTS", "cuts"},
    {"SOS", "special ordered sets"},
    {"SETS", "special ordered sets"},
    {"CHANCE", "chance constraints"},
    {"ICC", "integrated chance constraints"},
    {"SIMPLE", "simple recourse"}};

constexpr std::array kPreambleSections{"NAME"sv, "OBJSENSE"sv, "OBJNAME"sv, "TIME"sv, "STOCH"sv};

// The sections whose header has further tokens, and may follow a section with entries.
constexpr std::array kSectionsWithArguments{"OBJSENSE"sv, "OBJNAME"sv, "QSECTION"sv, "QCMATRIX"sv,
                                            "CSECTION"sv, "INDEP"sv,   "BLOCKS"sv,   "SCENARIOS"sv};

bool contains(const auto& names, std::string_view name) {
  return std::ranges::find(names, name) != names.end();
}

// 0x1A is the end-of-file marker of DOS.
bool is_blank(char c) { return c == ' ' || c == '\t' || c == '\f' || c == '\v' || c == '\x1a'; }

bool is_line_break(char c) { return c == '\n' || c == '\r'; }

bool is_continuation_byte(char c) { return (c & 0xC0) == 0x80; }

bool is_number(std::string_view token) { return !std::isnan(parse_mps_number(token)); }

std::string_view find_unsupported_feature(std::string_view section) {
  for (const auto& [name, feature] : kUnsupportedSections)
    if (name == section) return feature;
  return {};
}

}  // namespace

double parse_mps_number(std::string_view token) {
  if (token.find_first_of("dDxX") == token.npos) return parse_double(token);
  std::string text = to_upper(token);
  std::ranges::replace(text, 'D', 'E');
  // strtod would accept a hexadecimal number.
  return text.find('X') == text.npos ? parse_double(text) : std::nan("");
}

std::string to_upper(std::string_view text) {
  std::string result(text);
  for (char& c : result)
    if (c >= 'a' && c <= 'z') c = static_cast<char>(c - 'a' + 'A');
  return result;
}

std::string quote_name(std::string_view text) {
  std::size_t length = std::min(text.size(), kMaxQuotedLength);
  while (length < text.size() && is_continuation_byte(text[length])) ++length;
  std::string excerpt(text.substr(0, length));
  std::ranges::replace_if(excerpt, [](unsigned char c) { return c < ' '; }, ' ');
  return '\'' + excerpt + (length < text.size() ? "...'" : "'");
}

bool MpsRecord::may_be_comment() const {
  return tokens[0].starts_with('*') && std::ranges::none_of(tokens, is_number);
}

MpsTokenizer::MpsTokenizer(std::string_view text, std::vector<std::string> sections,
                           bool is_fixed_format)
    : remaining_text_(text), sections_(std::move(sections)), is_fixed_format_(is_fixed_format) {}

bool MpsTokenizer::advance() {
  while (read_tokens()) {
    const std::string keyword = to_upper(record_.tokens[0]);
    record_.is_header = is_header(keyword);
    if (!record_.is_header) {
      if (!record_.may_be_comment()) validate_section();
      if (is_fixed_format_) join_name_fields();
      return true;
    }
    if (keyword == "ENDATA") {
      validate_end();
      return false;
    }
    record_.section = keyword;
    is_in_preamble_ = contains(kPreambleSections, keyword);
    // An unsupported section is an error only if it has an entry.
    unsupported_feature_ = find_unsupported_feature(keyword);
    if (unsupported_feature_.empty()) return true;
  }
  throw MpsError(std::max<std::int64_t>(record_.line_number, 1),
                 "the file ends without ENDATA; it may be truncated");
}

// Advances to the next line that is not blank or a comment. Returns false at the end of the text.
bool MpsTokenizer::read_tokens() {
  while (!remaining_text_.empty()) {
    const auto line_end = std::ranges::find_if(remaining_text_, is_line_break);
    record_.line = {remaining_text_.begin(), line_end};
    ++record_.line_number;
    remaining_text_.remove_prefix(record_.line.size());
    if (!remaining_text_.empty())
      remaining_text_.remove_prefix(remaining_text_.starts_with("\r\n") ? 2 : 1);
    if (record_.line.starts_with('*')) continue;
    split_line();
    const auto& tokens = record_.tokens;
    if (!tokens.empty() && tokens[0].find_first_not_of('*') != std::string_view::npos) return true;
  }
  return false;
}

void MpsTokenizer::split_line() {
  record_.tokens.clear();
  const auto line_end = record_.line.end();
  for (auto end = record_.line.begin();;) {
    const auto begin = std::find_if_not(end, line_end, is_blank);
    end = std::find_if(begin, line_end, is_blank);
    const std::string_view token(begin, end);
    if (token.empty() || token == "$") return;
    record_.tokens.push_back(token);
  }
}

void MpsTokenizer::join_name_fields() {
  auto& tokens = record_.tokens;
  // The number of characters that precede `position`, which only moves forward.
  const char* position = record_.line.data();
  std::ptrdiff_t column = 0;
  const auto advance_column = [&](const char* target) {
    for (; position < target; ++position) column += !is_continuation_byte(*position);
    return column;
  };
  std::size_t token_count = 0;
  std::ptrdiff_t previous_begin = -1;
  for (const std::string_view token : tokens) {
    const char* token_end = token.data() + token.size();
    const std::ptrdiff_t begin = advance_column(token.data()), end = advance_column(token_end);
    if (std::ranges::any_of(kNameFields, [&](const auto& field) {
          return field.first <= previous_begin && end <= field.second;
        })) {
      tokens[token_count - 1] = {tokens[token_count - 1].data(), token_end};
    } else {
      tokens[token_count++] = token;
      previous_begin = begin;
    }
  }
  tokens.resize(token_count);
}

// Indentation alone does not identify a header. Free format has entries in column 1, some writers
// indent their headers, and a row, a column or a set may have the name of a section.
bool MpsTokenizer::is_header(const std::string& keyword) const {
  if (keyword != "ENDATA" && !contains(sections_, keyword) &&
      find_unsupported_feature(keyword).empty())
    return false;
  const auto& tokens = record_.tokens;
  if (is_in_preamble_ || tokens.size() == 1) return true;
  if (tokens.size() > 2 && is_number(tokens.back())) return false;
  return !is_blank(record_.line[0]) || contains(kSectionsWithArguments, keyword);
}

// Checks that the current line, which is not a header, can be an entry of the current section.
void MpsTokenizer::validate_section() const {
  if (!unsupported_feature_.empty())
    record_.throw_error("the section " + record_.section + " defines " +
                        std::string(unsupported_feature_) + ", which bvi does not support");
  const bool resembles_header = record_.tokens.size() == 1 && !is_blank(record_.line[0]) &&
                                !is_in_preamble_ && record_.section != "PERIODS";
  if (!record_.section.empty() && !resembles_header) return;
  std::string section_list;
  for (const std::string& section : sections_) section_list += section + ", ";
  record_.throw_error("expected one of the MPS sections " + section_list + "ENDATA, got " +
                      quote_name(record_.tokens[0]));
}

void MpsTokenizer::validate_end() {
  while (read_tokens())
    if (!record_.may_be_comment() && to_upper(record_.tokens[0]) != "ENDATA")
      record_.throw_error(quote_name(record_.line) +
                          " follows ENDATA; move it before ENDATA, or delete it");
}

}  // namespace bvi
