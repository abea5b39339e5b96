// Threads and interruption. Threads live for one call, so kernels are safe to call from several
// threads at once and after a fork.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstddef>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

namespace semiq {

using Index = std::ptrdiff_t;

inline std::atomic<int> thread_limit{1};

// Set by the host program; throws if the user has asked to stop.
inline void (*interrupt_hook)() = nullptr;

namespace detail {
struct Cancelled {};
inline thread_local const std::atomic<bool>* team_failed = nullptr;
inline thread_local bool is_worker = false;
inline constexpr std::chrono::milliseconds poll_interval{50};
}  // namespace detail

// Long loops call this at least every few milliseconds. It costs one reading of the clock.
inline void check_interrupt() {
  if (detail::team_failed && detail::team_failed->load()) throw detail::Cancelled{};
  if (detail::is_worker || !interrupt_hook) return;
  thread_local std::chrono::steady_clock::time_point last;
  const auto now = std::chrono::steady_clock::now();
  if (now - last < detail::poll_interval) return;
  last = now;
  interrupt_hook();
}

// Calls task(i) for i = 0 .. count - 1 in any order. `flops` is the rough cost of all tasks
// together: a thread must earn the 50 microseconds that it takes to start.
template <class Task>
void parallel_for(Index count, double flops, const Task& task) {
  const double affordable = std::min<double>(thread_limit.load(), flops / 1e6);
  const Index threads = std::min(count, static_cast<Index>(affordable));
  if (threads <= 1 || detail::team_failed) {
    for (Index i = 0; i < count; ++i) {
      if (flops > 1e7) check_interrupt();
      task(i);
    }
    return;
  }

  std::atomic<Index> next{0};
  std::atomic<bool> failed{false};
  std::exception_ptr failure;
  std::mutex mutex;
  std::condition_variable finished;
  std::size_t done = 0;

  const auto guarded = [&](const auto& body) {
    detail::team_failed = &failed;
    try {
      body();
    } catch (const detail::Cancelled&) {
    } catch (...) {
      if (!failed.exchange(true)) failure = std::current_exception();
    }
    detail::team_failed = nullptr;
  };
  const auto take_tasks = [&] {
    for (Index i = next++; i < count; i = next++) {
      check_interrupt();
      task(i);
    }
  };

  std::vector<std::thread> workers;
  workers.reserve(threads - 1);
  try {
    while (static_cast<Index>(workers.size()) < threads - 1) {
      workers.emplace_back([&] {
        detail::is_worker = true;
        guarded(take_tasks);
        const std::lock_guard<std::mutex> lock(mutex);
        ++done;
        finished.notify_one();
      });
    }
  } catch (const std::system_error&) {
    // No more threads to be had: those that started share the work.
  }
  guarded([&] {
    take_tasks();
    std::unique_lock<std::mutex> lock(mutex);
    while (
        !finished.wait_for(lock, detail::poll_interval, [&] { return done == workers.size(); })) {
      check_interrupt();
    }
  });
  for (auto& worker : workers) worker.join();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace semiq
