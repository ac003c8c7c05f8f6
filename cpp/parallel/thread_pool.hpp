// Persistent worker threads, with one pool for each calling thread.
//
// All ParallelContext objects of a thread share its pool. A short loop between two passes of a
// kernel therefore reuses the workers that are still spinning, instead of competing with them for
// the cores. Concurrent solves and forked processes have separate pools.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

namespace bvi {

// Runs one job at a time on all of its workers. It is destroyed with the last context that used it.
class ThreadPool {
 public:
  using Job = std::function<void(int worker_index)>;

  // Returns the calling thread's pool. Creates one on first use and after fork().
  static std::shared_ptr<ThreadPool> get_thread_local_pool();
  ~ThreadPool();

  bool is_busy() const { return job_ != nullptr; }

  // Grows the pool to `min_worker_count` threads and calls job(worker_index) on every worker.
  // Indices start at 1. `job` must not throw, and must stay alive until wait_for() returns true.
  void start_job(int min_worker_count, const Job& job);

  // Blocks until the job completes or about `timeout` has elapsed. Returns false on timeout.
  [[nodiscard]] bool wait_for(std::chrono::milliseconds timeout);

 private:
  ThreadPool();
  void run_worker(int worker_index, std::uint64_t last_generation);

  long process_id_;  // The process that created the workers.
  std::vector<std::thread> workers_;
  std::mutex mutex_;
  std::condition_variable job_started_, job_finished_;
  std::atomic<std::uint64_t> generation_{0};  // Incremented for each job, and at shutdown.
  std::atomic<int> active_worker_count_{0};
  bool is_shutting_down_ = false;
  const Job* job_ = nullptr;
};

}  // namespace bvi
