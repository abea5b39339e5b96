// Weights that turn the Legendre series of y on the panels of a grid into that of ∫ y(x - t) dA(t).
//
// They are exact, however rough the law A is. What a panel's polynomials cannot hold is left out by
// least squares, so it adds nothing to a mean against a smooth function.
#pragma once

#include "semiq/band.hpp"
#include "semiq/pair_blocks.hpp"

namespace semiq {

// edges: (count + 1).
inline void convolution_weights(const double* edges, Index count, const DensityAndAtoms& law,
                                const BandOf<double>& band) {
  using Blocks = panels::PairBlocks<most_nodes>;
  using Series = Doubles<most_nodes>;
  constexpr double blur = 1e-12;  // echoes of a kink that are this close share an edge
  const Blocks::Measure measure(law);
  const double longest =
      std::max(law.edges[law.pieces], law.atom_count ? law.atoms[law.atom_count - 1] : 0);
  const double oldest = edges[0] - 2 * (longest + (edges[count] - edges[0]));

  parallel_for(count, 2e4 * (band.offsets[count] + 4.0 * count), [&](Index from_last) {
    const Index k = count - 1 - from_last;
    Blocks blocks;
    const auto start = [&](double low, double high) {
      blocks.start({edges[k], edges[k + 1], low, high, 0, blur});
    };
    start(oldest, edges[0]);
    double* heaviest = band.before + k * most_nodes;
    Series total = Series::Map(heaviest) = blocks.of(measure).col(0);
    for (Index j = band.first[k]; j < band.last[k]; ++j) {
      start(edges[j], edges[j + 1]);
      double* tile = band.tile(k, j);
      Blocks::Block::Map(tile) =
          panels::detail::transposed(j < k ? blocks.of(measure) : blocks.of_itself(measure));
      total += Series::Map(tile);
      if (*tile > *heaviest) heaviest = tile;
    }
    // Probability lost to rounding would add up over the many sojourns in a long panel.
    total[0] -= 1;
    Series::Map(heaviest) -= total;
  });
}

}  // namespace semiq
