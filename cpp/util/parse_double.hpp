// Converts text to a floating-point number, for the file readers.
#pragma once

#include <charconv>
#include <cmath>
#include <cstdlib>
#include <string>
#include <string_view>

namespace bvi {

// Returns NaN if `text`, which must not be empty, is not a number.
inline double parse_double(std::string_view text) {
#ifdef __cpp_lib_to_chars
  double parsed = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), parsed);
  if (error == std::errc() && end == text.data() + text.size()) return parsed;
#endif
  // strtod is slower, but also accepts a plus sign and numbers that overflow or underflow.
  const std::string terminated_text(text);
  char* parsed_end = nullptr;
  const double value = std::strtod(terminated_text.c_str(), &parsed_end);
  return parsed_end == terminated_text.c_str() + terminated_text.size() ? value : std::nan("");
}

}  // namespace bvi
