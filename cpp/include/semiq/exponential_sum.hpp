// out[x, j] = Re Σ_k weights[k, j] exp(rates[k] x), for x ≥ 0 and rates of one direction in the
// left half-plane, in order of size.
//
// The rates span many decades, so at any x most terms are either negligible or so slow that a
// Taylor series serves; its coefficients are running sums that all x share.
#pragma once

#include <Eigen/Dense>
#include <algorithm>
#include <cmath>
#include <complex>
#include <numeric>
#include <vector>

#include "semiq/parallel.hpp"

namespace semiq {

// rates: (terms), weights: (terms, columns), x: (count), out: (count, columns).
inline void exponential_sum(const std::complex<double>* rates, const std::complex<double>* weights,
                            Index terms, Index columns, const double* x, Index count, double* out) {
  using Complex = std::complex<double>;
  using Row = Eigen::Map<const Eigen::ArrayXcd>;
  constexpr int degree = 16;
  constexpr double slow = 0.5, negligible = -40;

  // From the largest x down, ever more terms are slow.
  std::vector<Index> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(), [&](Index a, Index b) { return x[a] > x[b]; });

  const Index groups = std::min<Index>(8, count / 64 + 1);
  parallel_for(groups, 4.0 * count * terms, [&](Index group) {
    // series(j, n) = Re Σ_{k < summed} weights[k, j] (rates[k] unit)ⁿ / n!
    Eigen::ArrayXXd series = Eigen::ArrayXXd::Zero(columns, degree);
    Eigen::ArrayXd re(columns), im(columns);
    Index summed = 0;
    double unit = 0;
    for (Index i = group * count / groups; i < (group + 1) * count / groups; ++i) {
      if (i % 64 == 63) check_interrupt();
      const double at = x[order[i]], shrink = unit > 0 ? at / unit : 0;
      double factor = 1;
      for (int n = 1; n < degree; ++n) series.col(n) *= (factor *= shrink);
      unit = at;
      for (; summed < terms && std::norm(rates[summed] * at) <= slow * slow; ++summed) {
        const Row row(weights + summed * columns, columns);
        re = row.real();
        im = row.imag();
        const Complex z = rates[summed] * at;
        double a = 1, b = 0;
        for (int n = 0; n < degree && std::abs(a) + std::abs(b) > 1e-18; ++n) {
          series.col(n) += a * re - b * im;
          const double next = (a * z.real() - b * z.imag()) / (n + 1);
          b = (a * z.imag() + b * z.real()) / (n + 1);
          a = next;
        }
      }
      Eigen::Map<Eigen::ArrayXd> sum(out + order[i] * columns, columns);
      sum = series.rowwise().sum();
      for (Index k = summed; k < terms && rates[k].real() * at > negligible; ++k) {
        const double size = std::exp(rates[k].real() * at), angle = rates[k].imag() * at;
        const double a = size * std::cos(angle), b = size * std::sin(angle);
        const Complex* row = weights + k * columns;
        for (Index j = 0; j < columns; ++j) sum[j] += a * row[j].real() - b * row[j].imag();
      }
    }
  });
}

}  // namespace semiq
