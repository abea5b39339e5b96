// Polynomials at a few points side by side.
#pragma once

#include <type_traits>

#include "semiq/lanes.hpp"
#include "semiq/parallel.hpp"

namespace semiq {

// Calls use(n, factor · P_n(s)) for n < count, with Legendre's polynomials.
template <class Points, class Use>
EIGEN_ALWAYS_INLINE void legendre(Index count, const Points& s, const Points& factor,
                                  const Use& use) {
  Points even = 1 * factor, odd = s * factor;  // they take turns, as a copy would go through memory
  const auto raise = [&](Index n, const Points& now, Points& before) {
    before = s * now + n / (n + 1.0) * (s * now - before);
  };
#if defined(__GNUC__)
#pragma GCC unroll 8
#endif
  for (Index n = 0; n < count; n += 2) {
    use(n, even);
    if (n + 1 < count) use(n + 1, odd);
    raise(n + 1, odd, even);
    raise(n + 2, even, odd);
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
