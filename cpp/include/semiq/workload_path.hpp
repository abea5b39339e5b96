// One long run of W' = [retention · W + [share · S - slope · W]⁺ + C - extra]⁺, customer by
// customer. The NumPy twin's `Recursion` says what each field means.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "semiq/sampler.hpp"

namespace semiq {

struct WorkloadRecursion {
  std::vector<Sampler> laws;
  Index states;
  const double* cumulative;  // (states, states), or (states, 2 states) with `holding`
  const double* holding;     // (states), or null
  const std::int64_t* service;
  const double* rising;  // (states, states), as are `up` and `down`
  const std::int64_t *up, *down;
  const double* pause_rate;
  const std::int64_t* pause;
  Index fraction;  // negative if there is none
  double theta, retention, share, slope;
};

// values, visited: (count), the workload and state of the customers after the first `skipped`.
inline void workload_path(const WorkloadRecursion& r, Index state, Index skipped, Index count,
                          std::uint64_t seed, double* values, std::int32_t* visited) {
  Random random(seed, 0);
  std::uint32_t ticks = 0;
  const auto tick = [&] {
    if (++ticks % 16384 == 0) check_interrupt();
  };
  const Index d = r.states;
  double w = 0;
  for (Index n = -skipped; n < count; ++n) {
    tick();
    if (n >= 0) {
      values[n] = w;
      visited[n] = static_cast<std::int32_t>(state);
    }
    const Sampler& service = r.laws[r.service[state]];
    double work = service(random), change = 0;
    Index next = state;
    if (r.holding) {
      for (; next < d; tick()) {
        change -= r.holding[next] * random.exponential();
        next = random.choose(r.cumulative + 2 * d * next, 2 * d);
      }
      next -= d;
    } else {
      next = random.choose(r.cumulative + d * state, d);
      const Index move = d * state + next;
      const bool rises = r.rising[move] > 0 && random.uniform() < r.rising[move];
      const Sampler& noise = r.laws[rises ? r.up[move] : r.down[move]];
      change = noise(random);
      if (r.theta != 0) {
        // Of two draws of each, take both smaller or both larger with probability (1 + θ) / 2.
        const bool larger = random.uniform() < 0.5, alike = random.uniform() < (1 + r.theta) / 2;
        const double other_work = service(random), other_change = noise(random);
        if ((other_work > work) == larger) work = other_work;
        if ((other_change > change) == (larger == alike)) change = other_change;
      }
      if (!rises) change = -change;
    }
    if (r.fraction >= 0) change -= work * r.laws[r.fraction](random);
    if (r.pause_rate[state] > 0) {
      for (double left = r.pause_rate[state] * work; (left -= random.exponential()) > 0; tick()) {
        change -= r.laws[r.pause[state]](random);
      }
    }
    w = std::max(r.retention * w + std::max(r.share * work - r.slope * w, 0.0) + change, 0.0);
    state = next;
  }
}

}  // namespace semiq
