#include "mps/mps_reader.hpp"

#include <algorithm>
#include <cmath>
#include <initializer_list>
#include <limits>
#include <optional>
#include <unordered_map>
#include <utility>

#include "mps/mps_tokenizer.hpp"

namespace bvi {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kUnspecified = std::numeric_limits<double>::quiet_NaN();

// The records between calls of `poll`, which take a few tens of milliseconds to parse.
constexpr int kPollInterval = 1 << 16;

struct BoundType {
  std::string_view name;
  bool has_value;
  bool is_integer;
  // The bounds that the type sets. If `has_value`, the line's value replaces each that is present.
  std::optional<double> lower, upper;
};

constexpr BoundType kBoundTypes[] = {
    {"UP", true, false, {}, 0.0},         {"LO", true, false, 0.0, {}},
    {"FX", true, false, 0.0, 0.0},        {"UI", true, true, {}, 0.0},
    {"LI", true, true, 0.0, {}},          {"FR", false, false, -kInfinity, kInfinity},
    {"MI", false, false, -kInfinity, {}}, {"PL", false, false, {}, kInfinity},
    {"BV", false, true, 0.0, 1.0}};

using IndexMap = std::unordered_map<std::string_view, int>;

class MpsReader {
 public:
  MpsReader(std::string_view text, bool is_fixed_format)
      : tokenizer_(text,
                   {"NAME", "OBJSENSE", "OBJNAME", "ROWS", "LAZYCONS", "COLUMNS", "RHS", "RANGES",
                    "BOUNDS", "QUADOBJ", "QMATRIX", "QSECTION"},
                   is_fixed_format) {}

  MpsContents read(const std::function<void()>& poll) {
    for (std::int64_t record_count = 1; tokenizer_.advance(); ++record_count) {
      if (record_count % kPollInterval == 0) poll();
      if (record_.is_header) {
        read_header();
      } else if (!is_comment()) {
        read_entry();
      }
    }
    select_objective();
    validate_columns();
    return std::move(contents_);
  }

 private:
  // A name may begin with an asterisk, as Xpress's *RHS* does. A sense or a bound type cannot.
  bool is_comment() const {
    if (!tokens_[0].starts_with('*')) return false;
    if (section_ == "OBJNAME") return objective_name_ || tokens_.size() > 1;
    if (section_ == "ROWS" || section_ == "BOUNDS") return true;
    return record_.may_be_comment() && !is_marker();
  }

  void read_header() {
    if (tokens_.size() == 1) return;
    if (section_ == "OBJSENSE") read_objective_sense(tokens_[1]);
    if (section_ == "OBJNAME") objective_name_ = {tokens_[1], record_.line_number};
    if (section_ == "QSECTION") {
      select_objective();
      if (find_row(tokens_[1]) != contents_.objective_row)
        record_.throw_error("only the objective may be quadratic, but QSECTION names " +
                            quote_name(tokens_[1]));
    }
  }

  void read_entry() {
    if (section_ == "COLUMNS") return is_marker() ? read_marker() : read_column();
    // Lazy constraints differ from other rows only in when a solver enforces them.
    if (section_ == "ROWS" || section_ == "LAZYCONS") return read_row();
    if (section_ == "BOUNDS") return read_bound();
    if (section_ == "RHS") return read_row_values(contents_.rhs);
    if (section_ == "RANGES") return read_row_values(contents_.ranges);
    if (section_ == "QMATRIX") return read_hessian_entry(contents_.full_hessian);
    if (section_.starts_with('Q')) return read_hessian_entry(contents_.triangular_hessian);
    if (section_ == "NAME") throw_layout_error("a section such as ROWS");
    validate_token_count({1}, "one value, or a section such as ROWS");
    if (section_ == "OBJSENSE") return read_objective_sense(tokens_[0]);
    if (objective_name_) record_.throw_error("OBJNAME names a second objective");
    objective_name_ = {tokens_[0], record_.line_number};
  }

  void read_objective_sense(std::string_view token) {
    const std::string prefix = to_upper(token.substr(0, 3));
    if (prefix != "MIN" && prefix != "MAX")
      record_.throw_error("OBJSENSE must be MIN or MAX, got " + quote_name(token));
    const int sign = prefix == "MIN" ? 1 : -1;
    if (contents_.objective_sign == -sign) record_.throw_error("OBJSENSE is both MIN and MAX");
    contents_.objective_sign = sign;
  }

  // The objective is the row that OBJNAME names, or else the first free row.
  void select_objective() {
    std::size_t row = contents_.row_senses.find('N');
    if (objective_name_) {
      const auto [name, line_number] = *objective_name_;
      const auto match = row_indices_.find(name);
      if (match == row_indices_.end() || contents_.row_senses[match->second] != 'N')
        throw MpsError(line_number, "OBJNAME must name a row of sense N, got " + quote_name(name));
      row = match->second;
    }
    if (row == std::string::npos)
      record_.throw_error("there is no objective: ROWS must declare a row of sense N");
    contents_.objective_row = static_cast<int>(row);
  }

