// A fixed list of short sparse dot products, such as the rows of a sparse matrix.
//
// A loop over a few terms spends more time on loop control than on arithmetic. The dot products are
// therefore sorted by length, and those of equal length share one unrolled loop.
#pragma once

#include <algorithm>
#include <vector>

#include "util/compressed_lists.hpp"

namespace bvi {

// The operand indices of the dot products. The caller of evaluate() supplies the arithmetic.
class DotProductList {
 public:
  // The indices of the two factors of a product.
  struct Term {
    int left, right;
  };
  // The level of a dot product that is not evaluated.
  static constexpr int kExcluded = -1;

  DotProductList() = default;

  // Dot product k consists of terms[k]. It is evaluated after all those of a lower get_level(k),
  // and so may depend on their results.
  template <class LevelFunction>
  DotProductList(const CompressedLists<Term>& terms, LevelFunction get_level) {
    struct SortKey {
      int level, length, index;
    };
    std::vector<SortKey> keys;
    for (int k = 0; k < terms.size(); ++k)
      if (const int level = get_level(k); level != kExcluded)
        keys.push_back({level, terms.length(k), k});
    // Two stable counting sorts order the keys by level, and then by length.
    for (int SortKey::* field : {&SortKey::length, &SortKey::level}) {
      int max_value = 0;
      for (const SortKey& key : keys) max_value = std::max(max_value, key.*field);
      const auto generate_keys = [&](auto add) {
        for (const SortKey& key : keys) add(key.*field, key);
      };
      keys = CompressedLists<SortKey>::from_generator(max_value + 1, generate_keys).items;
    }
    terms_.reserve(terms.items.size());
    for (const SortKey& key : keys) {
      if (groups_.empty() || groups_.back().length != key.length)
        groups_.push_back({key.length, 0});
      ++groups_.back().count;
      indices_.push_back(key.index);
      terms_.insert(terms_.end(), terms[key.index].begin(), terms[key.index].end());
    }
  }

  // Builds a list of independent dot products, and excludes the empty ones.
  explicit DotProductList(const CompressedLists<Term>& terms)
      : DotProductList(terms, [&](int k) { return terms.length(k) > 0 ? 0 : kExcluded; }) {}

  // Calls store(k, sum) for each dot product k, where `sum` adds multiply(left, right) over its
  // terms.
  template <class Multiply, class Store>
  void evaluate(Multiply multiply, Store store) const {
    const Term* terms = terms_.data();
    const int* indices = indices_.data();
    for (const LengthGroup group : groups_) {
      switch (group.length) {
        case 0:
          evaluate_group<0>(group, indices, terms, multiply, store);
          break;
        case 1:
          evaluate_group<1>(group, indices, terms, multiply, store);
          break;
        case 2:
          evaluate_group<2>(group, indices, terms, multiply, store);
          break;
        case 3:
          evaluate_group<3>(group, indices, terms, multiply, store);
          break;
        default:
          evaluate_group<4>(group, indices, terms, multiply, store);
      }
      indices += group.count;
      terms += Index{group.count} * group.length;
    }
  }

 private:
  // `count` consecutive dot products, each of `length` terms.
  struct LengthGroup {
    int length, count;
  };

  // kLength is min(group.length, 4). From four terms on, four independent accumulators hide the
  // latency of an addition.
  template <int kLength, class Multiply, class Store>
  [[gnu::always_inline]] static void evaluate_group(LengthGroup group, const int* indices,
                                                    const Term* terms, Multiply multiply,
                                                    Store store) {
    const auto product = [&](int t) { return multiply(terms[t].left, terms[t].right); };
    for (int k = 0; k < group.count; ++k, terms += group.length) {
      decltype(product(0)) sum{};
      if constexpr (kLength > 0) sum = product(0);
      if constexpr (kLength == 4) {
        auto sum1 = product(1), sum2 = product(2), sum3 = product(3);
        int t = 4;
        for (; t + 4 <= group.length; t += 4) {
          sum = sum + product(t);
          sum1 = sum1 + product(t + 1);
          sum2 = sum2 + product(t + 2);
          sum3 = sum3 + product(t + 3);
        }
        sum = (sum + sum1) + (sum2 + sum3);
        for (; t < group.length; ++t) sum = sum + product(t);
      } else {
        for (int t = 1; t < kLength; ++t) sum = sum + product(t);
      }
      store(indices[k], sum);
    }
  }

  std::vector<LengthGroup> groups_;
  std::vector<int> indices_;  // The caller's index of each dot product, in evaluation order.
  std::vector<Term> terms_;
};

}  // namespace bvi
