// E f(x + X) for piecewise polynomials f that are 0 beyond their last edge, exactly for any law.
#pragma once

#include "semiq/measure_moments.hpp"
#include "semiq/piecewise.hpp"

namespace semiq {

inline constexpr int most_shifted_terms = 24;

namespace detail {

template <int Count>
void shifted_mean(const LegendrePanels<double>& f, const DensityAndAtoms& law,
                  const MeasureMoments<most_shifted_terms>& measure, double x, double stretch,
                  double* means) {
  static const auto to_legendre = legendre_from_chebyshev<Count>();
  const auto panel_of = [&](Index from, double t) -> Index {
    return std::upper_bound(f.edges + from + 1, f.edges + f.panels + 1, t) - f.edges - 1;
  };
  // fill(moments) adds masses that lie at x + t, in panel j.
  const auto add = [&](Index j, const auto& fill) {
    Moments<Count> moments(f.edges[j] - x, 2 / (f.edges[j + 1] - f.edges[j]));
    fill(moments);
    if (moments.is_empty()) return;
    const Eigen::Matrix<double, Count, 1> legendre = to_legendre.lazyProduct(moments.values());
    for (Index k = 0; k < f.functions; ++k) {
      for (Index n = 0; n < f.order; ++n) means[k] += f.series(k, j)[n] * legendre[n];
    }
  };
  std::fill_n(means, f.functions, 0.0);

  for (Index piece = 0, j = panel_of(0, x * (1 - 1e-15)); piece < law.pieces && j < f.panels; ++j) {
    add(j, [&](auto& moments) {
      measure.add_density(f.edges[j] - x, f.edges[j + 1] - x, piece, moments);
    });
  }

  const auto lands = [&](double atom) { return (x + atom) * stretch; };
  for (Index first = 0, last, j = 0; first < law.atom_count; first = last) {
    if ((j = panel_of(j, lands(law.atoms[first]))) == f.panels) break;
    last = first + 1;
    if (last < law.atom_count && lands(law.atoms[last]) < f.edges[j + 1]) {
      last = std::partition_point(law.atoms + last, law.atoms + law.atom_count,
                                  [&](double atom) { return lands(atom) < f.edges[j + 1]; }) -
             law.atoms;
    }
    add(j, [&](auto& moments) { measure.add_atoms(first, last, moments); });
  }
}

}  // namespace detail

// means: (count, functions). An atom's panel is that of `stretch` times where it lands, so that one
// which meets an edge but for rounding takes the panel after it.
inline void shifted_means(const LegendrePanels<double>& f, const DensityAndAtoms& law,
                          const double* x, Index count, double stretch, double* means) {
  const MeasureMoments<most_shifted_terms> measure(law);
  const auto mean =
      f.order <= 2 ? detail::shifted_mean<2> : detail::shifted_mean<most_shifted_terms>;
  const double stretches = law.pieces > 0 ? f.panels : std::min(f.panels, law.atom_count);
  parallel_for(count, 2000 * stretches * count,
               [&](Index i) { mean(f, law, measure, x[i], stretch, means + i * f.functions); });
}

}  // namespace semiq
