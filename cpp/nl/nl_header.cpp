#include "nl/nl_header.hpp"

#include <limits>
#include <utility>

namespace bvi {
namespace {

// The format allows at most this many options on the first line.
constexpr int kMaxOptionCount = 9;
// No later line of the header has more fields than this.
constexpr int kMaxFieldCount = 6;

// The codes of the floating-point format of a binary file.
constexpr int kUnspecifiedArithmetic = 0;
constexpr int kIeeeLittleEndian = 1;
constexpr int kIeeeBigEndian = 2;

// Reads a line with at least `min_field_count` counts, and returns the first kCount. The missing
// ones are 0.
template <int kCount>
std::array<long long, kCount> read_counts(NlTokenizer& tokenizer, int min_field_count) {
  std::array<long long, kCount> counts{};
  for (int k = 0; k < kMaxFieldCount && (k < min_field_count || tokenizer.advance_to_field());
       ++k) {
    const int count =
        tokenizer.read_index(std::numeric_limits<int>::max(), "a count in the header");
    if (k < kCount) counts[k] = count;
  }
  tokenizer.finish_line();
  return counts;
}

// Validates a line whose counts the reader does not use.
void skip_counts(NlTokenizer& tokenizer) { read_counts<2>(tokenizer, 2); }

std::vector<int> read_options(NlTokenizer& tokenizer) {
  std::vector<int> options(tokenizer.advance_to_field()
                               ? tokenizer.read_index(kMaxOptionCount + 1, "the number of options")
                               : 0);
  for (int& option : options)
    option = tokenizer.advance_to_field() ? static_cast<int>(tokenizer.read_integer()) : 0;
  tokenizer.finish_line();
  return options;
}

}  // namespace

NlHeader read_nl_header(NlTokenizer& tokenizer) {
  const char format = tokenizer.read_character();
  if (format != 'g' && format != 'b')
    tokenizer.throw_error("a .nl file must start with g (text) or b (binary), got " +
                          NlTokenizer::quote_text({&format, 1}));
  NlHeader header;
  header.options = read_options(tokenizer);
  const auto [variable_count, constraint_count, objective_count] = read_counts<3>(tokenizer, 3);
  skip_counts(tokenizer);  // Nonlinear constraints and objectives.
  skip_counts(tokenizer);  // Network constraints.
  const auto [constraint_nonlinear_count, objective_nonlinear_count, both_nonlinear_count] =
      read_counts<3>(tokenizer, 2);
  [[maybe_unused]] const auto [network_variable_count, function_count, arithmetic] =
      read_counts<3>(tokenizer, 2);
  const auto [binary_count, linear_integer_count, both_integer_count, constraint_integer_count,
              objective_integer_count] = read_counts<5>(tokenizer, 2);
  const auto [jacobian_entry_count, gradient_entry_count] = read_counts<2>(tokenizer, 2);
  skip_counts(tokenizer);  // The maximum lengths of names.
  long long defined_variable_count = 0;
  for (const long long count : read_counts<5>(tokenizer, 3)) defined_variable_count += count;

  // Each of these items takes at least one byte of the file.
  const long long item_count = variable_count + constraint_count + objective_count +
                               defined_variable_count + jacobian_entry_count + gradient_entry_count;
  if (item_count >
      std::min<long long>(tokenizer.remaining_byte_count(), std::numeric_limits<int>::max()))
    tokenizer.throw_error(
        "the header claims " + std::to_string(variable_count) + " variables, " +
        std::to_string(constraint_count) + " constraints and " +
        std::to_string(jacobian_entry_count) + " entries, too many for the remaining " +
        std::to_string(tokenizer.remaining_byte_count()) + " bytes; the file may be truncated");
  header.variable_count = static_cast<int>(variable_count);
  header.constraint_count = static_cast<int>(constraint_count);
  header.objective_count = static_cast<int>(objective_count);
  header.defined_variable_count = static_cast<int>(defined_variable_count);
  header.linear_entry_count = static_cast<int>(jacobian_entry_count + gradient_entry_count);

  // The variables form four groups: nonlinear in both constraints and objectives, in constraints
  // only, in objectives only, and linear. The integer variables are at the end of each group.
  const std::pair<long long, long long> groups[] = {
      {both_nonlinear_count, both_integer_count},
      {constraint_nonlinear_count, constraint_integer_count},
      {std::max(constraint_nonlinear_count, objective_nonlinear_count), objective_integer_count},
      {variable_count, binary_count + linear_integer_count}};
  for (const auto& [group_end, integer_count] : groups) {
    if (integer_count > group_end || group_end > variable_count)
      tokenizer.throw_error(
          "the variable counts of the header are inconsistent: " + std::to_string(integer_count) +
          " integers among the first " + std::to_string(group_end) + " of " +
          std::to_string(variable_count) + " variables");
    for (long long j = group_end - integer_count; j < group_end; ++j)
      header.integer_variables.push_back(static_cast<int>(j));
  }

  if (format == 'b') {
    constexpr int kNativeArithmetic =
        std::endian::native == std::endian::little ? kIeeeLittleEndian : kIeeeBigEndian;
    if (arithmetic > kIeeeBigEndian)
      tokenizer.throw_error("the numbers are not in IEEE format: the arithmetic code is " +
                            std::to_string(arithmetic));
    tokenizer.switch_to_binary(arithmetic != kUnspecifiedArithmetic &&
                               arithmetic != kNativeArithmetic);
  }
  return header;
}

}  // namespace bvi
