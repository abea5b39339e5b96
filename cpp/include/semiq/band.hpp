// The weights by which the nodes of a grid's panels read the nodes of earlier ones.
#pragma once

#include <cstdint>

#include "semiq/lanes.hpp"
#include "semiq/parallel.hpp"

namespace semiq {

inline constexpr int most_nodes = 16;  // in a panel

// Panel k reads the panels first[k] <= j < last[k], through the tile offsets[k] + j - first[k]. A
// tile has a row for each node that is read. In it are the weights of panel k's nodes, and zeros up
// to `most_nodes`.
template <class Real>
struct BandOf {
  const std::int64_t *first, *last, *offsets;
  Real* values;  // (tiles, order, most_nodes)
  Real* before;  // (panels, order): the probability of reaching past the first edge

  Real* tile(Index k, Index j, Index order) const {
    return values + (offsets[k] + j - first[k]) * order * most_nodes;
  }
};

}  // namespace semiq
