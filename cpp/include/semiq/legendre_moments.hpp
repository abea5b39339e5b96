// out[slot, n] = Σ masses · P_n(s), over the rows of point masses that belong to each slot.
#pragma once

#include <cstdint>
#include <utility>

#include "semiq/lanes.hpp"
#include "semiq/parallel.hpp"

namespace semiq {

// s, masses: (rows, length). slots: (rows). out: (slots, order), zero on entry.
SEMIQ_HOT inline void legendre_moments(const double* s, const double* masses, Index rows,
                                       Index length, const std::int64_t* slots, Index order,
                                       double* out) {
  constexpr Index some = 8;
  const Eigen::ArrayXd degrees = Eigen::ArrayXd::LinSpaced(order, 0, order - 1);
  const Eigen::ArrayXd falls = degrees / (degrees + 1);
  for (Index first = 0; first < rows * length; first += some) {
    const int used = std::min(some, rows * length - first);
    double* sums[some];
    for (int i = 0; i < used; ++i) sums[i] = out + slots[(first + i) / length] * order;
    const bool is_one_row = first / length == (first + used - 1) / length;
    const Doubles<some> at = load<some>(s + first, used).real;
    Doubles<some> before = Doubles<some>::Zero(), now = load<some>(masses + first, used).real;
    for (Index n = 0; n < order; ++n) {
      if (is_one_row) sums[0][n] += now.sum();
      for (int i = 0; i < used && !is_one_row; ++i) sums[i][n] += now[i];
      before = std::exchange(now, Doubles<some>(at * now + falls[n] * (at * now - before)));
    }
  }
}

}  // namespace semiq
