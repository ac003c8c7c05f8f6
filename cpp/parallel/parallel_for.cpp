#include "parallel/parallel_for.hpp"

#include <utility>

namespace bvi {
namespace {

// The minimum time between calls of `poll`. Each call acquires the GIL, and this delay is too
// short for a user to notice after an interrupt.
constexpr std::chrono::milliseconds kPollInterval{50};

}  // namespace

ParallelContext::ParallelContext(int thread_count, std::function<void()> poll)
    : thread_count_(std::max(thread_count, 1)), poll_(std::move(poll)) {}

void ParallelContext::parallel_for(Index task_count, const Task& task) {
  if (is_running_) {
    for (Index task_index = 0; task_index < task_count; ++task_index) task(task_index, 0);
    return;
  }
  const int worker_count = static_cast<int>(std::min<Index>(thread_count_, task_count)) - 1;
  if (worker_count > 0) pool_ = ThreadPool::get_thread_local_pool();
  const bool use_pool = worker_count > 0 && !pool_->is_busy();
  // Another context may have grown the pool beyond the thread count of this one.
  const ThreadPool::Job job = [this](int worker_index) {
    if (worker_index < thread_count_) run_pending_tasks(worker_index);
  };
  calling_thread_ = std::this_thread::get_id();
  task_ = &task;
  task_count_ = task_count;
  next_task_index_ = 0;
  is_running_ = true;
  try {
    if (use_pool) pool_->start_job(worker_count, job);
  } catch (...) {
    record_exception();
  }
  run_pending_tasks(0);
  while (use_pool && !pool_->wait_for(kPollInterval)) {
    try {
      check_interrupt();
    } catch (...) {
      record_exception();
    }
  }
  is_running_ = false;
  is_cancelled_ = false;
  if (first_exception_) std::rethrow_exception(std::exchange(first_exception_, nullptr));
}

void ParallelContext::parallel_for_uninterruptible(Index task_count, const Task& task) {
  const auto saved_poll_time = std::exchange(next_poll_time_, Clock::time_point::max());
  try {
    parallel_for(task_count, task);
  } catch (...) {
    next_poll_time_ = saved_poll_time;
    throw;
  }
  next_poll_time_ = saved_poll_time;
}

void ParallelContext::check_interrupt() {
  if (is_cancelled_) throw Cancelled{};
  if (!poll_ || std::this_thread::get_id() != calling_thread_) return;
  const auto now = Clock::now();
  if (now < next_poll_time_) return;
  next_poll_time_ = now + kPollInterval;
  poll_();
}

void ParallelContext::run_pending_tasks(int thread_index) {
  try {
    for (Index index = next_task_index_++; index < task_count_; index = next_task_index_++) {
      check_interrupt();
      (*task_)(index, thread_index);
    }
  } catch (...) {
    record_exception();
  }
}

void ParallelContext::record_exception() {
  const std::lock_guard lock(exception_mutex_);
  if (!first_exception_) first_exception_ = std::current_exception();
  is_cancelled_ = true;
}

}  // namespace bvi
