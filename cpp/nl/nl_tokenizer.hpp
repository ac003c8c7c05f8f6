// Reads the fields of a .nl file. Its ten header lines are text, and the rest is text or binary.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <charconv>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <stdexcept>
#include <string>
#include <string_view>

#include "util/parse_double.hpp"

namespace bvi {

// A cursor into the contents of a file. The read_ functions throw std::invalid_argument if the next
// field is missing or malformed.
class NlTokenizer {
 public:
  explicit NlTokenizer(std::string_view data) : data_(data) {}

  // Reads all further fields as binary, with their bytes reversed if `swap_bytes`.
  void switch_to_binary(bool swap_bytes) {
    is_binary_ = true;
    swap_bytes_ = swap_bytes;
  }

  long long remaining_byte_count() const { return static_cast<long long>(data_.size() - offset_); }

  // Throws std::invalid_argument, with `message` prefixed by the current line or byte.
  [[noreturn]] void throw_error(const std::string& message) const {
    const auto line = std::count(data_.begin(), data_.begin() + offset_, '\n') + 1;
    throw std::invalid_argument(
        (is_binary_ ? "byte " + std::to_string(offset_) : "line " + std::to_string(line)) + ": " +
        message);
  }

  // Skips blanks and line breaks in text. Returns false if that reaches the end of the file.
  bool advance_to_token() {
    while (!is_binary_ && !is_at_end() &&
           (is_blank(data_[offset_]) || is_line_break(data_[offset_])))
      ++offset_;
    return !is_at_end();
  }

  // Skips blanks in text. Returns false if the current line has no further field.
  bool advance_to_field() {
    while (!is_at_end() && is_blank(data_[offset_])) ++offset_;
    return !is_at_end() && !is_line_break(data_[offset_]) && data_[offset_] != kCommentCharacter;
  }

  // Skips the rest of a line of text. The line break is required, because a last line without one
  // may have lost digits.
  void finish_line() {
    if (is_binary_) return;
    while (!is_at_end() && !is_line_break(data_[offset_])) ++offset_;
    if (is_at_end()) throw_truncation_error();
    offset_ += data_.compare(offset_, 2, "\r\n") == 0 ? 2 : 1;
  }

  char read_character() {
    if (!advance_to_token()) throw_truncation_error();
    return data_[offset_++];
  }

  // A binary file stores the integer as a BinaryType.
  template <class BinaryType = std::int32_t>
  long long read_integer() {
    if (is_binary_) return read_binary<BinaryType>();
    const std::string_view text = read_text_field();
    long long value = 0;
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value);
    if (error != std::errc() || end != text.data() + text.size())
      throw_error("expected an integer, got " + quote_text(text));
    return value;
  }

  // Reads an integer in [0, limit). `description` names it in the error message.
  int read_index(long long limit, const char* description) {
    const long long value = read_integer();
    if (value < 0 || value >= limit)
      throw_error(std::string(description) + " is " + std::to_string(value) +
                  ", which is out of range [0, " + std::to_string(limit) + ")");
    return static_cast<int>(value);
  }

  // Reads a number that may be infinite, but not NaN.
  double read_double() {
    if (is_binary_) {
      const double value = read_binary<double>();
      if (std::isnan(value)) throw_error("expected a number, got NaN");
      return value;
    }
    const std::string_view text = read_text_field();
    const double value = parse_double(text);
    if (std::isnan(value)) throw_error("expected a number, got " + quote_text(text));
    return value;
  }

  std::string read_name() {
    if (!is_binary_) return std::string(read_text_field());
    const long long max_length = remaining_byte_count() - static_cast<int>(sizeof(std::int32_t));
    const int length = read_index(max_length + 1, "the length of a name");
    offset_ += length;
    return std::string(data_.substr(offset_ - length, length));
  }

  // Returns the beginning of `text` in quotes, for an error message. Bytes that are not printable
  // ASCII become '?', so that the message is valid UTF-8.
  static std::string quote_text(std::string_view text) {
    std::string excerpt(text.substr(0, kMaxQuotedLength));
    std::ranges::replace_if(excerpt, [](char c) { return c < ' ' || c > '~'; }, '?');
    return '\'' + excerpt + (text.size() > kMaxQuotedLength ? "...'" : "'");
  }

 private:
  static constexpr char kCommentCharacter = '#';
  // The most characters of a field in an error message. A corrupt file can have very long fields.
  static constexpr std::size_t kMaxQuotedLength = 32;

  static bool is_blank(char c) { return c == ' ' || c == '\t'; }
  static bool is_line_break(char c) { return c == '\n' || c == '\r'; }
  bool is_at_end() const { return offset_ == data_.size(); }

  [[noreturn]] void throw_truncation_error() const { throw_error("the file is truncated"); }

  std::string_view read_text_field() {
    if (!advance_to_field() && !is_at_end()) throw_error("a field is missing");
    const std::size_t begin = offset_;
    while (!is_at_end() && !is_blank(data_[offset_]) && !is_line_break(data_[offset_]) &&
           data_[offset_] != kCommentCharacter)
      ++offset_;
    if (is_at_end()) throw_truncation_error();
    return data_.substr(begin, offset_ - begin);
  }

  template <class T>
  T read_binary() {
    std::array<char, sizeof(T)> bytes;
    if (remaining_byte_count() < std::ssize(bytes)) throw_truncation_error();
    std::memcpy(bytes.data(), data_.data() + offset_, sizeof(T));
    if (swap_bytes_) std::ranges::reverse(bytes);
    offset_ += sizeof(T);
    return std::bit_cast<T>(bytes);
  }

  std::string_view data_;
  std::size_t offset_ = 0;
  bool is_binary_ = false;
  bool swap_bytes_ = false;
};

}  // namespace bvi
