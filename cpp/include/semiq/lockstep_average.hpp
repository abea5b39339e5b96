// The transform of a sum along a Markov chain that jumps at equal steps, averaged over shifts of
// those steps. For each point θ and shift s, from the oldest step k to the newest,
//
//   y ← exp(-θ levels served[s, k]) ∘ (backward y),   starting from y = exp(-θ oldest[s]),
//
// and the result is Σ_s weights[s] (y - unit). Carrying y - unit keeps the digits of values near
// it.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <complex>
#include <vector>

#include "semiq/parallel.hpp"

namespace semiq {

struct Lockstep {
  const double* backward;  // (states, states), with rows that sum to one
  const double* levels;    // (states)
  const double* served;    // (shifts, steps), the newest step first
  const double* oldest;    // (shifts)
  const double* weights;   // (shifts)
  Index states, shifts, steps;
  double unit;
};

namespace detail::lockstep {

inline constexpr int lanes = 8;  // points that advance together
inline constexpr int most_terms = 12;
using Lanes = Eigen::Array<double, lanes, 1>;

struct Values {
  Lanes re = Lanes::Zero(), im = Lanes::Zero();
};

struct Link {
  Index from;
  double chance;
};

// exp(-θ x) - 1 for the lanes' θ, by a Taylor series in x. In the far past three terms will do.
class Exponential {
 public:
  Exponential(const std::complex<double>* theta, Index count) {
    for (Index p = 0; p < count; ++p) reach_ = std::max(reach_, std::abs(theta[p]));
    for (Index p = 0; p < count; ++p) {
      std::complex<double> term = 1;
      for (int n = 0; n < most_terms; ++n) {
        term *= -theta[p] / (reach_ * (n + 1));
        series_[n].re[p] = term.real();
        series_[n].im[p] = term.imag();
      }
    }
  }

  // Chooses the terms and squarings that reach rounding for every |x| up to `largest`.
  void prepare(double largest) {
    double size = reach_ * largest;
    scale_ = reach_;
    for (squarings_ = 0; size > 0.25 && squarings_ < 1100; ++squarings_) size /= 2, scale_ /= 2;
    terms_ = 1;
    for (double next = size / 2; terms_ < most_terms && next > 1e-16; next *= size / (terms_ + 1)) {
      ++terms_;
    }
  }

  EIGEN_ALWAYS_INLINE Values operator()(double x) const {
    x *= scale_;
    Values e;
    for (int n = terms_ - 1; n >= 0; --n) {
      e.re = (e.re + series_[n].re) * x;
      e.im = (e.im + series_[n].im) * x;
    }
    for (int n = 0; n < squarings_; ++n) {  // (1 + e)² - 1
      const Lanes re = e.re * (e.re + 2) - e.im * e.im;
      e.im *= 2 * (e.re + 1);
      e.re = re;
    }
    return e;
  }

 private:
  Values series_[most_terms];
  double reach_ = 1e-100, scale_ = 0;
  int terms_ = 0, squarings_ = 0;
};

}  // namespace detail::lockstep

// `out` is (points, states).
inline void lockstep_average(const Lockstep& chain, const std::complex<double>* theta, Index points,
                             std::complex<double>* out) {
  using namespace detail::lockstep;
  const Index states = chain.states;
  std::vector<Link> links;
  std::vector<std::size_t> row_end(states);
  double highest = 0;
  for (Index i = 0; i < states; ++i) {
    for (Index j = 0; j < states; ++j) {
      if (const double chance = chain.backward[i * states + j]) links.push_back({j, chance});
    }
    row_end[i] = links.size();
    highest = std::max(highest, std::abs(chain.levels[i]));
  }

  const double flops = 4.0 * points * chain.shifts * chain.steps * (links.size() + 8.0 * states);
  parallel_for((points + lanes - 1) / lanes, flops, [&](Index group) {
    const Index first = group * lanes, count = std::min<Index>(lanes, points - first);
    Exponential exponential(theta + first, count);
    std::vector<Values> older(states), newer(states), total(states);
    for (Index s = 0; s < chain.shifts; ++s) {
      exponential.prepare(std::abs(chain.oldest[s]));
      Values start = exponential(chain.oldest[s]);
      start.re += 1 - chain.unit;
      std::fill(older.begin(), older.end(), start);
      for (Index k = chain.steps - 1; k >= 0; --k) {
        if (k % 256 == 0) check_interrupt();
        const double served = chain.served[s * chain.steps + k];
        exponential.prepare(highest * std::abs(served));
        for (std::size_t i = 0, link = 0; i < older.size(); ++i) {
          Values y;
          for (; link < row_end[i]; ++link) {
            y.re += links[link].chance * older[links[link].from].re;
            y.im += links[link].chance * older[links[link].from].im;
          }
          const Values e = exponential(chain.levels[i] * served);
          const Lanes whole = y.re + chain.unit;
          newer[i].re = y.re + (e.re * whole - e.im * y.im);
          newer[i].im = y.im + (e.re * y.im + e.im * whole);
        }
        older.swap(newer);
      }
      for (Index i = 0; i < states; ++i) {
        total[i].re += chain.weights[s] * older[i].re;
        total[i].im += chain.weights[s] * older[i].im;
      }
    }
    for (Index p = 0; p < count; ++p) {
      for (Index i = 0; i < states; ++i) {
        out[(first + p) * states + i] = {total[i].re[p], total[i].im[p]};
      }
    }
  });
}

}  // namespace semiq
