// E f(x + X) for piecewise polynomials f that are 0 beyond their last edge, exactly for any law.
#pragma once

#include "semiq/convolution_weights.hpp"

namespace semiq {

struct LegendrePanels {
  Index functions, panels, order;
  const double* edges;         // (panels + 1)
  const double* coefficients;  // (functions, panels, order)
};

namespace detail {

inline void shifted_mean(const LegendrePanels& f, const DensityAndAtoms& law, double x,
                         double stretch, double* means) {
  std::vector<double> moments(f.order);
  const auto panel_of = [&](Index from, double t) -> Index {
    return std::upper_bound(f.edges + from + 1, f.edges + f.panels + 1, t) - f.edges - 1;
  };
  // The masses lie at x + t, in panel j.
  const auto add = [&](Index j, const GaussPack& t, const GaussPack& masses) {
    const GaussPack s = ((x - f.edges[j]) + t) * (2 / (f.edges[j + 1] - f.edges[j])) - 1;
    std::fill(moments.begin(), moments.end(), 0.0);
    add_moments(s.max(-1.0).min(1.0), masses, f.order, moments.data());
    for (Index k = 0; k < f.functions; ++k) {
      const double* c = f.coefficients + (k * f.panels + j) * f.order;
      for (Index n = 0; n < f.order; ++n) means[k] += c[n] * moments[n];
    }
  };
  std::fill_n(means, f.functions, 0.0);

  for (Index piece = 0, j = panel_of(0, x * (1 - 1e-15)); piece < law.pieces && j < f.panels;) {
    const double far = f.edges[j + 1] - x;
    const double low = std::max(f.edges[j] - x, law.edges[piece]);
    const double high = std::min(far, law.edges[piece + 1]);
    if (high > low) add(j, low + (high - low) * law.gauss_nodes, masses_on(law, piece, low, high));
    ++(high == far ? j : piece);
  }

  const auto lands = [&](Index atom) { return (x + law.atoms[atom]) * stretch; };
  for (Index atom = 0, j = 0; atom < law.atom_count;) {
    if ((j = panel_of(j, lands(atom))) == f.panels) break;
    GaussPack t = GaussPack::Zero(), masses = GaussPack::Zero();
    int k = 0;
    do {
      t[k] = law.atoms[atom];
      masses[k++] = law.probs[atom++];
    } while (k < density_order && atom < law.atom_count && lands(atom) < f.edges[j + 1]);
    add(j, t, masses);
  }
}

}  // namespace detail

// means: (count, functions). An atom's panel is that of `stretch` times where it lands, so that one
// which meets an edge but for rounding takes the panel after it.
inline void shifted_means(const LegendrePanels& f, const DensityAndAtoms& law, const double* x,
                          Index count, double stretch, double* means) {
  const double pieces = law.atom_count + (law.pieces > 0 ? law.pieces + f.panels : 0);
  parallel_for(count, 500 * pieces * count, [&](Index i) {
    detail::shifted_mean(f, law, x[i], stretch, means + i * f.functions);
  });
}

}  // namespace semiq
