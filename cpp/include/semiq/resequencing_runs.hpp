// Independent runs of S' = max(B, S - A), customer by customer, from an empty system.
#pragma once

#include <cstdint>
#include <vector>

#include "semiq/sampler.hpp"

namespace semiq {

struct ResequencingRuns {
  std::vector<Sampler> gaps, services;
  Index states;
  const double* cumulative;                 // (states, states): the law of the next state
  const std::int64_t *gap_of, *service_of;  // (states, states)
  Index runs;
  const std::int64_t* starts;  // (runs): the first state
  Index skipped, count;        // customers left out at the start of each run, and kept in all
};

// values, visited: (count), the sojourn and the state entered; the first runs may keep one more.
inline void resequencing_runs(const ResequencingRuns& r, std::uint64_t seed, double* values,
                              std::int32_t* visited) {
  const auto first = [&](Index run) {
    return run * (r.count / r.runs) + std::min(run, r.count % r.runs);
  };
  parallel_for(r.runs, 50.0 * (r.count + r.runs * r.skipped), [&](Index run) {
    Random random(seed, run);
    const Index begin = first(run), end = first(run + 1);
    Index state = r.starts[run];
    double sojourn = 0;
    for (Index n = begin - r.skipped; n < end; ++n) {
      if (n % 16384 == 0) check_interrupt();
      const Index next = random.choose(r.cumulative + state * r.states, r.states);
      const Index move = state * r.states + next;
      const double remaining = sojourn - r.gaps[r.gap_of[move]](random);
      sojourn = std::max(r.services[r.service_of[move]](random), remaining);
      state = next;
      if (n < begin) continue;
      values[n] = sojourn;
      visited[n] = static_cast<std::int32_t>(state);
    }
  });
}

}  // namespace semiq
