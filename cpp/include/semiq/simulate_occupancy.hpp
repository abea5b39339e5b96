// The infinite-server queue by its definition. All customers present are served at the same speed,
// so each one leaves when a common clock of work done reaches a value known on arrival.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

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
  std::vector<Sampler> services;
  const std::int64_t* service;  // (states): index into `services`, by the state of arrival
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

  // A sojourn, or the part of one that falls in this chunk of the run. Its moments are readings of
  // the work clock or, while that stands still, times since it began.
  struct Stretch {
    Index state;
    double work, end;    // the work clock at its start, and its last moment
    Index arrivals_end;  // one past its last entry in `arrivals_`
  };

  Sojourn draw_sojourn(Index state) {
    const Index row = state * model_.states;
    const Index next = random_.choose(model_.transitions + row, model_.states);
    return {state, next, model_.sojourns[model_.law[row + next]](random_)};
  }

  // Returns the time covered. The work clock starts again from 0, to keep its digits.
  double draw_events(double duration) {
    const Index wanted =
        std::max<Index>(pending_.size(), chunk_ = std::min<Index>(4 * chunk_, 2048));
    arrivals_.resize(wanted + 1);
    needs_.resize(wanted);
    const bool has_one_law = model_.services.size() == 1;
    if (has_one_law) model_.services[0].fill(random_, needs_.data(), wanted);
    gaps_.resize(wanted);
    Random random = random_;  // stays in registers
    for (double& gap : gaps_) gap = random.exponential();
    random_ = random;
    Index waiting = pending_.size(), drawn = 0, count = 0;
    pending_.resize(waiting + wanted + 1);
    stretches_.clear();
    double work = 0, left = duration;
    while (left > 0 && drawn < wanted) {
      const double gap = std::abs(1 / model_.arrival_rate[sojourn_.state]),
                   speed = model_.speed[sojourn_.state];
      const double span = std::min(sojourn_.length, left);
      const Sampler& service = model_.services[model_.service[sojourn_.state]];
      double time = 0;
      while (drawn < wanted) {
        time += gap * gaps_[drawn];
        const double need = has_one_law ? needs_[drawn] : service(random_);
        ++drawn;
        if (!(time < span)) break;
        if (!(need > 0)) continue;
        const double clock = work + speed * time;
        arrivals_[count++] = speed > 0 ? clock : time;
        pending_[waiting++] = clock + need;
      }
      const double length = std::max(time < span ? time : span, 0.0);
      const double begun = std::exchange(work, work + speed * length);
      stretches_.push_back({sojourn_.state, begun, speed > 0 ? work : length, count});
      left -= length;
      sojourn_.length -= length;
      if (sojourn_.length <= 0) sojourn_ = draw_sojourn(sojourn_.next);
    }
    pending_.resize(waiting);
    work_ = work;
    return left > 0 ? duration - left : duration;
  }

  // Moves those who leave by `work_` into `leaving_`, in order. They are spread evenly enough for
  // buckets to do nearly all the sorting.
  void sort_departures() {
    unsorted_.resize(pending_.size());
    std::size_t due = 0, staying = 0;
    const double work = work_;
    for (const double mark : pending_) {
      const bool leaves = mark <= work;
      unsorted_[due] = pending_[staying] = mark;
      due += leaves;
      staying += !leaves;
    }
    pending_.resize(staying);
    for (double& mark : pending_) mark -= work;
    const std::size_t buckets = 2 * due + 2;
    const double scale = work_ > 1e-290 ? (buckets - 1) / work_ : 0;
    // A counting sort, in passes that do not wait on one another's stores.
    places_.resize(due);
    ranks_.resize(due);
    starts_.assign(buckets, 0);
    for (std::size_t k = 0; k < due; ++k) {
      places_[k] = static_cast<std::int32_t>(unsorted_[k] * scale);
    }
    for (std::size_t k = 0; k < due; ++k) ranks_[k] = starts_[places_[k]]++;
    std::uint32_t fullest = 0, total = 0;
    for (const std::uint32_t rank : ranks_) fullest = std::max(fullest, rank);
    for (std::size_t b = 0; b < buckets; b += 2) {
      const std::uint32_t first = starts_[b], second = starts_[b + 1];
      starts_[b] = total;
      starts_[b + 1] = total + first;
      total += first + second;
    }
    leaving_.resize(due);
    for (std::size_t k = 0; k < due; ++k) places_[k] = starts_[places_[k]] + ranks_[k];
    for (std::size_t k = 0; k < due; ++k) leaving_[places_[k]] = unsorted_[k];
    if (fullest > 64) std::sort(leaving_.begin(), leaving_.end());
    // Two sweeps without a branch leave the insertion sort almost nothing to mispredict.
    for (std::size_t parity = 1; parity <= 2; ++parity) {
      for (std::size_t k = parity; k < due; k += 2) {
        const double first = leaving_[k - 1], second = leaving_[k];
        leaving_[k - 1] = std::min(first, second);
        leaving_[k] = std::max(second, first);
      }
    }
    for (std::size_t k = 1; k < due; ++k) {
      for (std::size_t j = k; j > 0 && leaving_[j] < leaving_[j - 1]; --j) {
        std::swap(leaving_[j], leaving_[j - 1]);
      }
    }
    leaving_.push_back(HUGE_VAL);
  }

  // Numbers from 0 up are in the order of their bits, and integers compare sooner.
  static std::int64_t bits(const double* number) {
    std::int64_t word;
    std::memcpy(&word, number, sizeof word);
    return word;
  }

  void tally(std::vector<double>& exposure) {
    const Index states = model_.states;
    const double never = HUGE_VAL;
    const double* departure = leaving_.data();
    double* arrival = arrivals_.data();
    Index present = present_;
    for (const Stretch& stretch : stretches_) {
      // Rounding must not keep a customer through a stop whose work ends just as it begins.
      for (; *departure <= stretch.work * (1 + 1e-13) && present > 0; ++departure) --present;
      const double speed = model_.speed[stretch.state], slowness = speed > 0 ? 1 / speed : 1;
      const double* next = speed > 0 ? departure : &never;

      // Merge arrivals and departures without a branch; the stretch's end stands in as an arrival.
      double* const end = arrivals_.data() + stretch.arrivals_end;
      const double displaced = std::exchange(*end, stretch.end);
      for (double now = speed > 0 ? stretch.work : 0; arrival <= end;) {
        const Index steps = std::min<Index>(end + 1 - arrival, 64);
        if (static_cast<Index>(exposure.size()) < (present + steps) * states) {
          exposure.resize((present + present / 8 + 64) * states);
        }
        double* const time = exposure.data() + stretch.state;
        for (Index k = 0; k < steps; ++k) {
          const Index leaves = bits(next) < bits(arrival);
          const double then = std::min(*arrival, *next);
          time[present * states] += (then - now) * slowness;
          now = then;
          next += leaves;
          arrival += 1 - leaves;
          present += 1 - 2 * leaves;
        }
      }
      --present;
      *--arrival = displaced;
      if (speed > 0) departure = next;
    }
    present_ = present;
    pending_.insert(pending_.end(), &leaving_.back() - departure, 0.0);
  }

  const OccupancyModel& model_;
  Random random_;
  Sojourn sojourn_;
  Index present_ = 0, chunk_ = 16;
  double work_ = 0;
  std::vector<Stretch> stretches_;
  std::vector<double> arrivals_, needs_, gaps_;       // moments, work, and gaps of mean 1
  std::vector<double> pending_, unsorted_, leaving_;  // values of the work clock
  std::vector<std::uint32_t> starts_, places_, ranks_;
};

}  // namespace semiq
