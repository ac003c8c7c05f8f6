#include "parallel/thread_pool.hpp"

#ifndef _WIN32
#include <unistd.h>
#endif

namespace bvi {
namespace {

// How long a thread spins before it blocks. Consecutive passes of a kernel start within a
// millisecond, and waking a blocked thread can take just as long.
constexpr std::chrono::milliseconds kSpinTimeout{2};

// Returns true as soon as is_ready() does, or false after kSpinTimeout.
template <class Predicate>
bool spin_until(Predicate is_ready) {
  const auto deadline = std::chrono::steady_clock::now() + kSpinTimeout;
  while (!is_ready()) {
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::yield();
  }
  return true;
}

// The ID serves only to detect fork(), which Windows does not have.
long get_process_id() {
#ifdef _WIN32
  return 0;
#else
  return getpid();
#endif
}

}  // namespace

std::shared_ptr<ThreadPool> ThreadPool::get_thread_local_pool() {
  thread_local std::weak_ptr<ThreadPool> cached_pool;
  std::shared_ptr<ThreadPool> pool = cached_pool.lock();
  if (pool && pool->process_id_ == get_process_id()) return pool;
  // A forked process inherits the thread handles but not the threads, so joining them would hang.
  // It leaks the inherited pool instead.
  pool.reset(new ThreadPool, [](ThreadPool* expired_pool) {
    if (expired_pool->process_id_ == get_process_id()) delete expired_pool;
  });
  cached_pool = pool;
  return pool;
}

ThreadPool::ThreadPool() : process_id_(get_process_id()) {}

ThreadPool::~ThreadPool() {
  {
    const std::lock_guard lock(mutex_);
    is_shutting_down_ = true;
    ++generation_;
  }
  job_started_.notify_all();
  for (std::thread& worker : workers_) worker.join();
}

void ThreadPool::start_job(int min_worker_count, const Job& job) {
  for (int count = static_cast<int>(workers_.size()); count < min_worker_count; ++count)
    workers_.emplace_back(&ThreadPool::run_worker, this, count + 1, generation_.load());
  {
    const std::lock_guard lock(mutex_);
    job_ = &job;
    active_worker_count_ = static_cast<int>(workers_.size());
    ++generation_;
  }
  job_started_.notify_all();
}

bool ThreadPool::wait_for(std::chrono::milliseconds timeout) {
  const auto is_finished = [this] { return active_worker_count_ == 0; };
  if (!spin_until(is_finished)) {
    std::unique_lock lock(mutex_);
    if (!job_finished_.wait_for(lock, timeout, is_finished)) return false;
  }
  job_ = nullptr;
  return true;
}

void ThreadPool::run_worker(int worker_index, std::uint64_t last_generation) {
  const auto is_signaled = [&] { return generation_ != last_generation; };
  while (true) {
    spin_until(is_signaled);
    {
      std::unique_lock lock(mutex_);
      job_started_.wait(lock, is_signaled);
      if (is_shutting_down_) return;
      last_generation = generation_;
    }
    (*job_)(worker_index);
    const std::lock_guard lock(mutex_);
    --active_worker_count_;
    job_finished_.notify_one();
  }
}

}  // namespace bvi
