// Assigns storage to the update matrices of a multifrontal factorization.
//
// The update matrix of a front lives until its parent is assembled. Each thread keeps those inside
// a task on two stacks, and the upper fronts have two more. A front and its children use different
// stacks, so no update matrix is ever moved. The roots of the tasks' subtrees have fixed storage.
#pragma once

#include <algorithm>
#include <vector>

#include "linalg/multifrontal/symbolic_factorization.hpp"

namespace bvi {

// The offsets and the sizes of the storage, in entries of one triangle.
struct UpdateLayout {
  explicit UpdateLayout(const SymbolicFactorization& symbolic) : offsets(symbolic.fronts.size()) {
    const auto& fronts = symbolic.fronts;
    Index stack_tops[2] = {};
    const auto push_update = [&](int s, Index& stack_size) {
      Index& top = stack_tops[get_stack_index(fronts[s])];
      offsets[s] = top;
      top += fronts[s].update_size();
      stack_size = std::max(stack_size, top);
    };
    const auto pop_update = [&](int s) {
      stack_tops[get_stack_index(fronts[s])] -= fronts[s].update_size();
    };
    // Each task pops all that it pushes, so the stacks are empty between tasks.
    for (const auto& task : symbolic.tasks)
      for (int s = task.begin; s < task.end; ++s) {
        for (const int child : symbolic.children[s]) pop_update(child);
        if (fronts[s].parent < task.end) {
          push_update(s, task_stack_size);
        } else {
          offsets[s] = subtree_root_size;
          subtree_root_size += fronts[s].update_size();
        }
      }
    for (const int s : symbolic.upper_fronts) {
      for (const int child : symbolic.children[s])
        if (std::ranges::binary_search(symbolic.upper_fronts, child)) pop_update(child);
      push_update(s, upper_stack_size);
    }
  }

  static int get_stack_index(const SymbolicFactorization::Front& front) { return front.depth % 2; }

  std::vector<Index> offsets;  // The offset of each front's update matrix in its storage.
  Index task_stack_size = 0, upper_stack_size = 0, subtree_root_size = 0;
};

}  // namespace bvi
