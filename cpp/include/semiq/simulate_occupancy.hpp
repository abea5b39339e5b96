// The infinite-server queue by its definition. All customers present are served at the same speed,
// so each one leaves when a common clock of work done reaches a value known on arrival.
#pragma once

#include <cstdint>

#include "semiq/sampler.hpp"

namespace semiq {

struct OccupancyModel {
  Index states;
  const double* start;        // (states): cumulative law of the state just after a jump
  const double* transitions;  // (states, states): cumulative rows
  const std::int64_t* law;    // (states, states): index into `sojourns`
  std::vector<Sampler> sojourns;
  const double* arrival_rate;  // (states)
  const double* speed;         // (states)
  Sampler service;
};

class OccupancyRun {
 public:
  OccupancyRun(const OccupancyModel& model, Random random) : model_(model), random_(random) {
    // An arbitrary time falls in a sojourn with a probability in proportion to its length.
    double total = 0;
    Sojourn chosen{};
    for (Index k = 0; k < 1024 || total == 0; ++k) {
      if (k % 1024 == 1023) check_interrupt();
      const Sojourn candidate = draw_sojourn(random_.choose(model.start, model.states));
      total += candidate.length;
      if (random_.uniform() * total < candidate.length) chosen = candidate;
    }
    sojourn_ = chosen;
    sojourn_.length *= random_.uniform();
  }

  // Runs on for `duration`. Returns the time spent at each (count, state), row-major.
  std::vector<double> advance(double duration) {
    std::vector<double> exposure;
    while (duration > 0) {
      check_interrupt();
      duration -= draw_events(duration);
      sort_departures();
      tally(exposure);
    }
    return exposure;
  }

 private:
  struct Sojourn {
    Index state, next;
    double length;
  };

  // The stretch of time that ends with an arrival, a jump or the end of the run.
  struct Stretch {
    double length, work;  // `work` is the clock's value at the end
    std::int32_t state, arrivals;
  };

  Sojourn draw_sojourn(Index state) {
    const Index row = state * model_.states;
    const Index next = random_.choose(model_.transitions + row, model_.states);
    return {state, next, model_.sojourns[model_.law[row + next]](random_)};
  }

  // Returns the time covered. The work clock starts again from 0, to keep its digits.
  double draw_events(double duration) {
    const std::size_t wanted = std::max<std::size_t>(2048, pending_.size());
    stretches_.clear();
    double work = 0, left = duration;
    while (left > 0 && stretches_.size() < wanted) {
      const auto state = static_cast<std::int32_t>(sojourn_.state);
      const double gap = 1 / model_.arrival_rate[state], speed = model_.speed[state];
      const double span = std::min(sojourn_.length, left);
      double room = span;
      while (room > 0 && stretches_.size() < wanted) {
        const double wait = gap * random_.exponential();
        const double length = wait < room ? wait : room;
        const double need = wait < room ? model_.service(random_) : 0;
        room -= length;
        work += speed * length;
        stretches_.push_back({length, work, state, need > 0});
        if (need > 0) pending_.push_back(work + need);
      }
      left -= span - room;
      sojourn_.length -= span - room;
      if (sojourn_.length <= 0) sojourn_ = draw_sojourn(sojourn_.next);
    }
    work_ = work;
    return left > 0 ? duration - left : duration;
  }

  // Moves those who leave by `work_` into `leaving_`, in order. They are spread evenly enough for
  // buckets to do nearly all the sorting.
  void sort_departures() {
    unsorted_.resize(pending_.size());
    std::size_t due = 0, staying = 0;
    for (const double mark : pending_) {
      const bool leaves = mark <= work_;
      unsorted_[due] = mark;
      pending_[staying] = mark - work_;
      due += leaves;
      staying += !leaves;
    }
    pending_.resize(staying);
    const std::size_t buckets = 3 * due + 1;
    const double scale = work_ > 1e-290 ? (buckets - 1) / work_ : 0;
    const auto bucket = [&](double mark) { return static_cast<std::int64_t>(mark * scale); };
    starts_.assign(buckets + 1, 0);
    for (std::size_t k = 0; k < due; ++k) ++starts_[bucket(unsorted_[k]) + 1];
    std::uint32_t fullest = 0;
    for (std::size_t b = 1; b <= buckets; ++b) {
      fullest = std::max(fullest, starts_[b]);
      starts_[b] += starts_[b - 1];
    }
    leaving_.resize(due);
    for (std::size_t k = 0; k < due; ++k) leaving_[starts_[bucket(unsorted_[k])]++] = unsorted_[k];
    if (fullest > 64) std::sort(leaving_.begin(), leaving_.end());
    for (std::size_t k = 1; k < due; ++k) {
      for (std::size_t j = k; j > 0 && leaving_[j] < leaving_[j - 1]; --j) {
        std::swap(leaving_[j], leaving_[j - 1]);
      }
    }
    leaving_.push_back(HUGE_VAL);
  }

  void tally(std::vector<double>& exposure) {
    const Index states = model_.states;
    const double* next = leaving_.data();
    for (const Stretch& stretch : stretches_) {
      if (static_cast<Index>(exposure.size()) <= present_ * states) {
        exposure.resize((present_ + present_ / 8 + 16) * states);
      }
      const double speed = model_.speed[stretch.state];
      double* time = exposure.data() + stretch.state;
      double left = stretch.length;
      // Rounding must not keep a customer through a stop whose work ends just as it begins.
      for (; *next <= stretch.work * (1 + 1e-13) && present_ > 0; ++next, --present_) {
        const double after =
            speed > 0 ? std::clamp((stretch.work - *next) / speed, 0.0, left) : left;
        time[present_ * states] += left - after;
        left = after;
      }
      time[present_ * states] += left;
      present_ += stretch.arrivals;
    }
    pending_.insert(pending_.end(), &leaving_.back() - next, 0.0);
  }

  const OccupancyModel& model_;
  Random random_;
  Sojourn sojourn_;
  Index present_ = 0;
  double work_ = 0;
  std::vector<Stretch> stretches_;
  std::vector<double> pending_, unsorted_, leaving_;
  std::vector<std::uint32_t> starts_;
};

}  // namespace semiq
