// Parallel loops with cooperative cancellation, and a partition of a loop that makes its sums
// independent of the thread count.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>
#include <utility>
#include <vector>

#include "parallel/thread_pool.hpp"
#include "util/simd.hpp"

namespace bvi {

// check_interrupt_periodically() reads the clock once in this many steps, which makes the cost of
// the check negligible for steps of a few instructions.
inline constexpr Index kInterruptCheckPeriod = 65536;

// The thread count and the cancellation state of one kernel.
class ParallelContext {
 public:
  // `thread_index` is less than thread_count(), and is 0 on the calling thread.
  using Task = std::function<void(Index task_index, int thread_index)>;

  // `poll`, which may be empty, is called periodically on the thread that called parallel_for().
  // It cancels the computation by throwing an exception.
  ParallelContext(int thread_count, std::function<void()> poll);

  int thread_count() const { return thread_count_; }

  // Runs tasks 0 to task_count - 1 in any order, and rethrows the first exception. A nested call
  // runs serially on the thread that makes it, with a `thread_index` of 0.
  void parallel_for(Index task_count, const Task& task);

  // Like parallel_for(), but does not call `poll`.
  void parallel_for_uninterruptible(Index task_count, const Task& task);

  // Throws if `poll` throws or another task has failed. A long task must call this regularly.
  void check_interrupt();

  // Calls check_interrupt() if `step` is a multiple of kInterruptCheckPeriod. It is for loops whose
  // steps are too short to read the clock in each.
  void check_interrupt_periodically(Index step) {
    if (step % kInterruptCheckPeriod == 0) check_interrupt();
  }

 private:
  // Unwinds the remaining tasks after the first exception.
  struct Cancelled {};
  using Clock = std::chrono::steady_clock;

  void run_pending_tasks(int thread_index);
  // Stores the current exception, if it is the first, and cancels the other tasks.
  void record_exception();

  int thread_count_;
  std::function<void()> poll_;
  std::shared_ptr<ThreadPool> pool_;
  std::mutex exception_mutex_;
  std::atomic<Index> next_task_index_{0};
  std::atomic<bool> is_cancelled_{false};
  bool is_running_ = false;
  const Task* task_ = nullptr;
  Index task_count_ = 0;
  std::exception_ptr first_exception_;
  std::thread::id calling_thread_ = std::this_thread::get_id();
  Clock::time_point next_poll_time_ = Clock::now();
};

// A partition of `item_count` items into contiguous chunks of nearly equal size.
//
// The partition does not depend on the thread count. A sum that is computed chunk by chunk, and
// then added in chunk order, is therefore bitwise identical for any number of threads.
struct ChunkPartition {
  Index item_count = 0;
  Index chunk_count = 0;

  ChunkPartition() = default;
  ChunkPartition(Index total_item_count, Index max_chunk_count)
      : item_count(total_item_count), chunk_count(std::min(total_item_count, max_chunk_count)) {}

  Index begin(Index chunk) const { return item_count * chunk / chunk_count; }
  Index end(Index chunk) const { return begin(chunk + 1); }
};

}  // namespace bvi
