// out[slot, n] = Σ masses · P_n(s), over the rows of point masses that belong to each slot.
#pragma once

#include <cstdint>

#include "semiq/polynomials.hpp"

namespace semiq {

// s, masses: (rows, length). slots: (rows). out: (slots, order), zero on entry.
SEMIQ_HOT inline void legendre_moments(const double* s, const double* masses, Index rows,
                                       Index length, const std::int64_t* slots, Index order,
                                       double* out) {
  constexpr Index some = 8;
  for (Index first = 0; first < rows * length; first += some) {
    const int used = std::min(some, rows * length - first);
    double* sums[some];
    for (int i = 0; i < used; ++i) sums[i] = out + slots[(first + i) / length] * order;
    const bool is_one_row = first / length == (first + used - 1) / length;
    const Doubles<some> at = load<some>(s + first, used).real;
    legendre(order, at, load<some>(masses + first, used).real, [&](Index n, const auto& p) {
      if (is_one_row) sums[0][n] += p.sum();
      for (int i = 0; i < used && !is_one_row; ++i) sums[i][n] += p[i];
    });
  }
}

}  // namespace semiq
