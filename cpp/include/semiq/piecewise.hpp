// Functions that are Legendre series on panels: their values, and their Laplace transforms.
#pragma once

#include <algorithm>
#include <vector>

#include "semiq/exponential.hpp"
#include "semiq/polynomials.hpp"
#include "semiq/terms.hpp"

namespace semiq {

template <class Scalar>
struct LegendrePanels {
  Index functions, panels, order;
  const double* edges;         // (panels + 1)
  const Scalar* coefficients;  // (functions, panels, order)

  const Scalar* series(Index function, Index panel) const {
    return coefficients + (function * panels + panel) * order;
  }

  // Beyond the edges, the nearest panel. Points often come in order, so `guess` is tried first.
  Index panel_of(double x, Index guess) const {
    if (edges[guess] <= x && x < edges[guess + 1]) return guess;
    if (guess + 1 < panels && edges[guess + 1] <= x && x < edges[guess + 2]) return guess + 1;
    return std::upper_bound(edges + 1, edges + panels, x) - edges - 1;
  }
};

// out: (functions, count). Beyond the edges the values are those at the edges.
template <class Scalar>
void piecewise_values(const LegendrePanels<Scalar>& f, const double* x, Index count, Scalar* out) {
  using Row = Eigen::Map<const Eigen::Array<Scalar, Eigen::Dynamic, 1>>;
  constexpr Index some = 8, many = 4096;
  const double flops = 8.0 * count * (f.functions + 2) * f.order;
  parallel_for((count + many - 1) / many, flops, [&](Index part) {
    Eigen::Array<double, Eigen::Dynamic, some> basis(f.order, some);
    Index panels[some], panel = 0;
    for (Index first = part * many; first < std::min(count, (part + 1) * many); first += some) {
      const Index used = std::min(some, count - first);
      Doubles<some> s = Doubles<some>::Zero();
      for (Index i = 0; i < used; ++i) {
        panel = panels[i] = f.panel_of(x[first + i], panel);
        const double low = f.edges[panel], width = f.edges[panel + 1] - low;
        s[i] = f.order > 1 ? std::clamp(2 * (x[first + i] - low) / width - 1, -1.0, 1.0) : 0;
      }
      legendre<Doubles<some>>(f.order, s, Doubles<some>::Ones(),
                              [&](Index n, const auto& p) { basis.row(n) = p; });
      for (Index k = 0; k < f.functions; ++k) {
        for (Index i = 0; i < used; ++i) {
          const Scalar* c = f.series(k, panels[i]);
          out[k * count + first + i] = f.order > 1 ? (Row(c, f.order) * basis.col(i)).sum() : *c;
        }
      }
    }
  });
}

// Over a panel of width 2h about m, with z = s h, ∫ p(x) exp(-sx) dx is h times
//
//   exp(-sm) Σ_k moments[k] (-z)^k                                           if |z| ≤ 3, or
//   exp(-s (m - h)) Σ_k left[k] / z^(k+1) - exp(-s (m + h)) Σ_k right[k] / z^(k+1).
struct LaplaceSeries {
  Index functions, panels, terms, order;
  const double* edges;    // (panels + 1)
  const double* moments;  // (functions, panels, terms)
  const double* left;     // (functions, panels, order)
  const double* right;    // (functions, panels, order)
};

namespace detail {

template <class Value>
SEMIQ_HOT Value power_series(const double* series, Index terms, const Value& z) {
  return horner<Value>(series, terms, z);
}

// The series of the first panels as one, which spares a visit to each of the many that close in on
// a singularity. Row k joins those before edge k, about their middle, but without the factor h.
inline std::vector<double> joined_moments(const LaplaceSeries& f, Index panels) {
  std::vector<double> rows((panels + 1) * f.functions * f.terms), shift(f.terms);
  for (Index k = 0; k < panels; ++k) {
    const double whole = f.edges[k + 1] - f.edges[0], own = f.edges[k + 1] - f.edges[k];
    // Adds a series in share · z, times exp(offset · z).
    const auto add = [&](const double* series, double factor, double share, double offset,
                         double* sum) {
      shift[0] = 1;
      for (Index n = 1; n < f.terms; ++n) shift[n] = shift[n - 1] * offset / n;
      for (Index m = 0; m < f.terms && std::abs(factor) > 1e-280; ++m, factor *= share) {
        for (Index n = m; n < f.terms; ++n) sum[n] += factor * series[m] * shift[n - m];
      }
    };
    for (Index j = 0; j < f.functions && whole > 0; ++j) {
      double* sum = &rows[((k + 1) * f.functions + j) * f.terms];
      add(sum - f.functions * f.terms, 1, 1 - own / whole, -own / whole, sum);
      add(f.moments + (j * f.panels + k) * f.terms, own / 2, own / whole, 1 - own / whole, sum);
    }
  }
  return rows;
}

}  // namespace detail

// out: (functions, count).
inline void piecewise_laplace(const LaplaceSeries& f, const std::complex<double>* s, Index count,
                              std::complex<double>* out) {
  constexpr int some = 8, few = 64;  // points, for which joining panels would not pay
  constexpr double near = 3, underflow = 708;
  using Value = Lanes<std::complex<double>, some>;
  const double flops = 300.0 * count * f.panels * f.functions;
  const Index joinable = count > few ? f.panels : 0;
  const std::vector<double> joined = detail::joined_moments(f, joinable);
  parallel_for((count + some - 1) / some, flops, [&](Index group) {
    Value rates;
    for (int i = 0; i < some; ++i) rates.set(i, s[std::min(group * some + i, count - 1)]);
    const Doubles<some> sizes =
        Doubles<some>::NullaryExpr([&](int i) { return std::abs(rates.get(i)); });
    const double fastest = sizes.maxCoeff(), slowest = sizes.minCoeff();
    std::vector<Value> sums(f.functions);
    // Within this reach the series hardly cancels, however the function falls.
    const double end = f.edges[0] + 2 / fastest;
    const Index first = std::upper_bound(f.edges + 1, f.edges + joinable + 1, end) - f.edges - 1;
    for (Index k = 0; k < f.functions && first > 0; ++k) {
      const double half = (f.edges[first] - f.edges[0]) / 2;
      const double* series = &joined[(first * f.functions + k) * f.terms];
      sums[k] =
          exp(-(f.edges[0] + half) * rates) * detail::power_series(series, f.terms, -half * rates);
    }
    for (Index panel = first; panel < f.panels; ++panel) {
      const double low = f.edges[panel], high = f.edges[panel + 1], half = (high - low) / 2;
      if ((rates.real * low).minCoeff() > underflow && rates.real.minCoeff() > 0) break;
      const bool any_near = slowest * half <= near, any_far = !(fastest * half <= near);
      const Value z = -half * rates;
      Value middle, inverse, at_low, at_high;
      if (any_near) middle = half * exp(-(low + half) * rates);
      if (any_far) {
        inverse = -1.0 * z.inverse();
        at_low = half * (inverse * exp(-low * rates));
        at_high = -half * (inverse * exp(-high * rates));
      }
      // Most panels lie so close to 0 that a few terms do.
      const double reach = fastest * half;
      const Index terms = std::min<Index>(f.terms, reach < 1e-4 ? 5 : reach < 0.1 ? 12 : f.terms);
      for (Index k = 0; k < f.functions; ++k) {
        const Index at = k * f.panels + panel;
        Value part, by_parts;
        if (any_near) part = middle * detail::power_series(f.moments + at * f.terms, terms, z);
        if (any_far) {
          by_parts = at_low * detail::power_series(f.left + at * f.order, f.order, inverse);
          by_parts.add(at_high, detail::power_series(f.right + at * f.order, f.order, inverse));
          for (int i = 0; i < some; ++i) {
            if (!(sizes[i] * half <= near)) part.set(i, by_parts.get(i));
          }
        }
        sums[k].add(part);
      }
    }
    for (Index k = 0; k < f.functions; ++k) {
      store(sums[k], std::min<Index>(some, count - group * some), out + k * count + group * some);
    }
  });
}

}  // namespace semiq
