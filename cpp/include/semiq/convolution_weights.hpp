// Weights that turn the values of a piecewise polynomial y at its nodes into ∫ y(x - t) dA(t) at
// the same nodes. They are exact, however rough the law A is.
#pragma once

#include <array>

#include "semiq/band.hpp"
#include "semiq/measure_moments.hpp"

namespace semiq {

struct NodeGrid {
  Index panels, order;     // at most `most_nodes`
  const double* edges;     // (panels + 1)
  const double* nodes;     // (order), from 0 to 1; the two ends stand for limits from inside
  const double* to_nodal;  // (order, order): from moments of the Legendre polynomials to weights
};

namespace detail {

class BandBuilder {
 public:
  BandBuilder(const NodeGrid& grid, const DensityAndAtoms& law, const BandOf<double>& band)
      : grid_(grid), law_(law), band_(band), moments_(law), from_moments_(Square::Zero()) {
    from_moments_.topLeftCorner(grid.order, grid.order) =
        Eigen::Map<const Eigen::ArrayXXd>(grid.to_nodal, grid.order, grid.order);
    const Square to_nodal = from_moments_, to_legendre = legendre_from_chebyshev<most_nodes>();
    for (int r = 0; r < most_nodes; ++r)
      from_moments_.col(r) = combined(to_nodal, to_legendre.col(r));
    for (int g = 0; g < most_nodes; ++g) {
      Moments<most_nodes> moments(1, -2);
      moments.add<most_nodes>(0, moments_.gauss().nodes,
                              Eigen::Matrix<double, most_nodes, 1>::Unit(g));
      from_gauss_.col(g) = combined(from_moments_, moments.values());
    }
  }

  SEMIQ_HOT void fill(Index panel) const {
    const Index order = grid_.order, first = band_.first[panel], last = band_.last[panel];
    std::array<Looker, most_nodes> lookers;
    for (Index node = 0; node < order; ++node) lookers[node] = looker(panel, node);
    Square tile = Square::Zero();  // 0 beyond the order
    Row totals = Row::Zero(), heaviest = Row::Zero();
    std::array<Index, most_nodes> heaviest_in{};
    for (Index j = last - 1; j >= first; --j) {
      for (Index node = 0; node < order; ++node) tile.col(node) = weights(panel, j, lookers[node]);
      tile.transposeInPlace();
      Eigen::Map<Rows> rows(band_.tile(panel, j, order), most_nodes, order);
      Row largest = heaviest;
      for (Index read = 0; read < order; ++read) {
        const Row row = tile.col(read);
        rows.col(read) = row;
        totals += row;
        largest = largest.max(row);
      }
      for (Index node = 0; node < order; ++node) {
        if (largest[node] > heaviest[node]) heaviest_in[node] = j;
      }
      heaviest = largest;
    }
    // Probability lost to rounding would add up over the many sojourns in a long panel.
    for (Index node = 0; node < order; ++node) {
      double* takes_rest = &(band_.before[panel * order + node] = beyond(panel, lookers[node]));
      const double missing = 1 - *takes_rest - totals[node];
      if (heaviest[node] > std::max(*takes_rest, 0.0)) {
        Eigen::Map<Rows> rows(band_.tile(panel, heaviest_in[node], order), most_nodes, order);
        Index read = 0;
        rows.row(node).maxCoeff(&read);
        takes_rest = &rows(node, read);
      }
      *takes_rest += missing;
    }
  }

 private:
  using Row = Doubles<most_nodes>;
  using Rows = Eigen::Array<double, most_nodes, Eigen::Dynamic>;
  using Square = Eigen::Array<double, most_nodes, most_nodes>;

  // A node, and how far it has got through the law as it looks ever further back.
  struct Looker {
    double inside;      // its distance from its panel's start
    double side, blur;  // an atom that lands on an edge, up to rounding, takes its limit's side
    double most_blur;
    Index atom, piece;

    bool passes(double t, double far) const {
      return (t == 0 ? 0 : t + side * (blur + std::min(1e-12 * t, most_blur))) <= far;
    }
  };

  Looker looker(Index panel, Index node) const {
    const double low = grid_.edges[panel], high = grid_.edges[panel + 1], width = high - low;
    const double side = node == 0 ? -1 : node == grid_.order - 1 ? 1 : 0;
    const double blur = std::min(1e-12 * std::max(std::abs(low), std::abs(high)), width / 4);
    return {width * grid_.nodes[node], side, blur, width / 4, 0, 0};
  }

  SEMIQ_HOT static Row combined(const Square& columns, const Row& factors) {
    Row even = Row::Zero(), odd = Row::Zero();
    for (int k = 0; k < most_nodes; k += 2) {
      even += factors[k] * columns.col(k);
      odd += factors[k + 1] * columns.col(k + 1);
    }
    return even + odd;
  }

  Index atoms_within(double far, const Looker& from) const {
    if (from.atom == law_.atom_count || !from.passes(law_.atoms[from.atom], far)) return from.atom;
    return std::partition_point(law_.atoms + from.atom, law_.atoms + law_.atom_count,
                                [&](double t) { return from.passes(t, far); }) -
           law_.atoms;
  }

  // For the nodes of panel j.
  Row weights(Index panel, Index j, Looker& from) const {
    const double* edges = grid_.edges;
    const double far = (edges[panel] - edges[j]) + from.inside;
    const double near = std::max(0.0, (edges[panel] - edges[j + 1]) + from.inside);
    const Index atom = std::exchange(from.atom, atoms_within(far, from));
    if (j < panel && atom == from.atom && from.piece < law_.pieces &&
        law_.edges[from.piece] <= near && far <= law_.edges[from.piece + 1]) {
      return combined(from_gauss_, moments_.masses_on(from.piece, near, far));
    }
    Moments<most_nodes> moments(far, -2 / (edges[j + 1] - edges[j]));
    moments_.add_density(near, far, from.piece, moments);
    moments_.add_atoms(atom, from.atom, moments);
    return moments.is_empty() ? Row::Zero() : combined(from_moments_, moments.values());
  }

  double beyond(Index panel, Looker& from) const {
    const double far = (grid_.edges[panel] - grid_.edges[0]) + from.inside;
    Moments<2> moments(0, 0);
    moments_.add_density(far, HUGE_VAL, from.piece, moments);
    moments_.add_atoms(atoms_within(far, from), law_.atom_count, moments);
    return moments.is_empty() ? 0 : moments.values()[0];
  }

  const NodeGrid& grid_;
  const DensityAndAtoms& law_;
  const BandOf<double>& band_;
  MeasureMoments<most_nodes> moments_;
  Square from_moments_, from_gauss_;  // the latter for masses at a whole panel's Gauss nodes
};

}  // namespace detail

inline void convolution_weights(const NodeGrid& grid, const DensityAndAtoms& law,
                                const BandOf<double>& band) {
  const detail::BandBuilder builder(grid, law, band);
  const double rows = grid.order * (band.offsets[grid.panels] + 8.0 * grid.panels);
  parallel_for(grid.panels, 1000 * rows, [&](Index k) { builder.fill(grid.panels - 1 - k); });
}

}  // namespace semiq
