// Polynomials at a few points side by side.
#pragma once

#include <type_traits>
#include <utility>

#include "semiq/lanes.hpp"
#include "semiq/parallel.hpp"

namespace semiq {

// Calls use(n, factor · P_n(s)) for n < count, with Legendre's polynomials.
template <class Points, class Use>
EIGEN_ALWAYS_INLINE void legendre(Index count, const Points& s, Points factor, const Use& use) {
  Points before = Points::Zero();
#if defined(__GNUC__)
#pragma GCC unroll 16
#endif
  for (Index n = 0; n < count; ++n) {
    use(n, factor);
    before = std::exchange(factor, Points(s * factor + n / (n + 1.0) * (s * factor - before)));
  }
}

// Σ series[k · stride] z^k over k < terms. The terms, and z, may each be lanes or one number for
// all.
template <class Value, class Coefficient, class Argument>
EIGEN_ALWAYS_INLINE Value horner(const Coefficient* series, Index terms, const Argument& z,
                                 Index stride = 1) {
  const auto term = [&](Index k) {
    if constexpr (std::is_same_v<Coefficient, Value>) {
      return series[k * stride];
    } else {
      return Value::all(series[k * stride]);
    }
  };
  Value sum = term(terms - 1);
  for (Index k = terms - 2; k >= 0; --k) {
    Value next = term(k);
    next.add(z, sum);
    sum = next;
  }
  return sum;
}

}  // namespace semiq
