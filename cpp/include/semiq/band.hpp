// The weights by which the Legendre series on a grid's panels read those on earlier ones.
#pragma once

#include <cstdint>

#include "semiq/lanes.hpp"
#include "semiq/parallel.hpp"

namespace semiq {

inline constexpr int most_nodes = 16;  // in a panel, and terms of its series
inline constexpr int tile_size = most_nodes * most_nodes;

// Panel k reads the panels first[k] <= j < last[k], through the tile offsets[k] + j - first[k]. A
// tile has a row for each term that is read, with its weights in the terms of panel k. So a shorter
// series uses a corner of each tile.
template <class Real>
struct BandOf {
  const std::int64_t *first, *last, *offsets;
  Real* values;  // (tiles, most_nodes, most_nodes)
  Real* before;  // (panels, most_nodes): the probability of reaching past the first edge

  Real* tile(Index k, Index j) const { return values + (offsets[k] + j - first[k]) * tile_size; }
};

}  // namespace semiq
