// The Legendre coefficients of exp(zu) - 1 on panels of u, for many z.
//
// On a panel of width 2h about m they are (2n + 1) exp(zm) i_n(w), less 1 for n = 0, with the
// modified spherical Bessel functions i_n of w = zh. These come from a power series where w is
// small, and else from a recurrence, whose growing error lies in the last terms alone.
#pragma once

#include "semiq/exponential.hpp"
#include "semiq/polynomials.hpp"
#include "semiq/terms.hpp"

namespace semiq {

inline constexpr int exponential_order = 16;

namespace detail {

template <class Value>
using LegendreTerms = std::array<Value, exponential_order>;

// With i_n = w^n / (2n + 1)!! · b_n: the series of b_n in w².
constexpr std::array<double, 17> bessel_series(int n) {
  std::array<double, 17> series{1};
  for (int k = 1; k < 17; ++k) series[k] = series[k - 1] / (2 * k * (2 * n + 2 * k + 1));
  return series;
}

// The series of the last two b_n start a stable recurrence.
template <class Value>
SEMIQ_HOT void small_exponentials(const Value& w, const Value& middle,
                                  LegendreTerms<Value>& terms) {
  const Value square = w * w;
  static constexpr auto beyond = bessel_series(exponential_order),
                        last = bessel_series(exponential_order - 1), lowest = bessel_series(0);
  Value above = horner<Value>(beyond.data(), 15, square), rest;
  terms.back() = horner<Value>(last.data(), 15, square);
  for (int n = exponential_order - 1; n > 0; --n) {
    rest = (1.0 / ((2 * n + 1) * (2 * n + 3)) * square) * above;
    above = terms[n];
    (terms[n - 1] = above).add(rest);
  }
  // b_0 - 1 = sinh(w) / w - 1 needs digits of its own.
  Value factor = expm1(middle), first = factor;
  factor.real += 1;
  first.add(factor, square * horner<Value>(&lowest[1], 16, square));
  terms[0] = first;
  for (int n = 1; n < exponential_order; ++n) {
    factor = (1.0 / (2 * n - 1) * w) * factor;
    terms[n] = factor * terms[n];
  }
}

template <class Value>
SEMIQ_HOT void large_exponentials(const Value& w, const Value& middle,
                                  LegendreTerms<Value>& terms) {
  Value top = middle, bottom = middle;
  top.add(w);
  bottom.add(-1.0, w);
  const Value inverse = w.inverse(), high = exp(top), low = exp(bottom);
  Value before = high, now = high;
  before.add(low);
  now.add(-1.0, low);
  before = 0.5 * inverse * before;
  now = 0.5 * inverse * now;
  for (int n = 0; n < exponential_order; ++n) {
    terms[n] = (2.0 * n + 1) * now;
    before.add(-1.0 * inverse, terms[n]);
    std::swap(before, now);
  }
  terms[0].real -= 1;
}

}  // namespace detail

// middles, halves: (panels). out: (panels, exponential_order, count).
template <class Scalar>
void exponential_series(const Scalar* z, Index count, const double* middles, const double* halves,
                        Index panels, Scalar* out) {
  constexpr int some = 8;
  constexpr double small = 4;
  using Value = Lanes<Scalar, some>;
  parallel_for(panels, 1000.0 * count * panels, [&](Index panel) {
    detail::LegendreTerms<Value> near, far;
    for (Index first = 0; first < count; first += some) {
      Value rates;
      for (int i = 0; i < some; ++i) rates.set(i, z[std::min(first + i, count - 1)]);
      const Value w = halves[panel] * rates, middle = middles[panel] * rates;
      bool is_near[some], any_near = false, any_far = false;
      for (int i = 0; i < some; ++i) {
        is_near[i] = std::norm(w.get(i)) <= small * small;
        (is_near[i] ? any_near : any_far) = true;
      }
      if (any_near) detail::small_exponentials(w, middle, near);
      if (any_far) detail::large_exponentials(w, middle, far);
      for (int n = 0; n < exponential_order; ++n) {
        Scalar* row = out + (panel * exponential_order + n) * count + first;
        for (Index i = 0; i < std::min<Index>(some, count - first); ++i) {
          row[i] = (is_near[i] ? near : far)[n].get(i);
        }
      }
    }
  });
}

}  // namespace semiq
