// Functions that are Legendre series on panels: their values, and their Laplace transforms.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "semiq/exponential.hpp"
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
  std::vector<double> falls(f.order);
  for (Index n = 0; n < f.order; ++n) falls[n] = n / (n + 1.0);
  const double flops = 8.0 * count * (f.functions + 2) * f.order;
  parallel_for((count + many - 1) / many, flops, [&](Index part) {
    Eigen::Array<double, Eigen::Dynamic, some> basis(f.order, some);
    Index panels[some], panel = 0;
    for (Index first = part * many; first < std::min(count, (part + 1) * many); first += some) {
      const Index used = std::min(some, count - first);
      Doubles<some> s = Doubles<some>::Zero(), before = s, now = Doubles<some>::Ones();
      for (Index i = 0; i < used; ++i) {
        panel = panels[i] = f.panel_of(x[first + i], panel);
        const double low = f.edges[panel], width = f.edges[panel + 1] - low;
        s[i] = f.order > 1 ? std::clamp(2 * (x[first + i] - low) / width - 1, -1.0, 1.0) : 0;
      }
      for (Index n = 0; n < f.order; ++n) {
        basis.row(n) = now;
        before = std::exchange(now, Doubles<some>(s * now + falls[n] * (s * now - before)));
      }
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
SEMIQ_HOT Value horner(const double* series, Index terms, const Value& z) {
  Value sum;
  for (Index k = terms - 1; k >= 0; --k) {
    Value next = Value::all(series[k]);
    next.add(z, sum);
    sum = next;
  }
  return sum;
}

}  // namespace detail

// out: (functions, count).
inline void piecewise_laplace(const LaplaceSeries& f, const std::complex<double>* s, Index count,
                              std::complex<double>* out) {
  constexpr int some = 8;
  constexpr double near = 3, underflow = 708;
  using Value = Lanes<std::complex<double>, some>;
  const double flops = 300.0 * count * f.panels * f.functions;
  parallel_for((count + some - 1) / some, flops, [&](Index group) {
    Value rates;
    for (int i = 0; i < some; ++i) rates.set(i, s[std::min(group * some + i, count - 1)]);
    const Doubles<some> sizes =
        Doubles<some>::NullaryExpr([&](int i) { return std::abs(rates.get(i)); });
    const double fastest = sizes.maxCoeff(), slowest = sizes.minCoeff();
    std::vector<Value> sums(f.functions);
    for (Index panel = 0; panel < f.panels; ++panel) {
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
        if (any_near) part = middle * detail::horner(f.moments + at * f.terms, terms, z);
        if (any_far) {
          by_parts = at_low * detail::horner(f.left + at * f.order, f.order, inverse);
          by_parts.add(at_high, detail::horner(f.right + at * f.order, f.order, inverse));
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
