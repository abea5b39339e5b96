// Moments of Λ, where a sojourn of kind b maps Λ to U Λ + (1 - U) ρ_b (Fralix and Adan 2009,
// corollaries 3.1 and 3.2). Every sum has positive terms and is held as a logarithm, so nothing
// cancels or overflows at any order.
#pragma once

#include <Eigen/Core>
#include <cmath>
#include <vector>

#include "semiq/parallel.hpp"

namespace semiq {

// Finite stand-ins keep NaN out of the arithmetic; zero wins over infinity.
inline constexpr double log_zero = -1e200, log_infinity = 1e100;

struct MomentBranch {
  Index state;  // where the sojourn is spent
  double log_level;
  // A quadrature rule for U, as logarithms of its weights, of U and of 1 - U.
  Eigen::ArrayXd log_weight, log_kept, log_lost;
  // Where service has stopped U = 1, and Λ grows by V. Then this holds log E V^m, m = 0 .. order.
  Eigen::ArrayXd log_growth;
};

namespace detail {

inline double log_add(double a, double b) {
  const double gap = std::abs(a - b);
  return std::max(a, b) + (gap < 40 ? std::log1p(std::exp(-gap)) : 0);
}

// Runs of terms that are all far below the largest are skipped, and most runs are.
inline double log_sum(const double* terms, Index count) {
  using Run = Eigen::Map<const Eigen::Array<double, 8, 1>>;
  const double top = Eigen::Map<const Eigen::ArrayXd>(terms, count).maxCoeff();
  double sum = 0;
  Index k = 0;
  for (; k + 8 <= count; k += 8) {
    if (Run(terms + k).maxCoeff() > top - 42) sum += (Run(terms + k) - top).max(-100.0).exp().sum();
  }
  for (; k < count; ++k) sum += terms[k] - top > -42 ? std::exp(terms[k] - top) : 0;
  return std::max(top + std::log(sum), log_zero);
}

// Column n - low holds log E[U^k (1-U)^(n-k)] for k <= n, low <= n <= high. The top column comes
// from the rule, the others from b(k, m) = b(k + 1, m) + b(k, m + 1).
inline void fill_table(const MomentBranch& branch, Index low, Index high, Eigen::ArrayXXd& table) {
  table.resize(high + 1, high - low + 1);
  Eigen::ArrayXd terms;
  for (Index k = 0; k <= high; ++k) {
    terms = branch.log_weight + double(k) * branch.log_kept + double(high - k) * branch.log_lost;
    table(k, high - low) = log_sum(terms.data(), terms.size());
  }
  for (Index n = high - 1; n >= low; --n) {
    const Eigen::Map<const Eigen::ArrayXd> first(&table(0, n + 1 - low), n + 1);
    const Eigen::Map<const Eigen::ArrayXd> second(&table(1, n + 1 - low), n + 1);
    table.col(n - low).head(n + 1) =
        first.max(second) + (1 + (-(first - second).abs()).max(-100.0).exp()).log();
  }
}

// As solve_m_matrix, on logarithms. `table` is [rates, loss, right]; its last column becomes X.
inline void solve_logarithms(Eigen::ArrayXXd& table) {
  const Index size = table.rows();
  for (Index k = 0; k < size; ++k) {
    double pivot = log_zero;
    for (Index j = k + 1; j <= size; ++j) pivot = log_add(pivot, table(k, j));
    for (Index j = k + 1; j < size + 2; ++j) table(k, j) -= pivot;
    for (Index i = 0; i < size; ++i) {
      if (i == k || table(i, k) < log_zero / 2) continue;
      for (Index j = k + 1; j < size + 2; ++j) {
        table(i, j) = log_add(table(i, j), table(i, k) + table(k, j));
      }
    }
  }
}

}  // namespace detail

// log_mix: (states + outputs, branches); row j mixes what the branches leave into the law of Λ on
// entering state j, or into an output. Returns log(E Λⁿ / n!), of shape (order + 1, rows).
inline Eigen::ArrayXXd factorial_moments(const std::vector<MomentBranch>& branches,
                                         const Eigen::ArrayXXd& log_mix, Index states,
                                         Index order) {
  using detail::log_add;
  constexpr Index stretch = 256;  // orders whose tables are held at once
  const Index count = branches.size();
  Eigen::ArrayXXd moments = Eigen::ArrayXXd::Zero(order + 1, log_mix.rows());
  Eigen::ArrayXXd powers = Eigen::ArrayXXd::Zero(order + 1, count);  // log(ρ^m / m!)
  Eigen::ArrayXXd system;
  Eigen::ArrayXd known(count), kept(count), terms(order);
  Eigen::ArrayXd lost = Eigen::ArrayXd::Constant(count, log_zero);
  std::vector<Eigen::ArrayXXd> tables(count);
  double nodes = 0, log_factorial = 0;
  for (Index m = 1; m <= order; ++m) {
    log_factorial += std::log(double(m));
    for (Index b = 0; b < count; ++b) {
      const auto& growth = branches[b].log_growth;
      powers(m, b) = (growth.size() ? growth[m] : m * branches[b].log_level) - log_factorial;
    }
  }
  for (const auto& branch : branches) nodes += branch.log_weight.size();

  for (Index low = 1; low <= order; low += stretch) {
    const Index high = std::min(order, low + stretch - 1);
    parallel_for(count, 8 * nodes * high, [&](Index b) {
      if (!branches[b].log_growth.size()) detail::fill_table(branches[b], low, high, tables[b]);
    });
    for (Index n = low; n <= high; ++n) {
      check_interrupt();
      for (Index b = 0; b < count; ++b) {
        terms.head(n) =
            moments.col(branches[b].state).head(n) + powers.col(b).segment(1, n).reverse();
        kept[b] = 0;
        if (!branches[b].log_growth.size()) {
          terms.head(n) += tables[b].col(n - low).head(n);
          kept[b] = tables[b](n, n - low);
          lost[b] = log_add(lost[b], tables[b](n - 1, n - low));  // 1 - E Uⁿ = Σ_{k<n} b(k, 1)
        }
        known[b] = detail::log_sum(terms.data(), n);
      }
      system.setConstant(states, states + 2, log_zero);
      for (Index b = 0; b < count; ++b) {
        for (Index j = 0; j < states; ++j) {
          if (log_mix(j, b) < log_zero / 2) continue;
          const auto add = [&](Index column, double term) {
            system(j, column) = log_add(system(j, column), log_mix(j, b) + term);
          };
          add(branches[b].state, kept[b]);
          add(states, lost[b]);
          add(states + 1, known[b]);
        }
      }
      detail::solve_logarithms(system);
      moments.row(n).head(states) = system.col(states + 1).min(log_infinity).transpose();
      for (Index j = states; j < log_mix.rows(); ++j) {
        double sum = log_zero;
        for (Index b = 0; b < count; ++b) {
          if (log_mix(j, b) < log_zero / 2) continue;
          sum = log_add(sum,
                        log_mix(j, b) + log_add(known[b], kept[b] + moments(n, branches[b].state)));
        }
        moments(n, j) = sum;
      }
    }
  }
  return moments;
}

}  // namespace semiq