  void read_row() {
    const std::string sense = to_upper(tokens_[0]);
    // Gurobi follows the name of each objective with a priority, a weight and two tolerances.
    if (sense == "N" && tokens_.size() == 6)
      record_.throw_error("the model has multiple objectives, which bvi does not support");
    validate_token_count({2}, "a sense and a row");
    if (sense != "N" && sense != "L" && sense != "G" && sense != "E")
      record_.throw_error("a row's sense must be N, L, G or E, got " + quote_name(sense));
    if (!row_indices_.emplace(tokens_[1], static_cast<int>(row_indices_.size())).second)
      record_.throw_error("row " + quote_name(tokens_[1]) + " is declared twice");
    contents_.row_names.push_back(tokens_[1]);
    contents_.row_senses += sense;
    contents_.rhs.push_back(kUnspecified);
    contents_.ranges.push_back(kUnspecified);
  }

  // A line such as "x MARKER 1" is an entry in a row named MARKER.
  bool is_marker() const {
    if (tokens_.size() < 3) return false;
    const std::string keyword = unquote_keyword(tokens_[tokens_.size() - 2]);
    return keyword == "MARKER" && std::isnan(parse_mps_number(tokens_.back()));
  }

  static std::string unquote_keyword(std::string_view token) {
    std::string keyword = to_upper(token);
    std::erase_if(keyword, [](char c) { return c == '\'' || c == '"'; });
    return keyword;
  }

  void read_marker() {
    const std::string type = unquote_keyword(tokens_.back());
    if (type != "INTORG" && type != "INTEND")
      record_.throw_error("the marker " + quote_name(type) + " is not supported");
    is_between_markers_ = type == "INTORG";
  }

  void read_column() {
    validate_token_count({3, 5}, "a column, then one or two rows with values");
    // The entries of a column are usually consecutive, which saves most lookups.
    if (current_column_ < 0 || contents_.column_names[current_column_] != tokens_[0])
      begin_column(tokens_[0]);
    for (std::size_t index = 1; index < tokens_.size(); index += 2)
      add_entry(contents_.matrix, find_row(tokens_[index]), current_column_, tokens_[index + 1]);
  }

  void begin_column(std::string_view name) {
    current_column_ = add_column(name);
    if (!is_between_markers_) return;
    contents_.marked_columns.push_back(current_column_);
    record_integer();
  }

  // Returns the index of the column `name`, which is appended if it is new.
  int add_column(std::string_view name) {
    const auto [match, is_new] =
        column_indices_.emplace(name, static_cast<int>(column_indices_.size()));
    if (is_new) {
      contents_.column_names.push_back(name);
      contents_.lower.push_back(kUnspecified);
      contents_.upper.push_back(kUnspecified);
      is_bound_explicit_.resize(2 * column_indices_.size());
    }
    return match->second;
  }

  void read_hessian_entry(MpsEntries& entries) {
    validate_token_count({3, 5}, "a column, then one or two columns with values");
    const int first = find_column(tokens_[0]);
    for (std::size_t index = 1; index < tokens_.size(); index += 2)
      add_entry(entries, first, find_column(tokens_[index]), tokens_[index + 1]);
  }

  void add_entry(MpsEntries& entries, int row, int column, std::string_view token) {
    const double value = parse_value(token);
    if (std::isinf(value)) record_.throw_error(quote_name(token) + " is not a finite number");
    if (value == 0) return;
    entries.rows.push_back(row);
    entries.cols.push_back(column);
    entries.values.push_back(value);
    entries.line_numbers.push_back(record_.line_number);
  }

  // Reads an entry of RHS or RANGES: an optional set name, followed by pairs of tokens.
  void read_row_values(std::vector<double>& values) {
    validate_token_count({2, 3, 4, 5}, "a set, then one or two rows with values");
    const std::size_t first_pair = tokens_.size() % 2;
    if (first_pair) select_set(tokens_[0]);
    for (std::size_t index = first_pair; index < tokens_.size(); index += 2) {
      double& stored = values[find_row(tokens_[index])];
      assign_once(stored, parse_value(tokens_[index + 1]), tokens_[index]);
    }
  }

