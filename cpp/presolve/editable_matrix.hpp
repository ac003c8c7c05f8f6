// A sparse matrix with access by row and by column, in which entries can be inserted and removed.
#pragma once

#include <algorithm>
#include <cmath>
#include <span>
#include <utility>
#include <vector>

namespace bvi {

// Returns a + b, or 0 if that is only the round-off error of the terms.
inline double add_with_cancellation(double a, double b) {
  // A sum of at most this fraction of its terms has no correct digits after a few operations.
  constexpr double kCancellationTolerance = 1e-14;
  return std::abs(a + b) <= kCancellationTolerance * std::abs(b) ? 0.0 : a + b;
}

// Removal is lazy: it sets the value of an entry to 0, and the index lists are compacted when they
// are next copied.
class EditableMatrix {
 public:
  struct Entry {
    int row, col;
    double value;
  };

  // `entries` must have no duplicates.
  EditableMatrix(int row_count, int column_count, std::vector<Entry> entries)
      : entries_(std::move(entries)), rows_(row_count), columns_(column_count) {
    std::erase_if(entries_, [](const Entry& entry) { return entry.value == 0; });
    for (const Entry& entry : entries_) {
      ++rows_[entry.row].capacity;
      ++columns_[entry.col].capacity;
    }
    std::size_t end = 0;
    for (std::vector<EntryList>* lists : {&rows_, &columns_})
      for (EntryList& list : *lists) list.begin = std::exchange(end, end + list.capacity);
    index_pool_.resize(end);
    for (int k = 0; k < std::ssize(entries_); ++k) link_entry(k);
  }

  // The numbers of nonzero entries.
  int row_size(int i) const { return rows_[i].nonzero_count; }
  int column_size(int j) const { return columns_[j].nonzero_count; }

  // Adds `value` to the entry (i, j), and removes the entry if the sum cancels.
  void add_to_entry(int i, int j, double value) {
    for (const int k : get_indices(rows_[i].size < columns_[j].size ? rows_[i] : columns_[j])) {
      Entry& entry = entries_[k];
      if (entry.value == 0 || entry.row != i || entry.col != j) continue;
      entry.value = add_with_cancellation(entry.value, value);
      if (entry.value == 0) remove_entry(entry);
      return;
    }
    entries_.push_back({i, j, value});
    link_entry(static_cast<int>(entries_.size()) - 1);
  }

  // These return copies in `out`, which stay valid when the matrix changes.
  void copy_row(int i, std::vector<Entry>& out) { copy_entries(rows_[i], out); }
  void copy_column(int j, std::vector<Entry>& out) { copy_entries(columns_[j], out); }

  void clear_row(int i) { remove_entries(rows_[i]); }
  void clear_column(int j) { remove_entries(columns_[j]); }

 private:
  // A row or a column: a range of `index_pool_`, which may include removed entries.
  struct EntryList {
    std::size_t begin = 0;
    int size = 0, capacity = 0;
    int nonzero_count = 0;
  };

  std::span<int> get_indices(const EntryList& list) {
    return std::span(index_pool_).subspan(list.begin, list.size);
  }

  // Appends entry `k` to its row and its column. A full list moves to the end of the pool.
  void link_entry(int k) {
    for (EntryList* list : {&rows_[entries_[k].row], &columns_[entries_[k].col]}) {
      if (list->size == list->capacity) {
        const std::size_t begin = index_pool_.size();
        list->capacity = 2 * list->capacity + 1;
        index_pool_.resize(begin + list->capacity);
        std::ranges::copy(get_indices(*list), index_pool_.begin() + begin);
        list->begin = begin;
      }
      index_pool_[list->begin + list->size++] = k;
      ++list->nonzero_count;
    }
  }

  void remove_entry(Entry& entry) {
    entry.value = 0;
    --rows_[entry.row].nonzero_count;
    --columns_[entry.col].nonzero_count;
  }

  void copy_entries(EntryList& list, std::vector<Entry>& out) {
    const std::span<int> indices = get_indices(list);
    if (list.size > list.nonzero_count)
      std::ranges::remove_if(indices, [&](int k) { return entries_[k].value == 0; });
    list.size = list.nonzero_count;
    out.resize(list.size);
    for (int k = 0; k < list.size; ++k) out[k] = entries_[indices[k]];
  }

  void remove_entries(EntryList& list) {
    for (const int k : get_indices(list))
      if (entries_[k].value != 0) remove_entry(entries_[k]);
    list.size = 0;
  }

  std::vector<Entry> entries_;
  std::vector<EntryList> rows_, columns_;
  std::vector<int> index_pool_;  // Indices of `entries_`.
};

}  // namespace bvi
