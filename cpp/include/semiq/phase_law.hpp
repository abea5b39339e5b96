// The law of a Markov process at many times, in units of one tick of its uniformised chain. Every
// term is positive, so the least probabilities keep their digits:
//
//   rows[i] = exp(-f) Σ_k f^k series[k] · Π doublings[j],
//
// where f is the fraction of ticks[i], and j runs over the bits of its whole part.
#pragma once

#include <cmath>

#include "semiq/elimination.hpp"
#include "semiq/subnormals.hpp"

namespace semiq {

struct UniformisedProcess {
  Index size, terms, levels;
  const double* series;     // (terms, size): the law after k jumps, over k!
  const double* doublings;  // (levels, size, size): transition matrices over 1, 2, 4, ... ticks
};

// ticks: (count), below 2^levels. rows: (count, size).
inline void phase_law(const UniformisedProcess& process, const double* ticks, Index count,
                      double* rows) {
  // Points lie along the columns, so that a few phases still fill the registers.
  using Table = Eigen::MatrixXd;
  constexpr Index some = 128;
  const Index size = process.size;
  const double flops = 4.0 * count * size * (process.terms + 4.0 * size);
  parallel_for((count + some - 1) / some, flops, [&](Index group) {
    const WithoutSubnormals fast;
    const Index used = std::min(some, count - group * some);
    const Eigen::Map<const Eigen::ArrayXd> times(ticks + group * some, used);
    Eigen::ArrayXd whole = times.floor(), half(used), is_odd(used);
    const Eigen::ArrayXd fraction = times - whole;
    Table powers(used, process.terms), law, moved;
    powers.col(0) = (-fraction).exp();
    for (Index k = 1; k < process.terms; ++k) powers.col(k) = powers.col(k - 1).array() * fraction;
    law.noalias() = powers * Eigen::Map<const DynamicMatrix>(process.series, process.terms, size);
    for (Index level = 0; level < process.levels && whole.maxCoeff() > 0; ++level) {
      half = (whole / 2).floor();
      is_odd = whole - 2 * half;
      whole = half;
      if (!(is_odd.maxCoeff() > 0)) continue;
      const double* leap = process.doublings + level * size * size;
      moved.noalias() = law * Eigen::Map<const DynamicMatrix>(leap, size, size);
      law = moved.array().colwise() * is_odd + law.array().colwise() * (1 - is_odd);
    }
    Eigen::Map<DynamicMatrix>(rows + group * some * size, used, size) = law;
  });
}

}  // namespace semiq