  void read_bound() {
    const auto type = std::ranges::find(kBoundTypes, to_upper(tokens_[0]), &BoundType::name);
    if (type == std::end(kBoundTypes))
      record_.throw_error("bound type " + quote_name(tokens_[0]) + " is not supported");
    bool has_set = tokens_.size() == 4;
    if (type->has_value) {
      validate_token_count({3, 4}, "a bound type, a set, a column and a value");
    } else {
      // Some writers add a value to these types, which has no meaning.
      validate_token_count({2, 3, 4}, "a bound type, a set and a column");
      has_set |= tokens_.size() == 3 &&
                 (column_indices_.contains(tokens_[2]) || !column_indices_.contains(tokens_[1]) ||
                  std::isnan(parse_mps_number(tokens_[2])));
    }
    if (has_set) select_set(tokens_[1]);
    const std::string_view name = tokens_[1 + has_set];
    const int column = find_column(name);
    if (tokens_.size() > 2u + has_set) {
      const double value = parse_value(tokens_.back());
      if (type->has_value) return set_bounds(*type, column, value);
    }
    set_bounds(*type, column, {});
  }

  // A value overrides a bound that a type such as FR implied. Other contradictions are errors,
  // because some solvers keep the first bound and others the last.
  void set_bounds(const BoundType& type, int column, std::optional<double> value) {
    if (type.is_integer) record_integer();
    for (const bool is_upper : {false, true}) {
      const std::optional<double>& implied = is_upper ? type.upper : type.lower;
      if (!implied) continue;
      double& stored = (is_upper ? contents_.upper : contents_.lower)[column];
      char& is_explicit = is_bound_explicit_[2 * static_cast<std::size_t>(column) + is_upper];
      if (value && !is_explicit) stored = kUnspecified;
      is_explicit |= value.has_value();
      assign_once(stored, value.value_or(*implied), contents_.column_names[column]);
    }
  }

  void assign_once(double& stored, double value, std::string_view name) const {
    if (!std::isnan(stored) && stored != value)
      record_.throw_error("this value for " + quote_name(name) +
                          " conflicts with an earlier one in " + section_);
    stored = value;
  }

  void select_set(std::string_view name) {
    const std::string_view first = contents_.set_names.try_emplace(section_, name).first->second;
    if (name != first && to_upper(name) != to_upper(first))
      record_.throw_error(section_ + " has a second set " + quote_name(name) + " after " +
                          quote_name(first) +
                          ", which some solvers ignore and others merge; delete or rename it");
  }

  void record_integer() {
    if (!contents_.first_integer_line) contents_.first_integer_line = record_.line_number;
  }

  int find_row(std::string_view name) const {
    const auto match = row_indices_.find(name);
    if (match == row_indices_.end())
      record_.throw_error("ROWS declares no row " + quote_name(name));
    return match->second;
  }

  // Returns the index of a column that is mentioned outside COLUMNS.
  int find_column(std::string_view name) {
    const std::size_t column_count = column_indices_.size();
    const int column = add_column(name);
    if (column_indices_.size() > column_count) undeclared_columns_[column] = record_.line_number;
    return column;
  }

  // HiGHS omits from COLUMNS a variable that occurs only in the quadratic objective. Such a column
  // has a diagonal entry there, which distinguishes it from a misspelled name.
  void validate_columns() {
    for (const MpsEntries* entries : {&contents_.triangular_hessian, &contents_.full_hessian})
      for (std::size_t index = 0; index < entries->rows.size(); ++index)
        if (entries->rows[index] == entries->cols[index])
          undeclared_columns_.erase(entries->rows[index]);
    if (undeclared_columns_.empty()) return;
    const auto [column, line_number] = *undeclared_columns_.begin();
    throw MpsError(line_number,
                   "COLUMNS declares no column " + quote_name(contents_.column_names[column]));
  }

  double parse_value(std::string_view token) const {
    const double value = parse_mps_number(token);
    if (std::isnan(value)) record_.throw_error(quote_name(token) + " is not a number");
    return value;
  }

  void validate_token_count(std::initializer_list<std::size_t> counts, const char* layout) const {
    if (std::ranges::find(counts, tokens_.size()) == counts.end()) throw_layout_error(layout);
  }

  [[noreturn]] void throw_layout_error(const char* layout) const {
    record_.throw_error(std::string("expected ") + layout + ", got " + quote_name(record_.line));
  }

  MpsTokenizer tokenizer_;
  // The tokenizer's current record, and two of its members.
  const MpsRecord& record_ = tokenizer_.record();
  const std::string& section_ = record_.section;
  const std::vector<std::string_view>& tokens_ = record_.tokens;

  MpsContents contents_;
  IndexMap row_indices_, column_indices_;
  // For the lower and then the upper bound of each column, whether a line has stated its value.
  std::vector<char> is_bound_explicit_;
  std::optional<std::pair<std::string_view, std::int64_t>> objective_name_;  // With its line.
  std::map<int, std::int64_t> undeclared_columns_;  // With the line that first mentions each.
  int current_column_ = -1;
  bool is_between_markers_ = false;
};

}  // namespace

MpsContents read_mps(std::string_view text, bool is_fixed_format,
                     const std::function<void()>& poll) {
  return MpsReader(text, is_fixed_format).read(poll);
}

}  // namespace bvi
