// A jagged array in the layout of a compressed sparse row matrix.
#pragma once

#include <numeric>
#include <span>
#include <vector>

#include "util/simd.hpp"

namespace bvi {

// A sequence of lists, where list k is items[offsets[k]] to items[offsets[k + 1] - 1].
//
// To build the lists in order, append to `items` and call finish_list() after each list. To build
// them in any order, use from_generator().
template <class T>
struct CompressedLists {
  std::vector<Index> offsets{0};
  std::vector<T> items;

  // Builds `list_count` lists by a stable counting sort. generate(add) must call add(list, item)
  // for every item. It runs twice, and must produce the same items both times.
  template <class Generator>
  static CompressedLists from_generator(Index list_count, Generator generate) {
    CompressedLists lists;
    // The counts are shifted by two, so that the second pass leaves each offset at its final value.
    lists.offsets.assign(list_count + 2, 0);
    generate([&](Index list, const T&) { ++lists.offsets[list + 2]; });
    std::partial_sum(lists.offsets.begin(), lists.offsets.end(), lists.offsets.begin());
    lists.items.resize(lists.offsets.back());
    generate([&](Index list, const T& item) { lists.items[lists.offsets[list + 1]++] = item; });
    lists.offsets.pop_back();
    return lists;
  }

  // The number of lists.
  int size() const { return static_cast<int>(offsets.size()) - 1; }
  int length(Index list) const { return static_cast<int>(offsets[list + 1] - offsets[list]); }

  std::span<const T> operator[](Index list) const {
    return {items.data() + offsets[list], items.data() + offsets[list + 1]};
  }

  // Makes a new list of the items that were appended since the previous call.
  void finish_list() { offsets.push_back(std::ssize(items)); }
};

}  // namespace bvi
