// A chain product on vectors whose factors are exponentials, formed as they are needed. With H(n)
// the tails at one shift, and each s a kind of stay,
//
//   unit + y_j(n) = Σ_s back[j, s] exp(-θ_i · (H(n) - H(n + lag[s]))) (unit + y_i(n + lag[s])),
//
// where i = state[s] and θ_ik = level[k, i] θ_k, from the oldest step down to n = 0. The answer is,
// over the shifts,
//
//   Σ_shifts weight Σ_n under_way[j, n] (exp(-θ_j · (whole - H(n))) (unit + y_j(n)) - unit).
//
// The distant past hardly depends on the shift, so the steps come in stages with ever more shifts.
// Each starts from an interpolation of the one before.
#pragma once

#include <cstdint>
#include <vector>

#include "semiq/exponential.hpp"
#include "semiq/polynomials.hpp"
#include "semiq/subnormals.hpp"
#include "semiq/terms.hpp"

namespace semiq {

struct ChainStage {
  Index shifts, steps;
  const double* tails;   // (shifts, steps + window, kinds), from its youngest step on
  const double* mixing;  // (shifts, the shifts of the stage before), which the first has none of
};

struct MarkedChain {
  using Complex = std::complex<double>;
  Index states, stays, kinds, points, window;
  TermsByRow back;            // rows are states and columns stays
  const std::int64_t* state;  // (stays)
  const std::int64_t* lag;    // (stays), from 1 to `window`
  const double* level;        // (kinds, states)
  double far_level;           // of all that is older than the first stage
  double unit;
  std::vector<ChainStage> stages;  // the oldest first
  const double* weights;           // (the last stage's shifts)
  const double* whole;             // (kinds)
  const double* under_way;         // (states, window)
  const Complex* theta;            // (points, kinds)
  Complex* values;                 // (points, states)
};

namespace detail {

// Multiplies unit + y by exp(-θ a), for a few values of θ and any real a.
template <int Count>
class Marker {
 public:
  using Value = Lanes<std::complex<double>, Count>;

  Marker(const Value& theta, double unit)
      : theta_(theta), unit_(unit), reach_(std::max(theta.magnitude().maxCoeff(), 1e-100)) {
    const Value step = series_[0] = -1 / reach_ * theta;
    for (int m = 1; m < most_terms; ++m) series_[m] = 1.0 / (m + 1) * (series_[m - 1] * step);
  }

  // out[s] is y(s) marked with amount(s), for s < count. No amount is larger than `bound`. Most are
  // of the far past, and a few terms do.
  template <class Amount, class Read>
  void mark(Index count, double bound, const Amount& amount, const Read& y, Value* out) const {
    const double size = reach_ * bound;
    if (size < 1e-8) return by_series<2>(count, amount, y, out);
    if (size < 2e-4) return by_series<4>(count, amount, y, out);
    if (size < 6e-3) return by_series<6>(count, amount, y, out);
    if (size < 0.06) return by_series<9>(count, amount, y, out);
    if (size < 0.5) return by_series<most_terms>(count, amount, y, out);
    for (Index s = 0; s < count; ++s) out[s] = moved(expm1(-amount(s) * theta_), unit_, y(s));
  }

 private:
  static constexpr int most_terms = 14;

  template <int Terms, class Amount, class Read>
  SEMIQ_HOT void by_series(Index count, Amount amount, Read y, Value* out) const {
    for (Index s = 0; s < count; ++s) {
      const double x = amount(s) * reach_;
      Value sum = horner<Value>(series_, Terms, x);
      sum.scale(x);
      out[s] = moved(sum, unit_, y(s));
    }
  }

  Value theta_;
  double unit_, reach_;
  Value series_[most_terms];
};

// `Count` points at a time. At each shift, y(n) for the latest `window` steps lies in a ring.
template <int Count>
class ChainWalker {
 public:
  using Value = typename Marker<Count>::Value;

  explicit ChainWalker(const MarkedChain& chain)
      : chain_(chain), ring_size_(chain.window * chain.states), passed_(chain.stays) {
    for (Index k = 0; k < chain.kinds; ++k) {
      const double* level = chain.level + k * chain.states;
      Kind& kind = kinds_.emplace_back();
      for (Index j = 0; j < chain.states; ++j) kind.top = std::max(kind.top, std::abs(level[j]));
      for (Index s = 0; s < chain.stays; ++s) {
        if (level[chain.state[s]] == 0) continue;
        if (kind.last == 0) kind.first = s;
        kind.last = s + 1;
      }
    }
  }

  void run(Index first_point) {
    const WithoutSubnormals fast;
    const int used = std::min<Index>(Count, chain_.points - first_point);
    markers_.clear();
    for (Index k = 0; k < chain_.kinds; ++k) {
      Value theta;
      for (int lane = 0; lane < used; ++lane) {
        theta.set(lane, chain_.theta[(first_point + lane) * chain_.kinds + k]);
      }
      markers_.emplace_back(theta, chain_.unit);
    }
    totals_.assign(chain_.states, Value{});
    Index end = 0;
    for (const ChainStage& stage : chain_.stages) end += stage.steps;
    for (const ChainStage& stage : chain_.stages) cross(stage, end -= stage.steps);
    for (int lane = 0; lane < used; ++lane) {
      for (Index j = 0; j < chain_.states; ++j) {
        chain_.values[(first_point + lane) * chain_.states + j] = totals_[j].get(lane);
      }
    }
  }

