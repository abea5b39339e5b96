// A chain product on vectors whose factors are exponentials, formed as they are needed:
//
//   unit + y_j(n) = Σ_s back[j, s] exp(-θ · amounts[n, s]) (unit + y_{state[s]}(n + lag[s])),
//
// for n = steps - 1 down to 0, where y = far from n = steps on. Each s is a kind of stay.
#pragma once

#include <cstdint>
#include <vector>

#include "semiq/lanes.hpp"
#include "semiq/terms.hpp"

namespace semiq {

struct MarkedChain {
  using Complex = std::complex<double>;
  Index states, stays, kinds, steps, points, kept;
  std::vector<Term> back;     // rows are states and columns stays
  const std::int64_t* state;  // (stays)
  const std::int64_t* lag;    // (stays), at least 1
  double unit;
  const double* amounts;  // (steps, stays, kinds)
  const Complex* theta;   // (points, kinds)
  const Complex* far;     // (points)
  Complex* values;        // (points, states, kept): y(0) .. y(kept - 1)
};

namespace detail {

// exp(-θ a) - 1 for four values of θ and any real a.
class LaneExponential {
 public:
  using Value = Lanes<std::complex<double>>;

  explicit LaneExponential(const Value& theta)
      : reach_(std::max(theta.magnitude().maxCoeff(), 1e-100)) {
    Value step = theta;
    step.scale(-1 / reach_);
    series_[0] = step;
    for (int m = 1; m < most_terms; ++m) {
      series_[m].add(series_[m - 1], step);
      series_[m].scale(1.0 / (m + 1));
    }
  }

  Value operator()(double amount) const {
    double x = amount * reach_;
    const double size = std::abs(x);
    const int halvings = size > 0.5 && size < 1e300 ? std::ilogb(size) + 2 : 0;
    if (halvings > 0) x = std::ldexp(x, -halvings);
    // Most stays lie in the far past, and a few terms do.
    int m = size < 1e-5 ? 3 : size < 2e-3 ? 5 : size < 0.05 ? 9 : most_terms;
    Value sum = series_[--m];
    while (m > 0) {
      Value next = series_[--m];
      next.add(x, sum);
      sum = next;
    }
    sum.scale(x);
    for (int k = 0; k < halvings; ++k) {
      const Value half = sum;
      sum.scale(2);
      sum.add(half, half);
    }
    return sum;
  }

 private:
  static constexpr int most_terms = 14;
  double reach_;
  Value series_[most_terms];
};

}  // namespace detail

inline void marked_chain(const MarkedChain& chain) {
  using Value = detail::LaneExponential::Value;
  Index window = chain.kept;
  for (Index s = 0; s < chain.stays; ++s) window = std::max<Index>(window, chain.lag[s]);
  const double flops = 20.0 * chain.points * chain.steps * (chain.stays + chain.back.size());
  parallel_for((chain.points + lane_count - 1) / lane_count, flops, [&](Index group) {
    const auto point = [&](int lane) {
      return std::min(group * lane_count + lane, chain.points - 1);
    };
    std::vector<detail::LaneExponential> exponentials;
    Value theta, far;
    for (Index k = 0; k < chain.kinds; ++k) {
      for (int lane = 0; lane < lane_count; ++lane)
        theta.set(lane, chain.theta[point(lane) * chain.kinds + k]);
      exponentials.emplace_back(theta);
    }
    for (int lane = 0; lane < lane_count; ++lane) far.set(lane, chain.far[point(lane)]);
    std::vector<Value> ring(window * chain.states, far), passed(chain.stays);
    for (Index n = chain.steps - 1; n >= 0; --n) {
      if (n % 256 == 255) check_interrupt();
      const Index slot = n % window;
      for (Index s = 0; s < chain.stays; ++s) {
        const Index later = slot + chain.lag[s];
        Value y = ring[(later < window ? later : later - window) * chain.states + chain.state[s]];
        for (Index k = 0; k < chain.kinds; ++k) {
          Value whole = y;
          whole.real += chain.unit;
          y.add(exponentials[k](chain.amounts[(n * chain.stays + s) * chain.kinds + k]), whole);
        }
        passed[s] = y;
      }
      Value* y = &ring[slot * chain.states];
      std::fill_n(y, chain.states, Value{});
      for (const Term& t : chain.back) y[t.row].add(t.weight, passed[t.column]);
    }
    for (int lane = 0; lane < lane_count; ++lane) {
      for (Index j = 0; j < chain.states; ++j) {
        for (Index n = 0; n < chain.kept; ++n) {
          chain.values[(point(lane) * chain.states + j) * chain.kept + n] =
              ring[n * chain.states + j].get(lane);
        }
      }
    }
  });
}

}  // namespace semiq
