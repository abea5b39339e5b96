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

// On a busy machine a new thread may start only after the work is done, and must still be waited
// for. Short calls then run alone for many times that wait, so that little time goes to trying.
using Clock = std::chrono::steady_clock;
inline thread_local Clock::time_point alone_until;
inline constexpr int alone_for = 30;                        // times the wait
inline constexpr std::chrono::milliseconds usual_start{2};  // below a scheduler's slice of time
inline constexpr double long_call = 3e8;                    // flops, which outlast any such wait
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
  if (threads <= 1 || detail::team_failed ||
      (flops < detail::long_call && detail::Clock::now() < detail::alone_until)) {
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
    Index taken = 0;
    for (Index i = next++; i < count; i = next++, ++taken) {
      check_interrupt();
      task(i);
    }
    return taken;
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
    const bool was_alone = take_tasks() == count;
    const auto idle_from = detail::Clock::now();
    std::unique_lock<std::mutex> lock(mutex);
    while (
        !finished.wait_for(lock, detail::poll_interval, [&] { return done == workers.size(); })) {
      check_interrupt();
    }
    if (const auto waited = detail::Clock::now() - idle_from;
        was_alone && waited > detail::usual_start) {
      detail::alone_until = idle_from + detail::alone_for * waited;
    }
  });
  for (auto& worker : workers) worker.join();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace semiq