 private:
  void cross(const ChainStage& stage, Index youngest) {
    const bool is_first = &stage == &chain_.stages.front(),
               is_last = &stage == &chain_.stages.back();
    older_.swap(rings_);
    rings_.resize((is_last ? 1 : stage.shifts) * ring_size_);
    for (Index shift = 0; shift < stage.shifts; ++shift) {
      Value* ring = &rings_[is_last ? 0 : shift * ring_size_];
      const double* tails = stage.tails + shift * (stage.steps + chain_.window) * chain_.kinds;
      if (is_first) {
        start(tails + stage.steps * chain_.kinds, ring);
      } else {
        const Index count = (&stage - 1)->shifts;
        interpolate(stage.mixing + shift * count, count, ring);
      }
      for (Index n = stage.steps - 1; n >= 0; --n) {
        if (n % 64 == 0) check_interrupt();
        step((youngest + n) % chain_.window, tails + n * chain_.kinds, ring);
      }
      if (is_last) read_out(chain_.weights[shift], tails, ring);
    }
  }

  // A kind's largest level, and the stays outside which it has none.
  struct Kind {
    double top = 0;
    Index first = 0, last = 0;
  };

  // Marks each of `count` values with its level times the amount of the kind k.
  void mark(Index k, Index count, const double* levels, double top, double amount, Value* y) const {
    markers_[k].mark(count, std::abs(top * amount), Scaled{levels, amount}, InPlace{y}, y);
  }

  struct Scaled {
    const double* levels;
    double amount;
    double operator()(Index s) const { return levels[s] * amount; }
  };

  struct InPlace {
    const Value* y;
    const Value& operator()(Index s) const { return y[s]; }
  };

  void start(const double* tails, Value* ring) const {
    Value far = Value::all(1 - chain_.unit);
    for (Index k = 0; k < chain_.kinds; ++k) {
      mark(k, 1, &chain_.far_level, chain_.far_level, tails[k], &far);
    }
    std::fill_n(ring, ring_size_, far);
  }

  SEMIQ_HOT void interpolate(const double* weights, Index count, Value* ring) const {
    Index first = 0;
    while (first < count && weights[first] == 0) ++first;
    while (first < count && weights[count - 1] == 0) --count;
    for (Index i = 0; i < ring_size_; ++i) {
      Value sum;
      for (Index k = first; k < count; ++k) sum.add(weights[k], older_[k * ring_size_ + i]);
      ring[i] = sum;
    }
  }

  SEMIQ_HOT void step(Index slot, const double* tails, Value* ring) {
    const Index states = chain_.states, window = chain_.window, kinds = chain_.kinds;
    const std::int64_t *state = chain_.state, *lag = chain_.lag;
    Value* passed = passed_.data();
    for (Index k = 0; k < kinds; ++k) {
      // The first kind also fetches every value from the ring.
      const Index first = k > 0 ? kinds_[k].first : 0, last = k > 0 ? kinds_[k].last : chain_.stays;
      const auto amount = [=, level = chain_.level + k * states](Index s) {
        return level[state[first + s]] * (tails[k] - tails[lag[first + s] * kinds + k]);
      };
      const auto older = [=](Index s) -> const Value& {
        const Index later = slot + lag[s];
        return k > 0 ? passed[first + s]
                     : ring[(later < window ? later : later - window) * states + state[s]];
      };
      const double most = std::abs(tails[k] - tails[window * kinds + k]);  // as the tails fall
      markers_[k].mark(last - first, kinds_[k].top * most, amount, older, passed + first);
    }
    for (Index j = 0; j < states; ++j) {
      Value sum;
      for (const Term& t : chain_.back[j]) sum.add(t.weight, passed[t.column]);
      ring[slot * states + j] = sum;
    }
  }

  void read_out(double weight, const double* tails, Value* ring) {
    for (Index n = 0; n < chain_.window; ++n, ring += chain_.states) {
      for (Index k = 0; k < chain_.kinds; ++k) {
        const double since = chain_.whole[k] - tails[n * chain_.kinds + k];
        mark(k, chain_.states, chain_.level + k * chain_.states, kinds_[k].top, since, ring);
      }
      for (Index j = 0; j < chain_.states; ++j) {
        const double share = chain_.under_way[j * chain_.window + n];
        if (share != 0) totals_[j].add(weight * share, ring[j]);
      }
    }
  }

  const MarkedChain& chain_;
  Index ring_size_;
  std::vector<Kind> kinds_;
  std::vector<Marker<Count>> markers_;
  std::vector<Value> rings_, older_, passed_, totals_;
};

template <int Count>
void walk_chain(const MarkedChain& chain) {
  double steps = 0;
  for (const ChainStage& stage : chain.stages) steps += double(stage.shifts) * stage.steps;
  const double flops = 20.0 * chain.points * steps * (chain.stays + chain.back.all.size());
  const Index groups = (chain.points + Count - 1) / Count;
  const Index shares = std::min<Index>(groups, thread_limit);
  parallel_for(shares, flops, [&](Index share) {
    ChainWalker<Count> walker(chain);
    for (Index group = share; group < groups; group += shares) walker.run(group * Count);
  });
}

}  // namespace detail

inline void marked_chain(const MarkedChain& chain) {
  (chain.points > 4 * lane_count ? detail::walk_chain<2 * lane_count>
                                 : detail::walk_chain<lane_count>)(chain);
}

}  // namespace semiq
