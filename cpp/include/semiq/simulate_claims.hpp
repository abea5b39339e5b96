// Outstanding claims by their definition. Each jump of a semi-Markov process is an event, which
// brings a claim with its own size and delay in each line; an observation adds up what those not
// yet paid are worth.
#pragma once

#include <cstdint>
#include <vector>

#include "semiq/sampler.hpp"

namespace semiq {

struct ClaimSource {
  Index states, lines;
  const double* start;  // (states): cumulative probabilities
  const double* chain;  // (states, states): cumulative rows
  std::vector<Sampler> sojourns, size_laws, delays;
  const std::int64_t* sojourn_of;  // (states, states)
  const std::int64_t* kind_of;     // (states, states)
  const double* sizes;             // (kinds, lines): a size, or the factor on a random one
  const std::int64_t* size_of;     // (kinds, lines): an index of size_laws, or 0 for a fixed size
  const std::int64_t* delay_of;    // (kinds, lines)
  double discount;
};

// Observation k of a run falls at first + (k + U) · spacing with U uniform, which no periodic
// process can keep in step with. That is a time or, `by_event`, the number of an event from 0.
struct Observations {
  bool by_event;
  double first, spacing;
  Index per_run, runs;
  double* values;        // (runs, per_run)
  std::int64_t* states;  // (runs, per_run)
};

namespace detail {

class ClaimRun {
 public:
  ClaimRun(const ClaimSource& source, const Observations& plan) : source_(source), plan_(plan) {}

  void run(Index number, std::uint64_t seed) {
    Random random(seed, number);
    open_.clear();
    Index state = random.choose(source_.start, source_.states), next = state, events = 0;
    // Times count from the last observation, so that they keep their digits in a long run.
    double last_event = 0, next_event = 0, last_seen = 0;
    const auto plan_next = [&] {
      next = random.choose(source_.chain + state * source_.states, source_.states);
      next_event += source_.sojourns[source_.sojourn_of[state * source_.states + next]](random);
    };
    plan_next();

    for (Index k = 0; k < plan_.per_run; ++k) {
      const double due = plan_.first + (k + random.uniform()) * plan_.spacing;
      double now = due - last_seen;
      while (plan_.by_event ? events <= due : next_event <= now * (1 + tie)) {
        open_claims(source_.kind_of[state * source_.states + next], next_event, now, random);
        state = next;
        last_event = next_event;
        plan_next();
        if (++events % 4096 == 0) check_interrupt();
      }
      if (plan_.by_event) now = last_event;
      plan_.values[number * plan_.per_run + k] = observe(now);
      plan_.states[number * plan_.per_run + k] = state;
      next_event -= now;
      last_event -= now;
      last_seen = due;
      if (k % 256 == 255) check_interrupt();
    }
  }

 private:
  static constexpr double tie = 1e-11;  // times this close, in proportion, are the same

  struct Claim {
    double paid, size, worth;  // the worth at the last observation, or 0 if there was none
  };

  void open_claims(Index kind, double time, double now, Random& random) {
    for (Index k = kind * source_.lines; k < (kind + 1) * source_.lines; ++k) {
      if (source_.sizes[k] == 0) continue;
      const double paid = (time + source_.delays[source_.delay_of[k]](random)) * (1 - 2 * tie);
      if (!plan_.by_event && paid <= now) continue;
      const Index law = source_.size_of[k];
      const double size = source_.sizes[k] * (law ? source_.size_laws[law](random) : 1);
      if (size > 0) open_.push_back({paid, size, 0});
    }
  }

  double observe(double now) {
    const double growth = std::exp(source_.discount * now);
    double total = 0;
    std::size_t kept = 0;
    for (Claim claim : open_) {
      claim.paid -= now;
      if (claim.paid <= 0) continue;
      claim.worth = claim.worth > 1e-200 ? claim.worth * growth
                                         : claim.size * std::exp(-source_.discount * claim.paid);
      total += claim.worth;
      open_[kept++] = claim;
    }
    open_.resize(kept);
    return total;
  }

  const ClaimSource& source_;
  const Observations& plan_;
  std::vector<Claim> open_;
};

}  // namespace detail

inline void simulate_claims(const ClaimSource& source, const Observations& plan,
                            std::uint64_t seed) {
  const Index shares = std::min<Index>(plan.runs, 64);
  parallel_for(shares, 1e3 * plan.runs * plan.per_run, [&](Index share) {
    detail::ClaimRun runner(source, plan);
    for (Index run = plan.runs * share / shares; run < plan.runs * (share + 1) / shares; ++run) {
      if (run % 64 == 63) check_interrupt();
      runner.run(run, seed);
    }
  });
}

}  // namespace semiq
