// Weights that turn the values of a piecewise polynomial y at its nodes into ∫ y(x - t) dA(t) at
// the same nodes. They are exact, however rough the law A is.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cstdint>

#include "semiq/parallel.hpp"

namespace semiq {

inline constexpr int density_order = 16;
using GaussPack = Eigen::Array<double, density_order, 1>;

struct NodeGrid {
  Index panels, order;     // at most `density_order`
  const double* edges;     // (panels + 1)
  const double* nodes;     // (order), from 0 to 1; the two ends stand for limits from inside
  const double* to_nodal;  // (order, order): from moments of the Legendre polynomials to weights
};

struct DensityAndAtoms {
  Index pieces, atom_count;
  const double* edges;    // (pieces + 1)
  const double* powers;   // (pieces, density_order): the density, in powers of s on [-1, 1]
  const double* masses;   // (pieces + 1): the probability in this piece and all later ones
  const double* atoms;    // (atom_count), rising
  const double* probs;    // (atom_count)
  GaussPack gauss_nodes;  // on [0, 1]
  GaussPack gauss_weights;
};

// Panel k reads the panels first[k] <= j < last[k], through the row-major matrix of shape
// (order, (last[k] - first[k]) · order) at values + offsets[k]. before[node] is the probability of
// reaching past the first edge.
template <class Real>
struct BandOf {
  const std::int64_t *first, *last, *offsets;
  Real *values, *before;
};

namespace detail {

// The probability at the Gauss nodes of [low, high], which lies within one piece.
inline GaussPack masses_on(const DensityAndAtoms& law, Index piece, double low, double high) {
  const double start = law.edges[piece], width = law.edges[piece + 1] - start;
  const GaussPack s = ((low - start) + (high - low) * law.gauss_nodes) * (2 / width) - 1;
  const double* c = law.powers + piece * density_order;
  GaussPack density = GaussPack::Zero();
  for (int m = density_order - 1; m >= 0; --m) density = density * s + c[m];
  return density * law.gauss_weights * (high - low);
}

// moments[n] += Σ masses · P_n(s)
inline void add_moments(const GaussPack& s, const GaussPack& masses, Index order, double* moments) {
  GaussPack previous = GaussPack::Zero(), current = masses;
  for (Index n = 0; n < order; ++n) {
    moments[n] += current.sum();
    const double fall = n / (n + 1.0);
    const GaussPack next = (1 + fall) * s * current - fall * previous;
    previous = current;
    current = next;
  }
}

// Turns masses in a panel into weights for the panel's nodes.
class NodalWeights {
 public:
  NodalWeights(const NodeGrid& grid, const GaussPack& gauss_nodes) : to_nodal_(Square::Zero()) {
    to_nodal_.topLeftCorner(grid.order, grid.order) =
        Eigen::Map<const Eigen::ArrayXXd>(grid.to_nodal, grid.order, grid.order);
    for (int k = 0; k < density_order; ++k) {
      GaussPack mass = GaussPack::Zero(), moments = mass;
      mass[k] = 1;
      add_moments(1 - 2 * gauss_nodes, mass, grid.order, moments.data());
      whole_panel_.col(k) = from_moments(moments);
    }
  }

  GaussPack from_moments(const GaussPack& moments) const { return combine(to_nodal_, moments); }

  // For masses at the Gauss nodes of the whole panel, which is the usual case.
  GaussPack from_whole_panel(const GaussPack& masses) const {
    return combine(whole_panel_, masses);
  }

 private:
  using Square = Eigen::Array<double, density_order, density_order>;

  static GaussPack combine(const Square& columns, const GaussPack& factors) {
    GaussPack sum = GaussPack::Zero();
    for (int k = 0; k < density_order; ++k) sum += factors[k] * columns.col(k);
    return sum;
  }

