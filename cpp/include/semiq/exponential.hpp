// exp(z) and exp(z) - 1 for real or complex lanes, whose imaginary parts must be finite. Each errs
// by a few roundings of z and of itself.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>

#include "semiq/lanes.hpp"

namespace semiq {

namespace detail {

// Σ_k x^k / (first + step · k)! for k < Terms.
template <int Terms, int Count>
EIGEN_ALWAYS_INLINE Doubles<Count> factorial_series(const Doubles<Count>& x, int first, int step) {
  static constexpr auto inverse_factorials = [] {
    std::array<double, 24> table{1};
    double factorial = 1;
    for (int n = 1; n < 24; ++n) table[n] = 1 / (factorial *= n);
    return table;
  }();
  Doubles<Count> sum = Doubles<Count>::Constant(inverse_factorials[first + step * (Terms - 1)]);
  for (int k = Terms - 2; k >= 0; --k) sum = sum * x + inverse_factorials[first + step * k];
  return sum;
}

// exp(x) = power · (1 + rest), with a power of 2 that is 0 or infinite beyond the range of doubles.
template <int Count>
struct Growth {
  Doubles<Count> power, rest;

  EIGEN_ALWAYS_INLINE explicit Growth(const Doubles<Count>& x) {
    constexpr double log2_high = 0.693147180369123816490, log2_low = 1.90821492927058770002e-10;
    const Doubles<Count> bounded = x.max(-709.0).min(710.0);
    const Doubles<Count> doublings = (bounded * 1.44269504088896340736).rint();
    const Doubles<Count> r = bounded - doublings * log2_high - doublings * log2_low;
    rest = r * factorial_series<13>(r, 1, 1);
    power = doublings + (0x1p52 + 1023);  // its low bits are now the exponent wanted
    for (int lane = 0; lane < Count; ++lane) {
      std::uint64_t bits;
      std::memcpy(&bits, &power[lane], sizeof bits);
      bits <<= 52;
      std::memcpy(&power[lane], &bits, sizeof bits);
    }
  }

  EIGEN_ALWAYS_INLINE Doubles<Count> whole() const { return power * (1 + rest); }
  EIGEN_ALWAYS_INLINE Doubles<Count> less_one() const {
    return power.min(0x1p1023) * rest + (power - 1);
  }
};

// exp(i · angle) - 1, from the sine and cosine of half the angle.
template <int Count>
EIGEN_ALWAYS_INLINE Lanes<std::complex<double>, Count> turn_less_one(const Doubles<Count>& angle) {
  constexpr double pi = 3.14159265358979323846;
  const Doubles<Count> turns = angle * (0.5 / pi), half = (turns - turns.rint()) * pi;
  const Doubles<Count> square = -half * half, sine = half * factorial_series<11>(square, 1, 2);
  return {-2 * sine * sine, 2 * sine * factorial_series<11>(square, 0, 2)};
}

}  // namespace detail

// (1 + change) (unit + x) - unit, which keeps the digits of a small x and a small change.
template <class Change, class Value>
EIGEN_ALWAYS_INLINE Value moved(const Change& change, double unit, Value x) {
  Value whole = x;
  whole.real += unit;
  x.add(change, whole);
  return x;
}

template <int Count>
SEMIQ_HOT Lanes<double, Count> exp(const Lanes<double, Count>& x) {
  return {detail::Growth<Count>(x.real).whole()};
}

template <int Count>
SEMIQ_HOT Lanes<double, Count> expm1(const Lanes<double, Count>& x) {
  return {detail::Growth<Count>(x.real).less_one()};
}

template <int Count>
SEMIQ_HOT Lanes<std::complex<double>, Count> exp(const Lanes<std::complex<double>, Count>& z) {
  const Doubles<Count> size = detail::Growth<Count>(z.real).whole();
  const auto turn = detail::turn_less_one<Count>(z.imag);
  return {size * (1 + turn.real), size * turn.imag};
}

template <int Count>
SEMIQ_HOT Lanes<std::complex<double>, Count> expm1(const Lanes<std::complex<double>, Count>& z) {
  const detail::Growth<Count> growth(z.real);
  const auto turn = detail::turn_less_one<Count>(z.imag);
  return {growth.less_one() + growth.whole() * turn.real, growth.whole() * turn.imag};
}

}  // namespace semiq