  Square to_nodal_, whole_panel_;
};

inline void weights_at(const NodeGrid& grid, const DensityAndAtoms& law, Index panel, Index node,
                       const BandOf<double>& band, const NodalWeights& nodal) {
  const Index order = grid.order, first = band.first[panel], count = band.last[panel] - first;
  const double* edges = grid.edges;
  const double width = edges[panel + 1] - edges[panel], inside = width * grid.nodes[node];
  const auto distance = [&](Index j) { return (edges[panel] - edges[j]) + inside; };
  double* row = band.values + band.offsets[panel] + node * count * order;

  // An atom that lands on an edge, up to rounding, takes the side that the node's limit is from.
  const double side = node == 0 ? -1 : node == order - 1 ? 1 : 0;
  const double blur =
      side *
      std::min(1e-12 * std::max(std::abs(edges[panel]), std::abs(edges[panel + 1])), width / 4);
  const auto lands = [&](Index atom) {
    const double t = law.atoms[atom];
    return t == 0 ? 0 : t + blur + side * std::min(1e-12 * t, width / 4);
  };

  Index atom = 0, piece = 0;
  for (Index j = first + count - 1; j >= first; --j) {
    const double far = distance(j), near = std::max(0.0, distance(j + 1));
    const double scale = 2 / (edges[j + 1] - edges[j]);
    const auto store = [&](const GaussPack& weights) {
      std::copy_n(weights.data(), order, row + (j - first) * order);
    };
    while (piece < law.pieces && law.edges[piece + 1] <= near) ++piece;
    if (j < panel && piece < law.pieces && law.edges[piece] <= near &&
        far <= law.edges[piece + 1] && (atom == law.atom_count || lands(atom) > far)) {
      store(nodal.from_whole_panel(masses_on(law, piece, near, far)));
      continue;
    }
    GaussPack moments = GaussPack::Zero();
    for (Index p = piece; p < law.pieces && law.edges[p] < far; ++p) {
      const double low = std::max(near, law.edges[p]), high = std::min(far, law.edges[p + 1]);
      if (high <= low) continue;
      const GaussPack s = ((far - low) - (high - low) * law.gauss_nodes) * scale - 1;
      add_moments(s, masses_on(law, p, low, high), order, moments.data());
    }
    while (atom < law.atom_count && lands(atom) <= far) {
      GaussPack s = GaussPack::Zero(), masses = GaussPack::Zero();
      for (int k = 0; k < density_order && atom < law.atom_count && lands(atom) <= far; ++k) {
        s[k] = std::clamp((far - law.atoms[atom]) * scale - 1, -1.0, 1.0);
        masses[k] = law.probs[atom++];
      }
      add_moments(s, masses, order, moments.data());
    }
    store(nodal.from_moments(moments));
  }

  double beyond = 0;
  const double far = distance(0);
  for (; atom < law.atom_count; ++atom) beyond += lands(atom) > far ? law.probs[atom] : 0;
  while (piece < law.pieces && law.edges[piece + 1] <= far) ++piece;
  if (piece < law.pieces) {
    const double low = std::max(far, law.edges[piece]);
    beyond += masses_on(law, piece, low, law.edges[piece + 1]).sum() + law.masses[piece + 1];
  }
  // Probability lost to rounding would add up over the many sojourns in a long panel.
  Eigen::Map<Eigen::ArrayXd> weights(row, count * order);
  const double missing = 1 - beyond - weights.sum();
  Index heaviest = 0;
  const bool within = count > 0 && weights.maxCoeff(&heaviest) > beyond;
  (within ? weights[heaviest] : beyond) += missing;
  band.before[panel * order + node] = beyond;
}

}  // namespace detail

inline void convolution_weights(const NodeGrid& grid, const DensityAndAtoms& law,
                                const BandOf<double>& band) {
  const double pieces =
      band.offsets[grid.panels] / grid.order + grid.panels * grid.order * law.pieces;
  const detail::NodalWeights nodal(grid, law.gauss_nodes);
  parallel_for(grid.panels, 1000 * pieces, [&](Index panel) {
    for (Index node = 0; node < grid.order; ++node) {
      detail::weights_at(grid, law, panel, node, band, nodal);
    }
  });
}

}  // namespace semiq
