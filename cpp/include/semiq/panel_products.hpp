// out[i] = matrix[group[i]] · inputs[i], for matrices that are lists of square blocks. The time
// goes into reading those, so each is read once for all the inputs that it meets.
#pragma once

#include <algorithm>
#include <cstdint>

#include "semiq/lanes.hpp"
#include "semiq/subnormals.hpp"
#include "semiq/terms.hpp"

namespace semiq {

// Where a block lies. A list is sorted by row, and then by matrix.
struct BlockPlace {
  std::int64_t row, matrix, column;
};

template <class Scalar>
struct PanelProducts {
  Index rows, columns, block_count, count;
  const Scalar* blocks;       // (block_count, order, order)
  const BlockPlace* places;   // (block_count)
  const std::int64_t* group;  // (count)
  const Scalar* inputs;       // (count, columns · order)
  Scalar* out;                // (count, rows · order)
};

namespace detail {

// The blocks from `first` to `last`, which lie in one row of one matrix.
template <int Order, class Scalar>
SEMIQ_HOT void add_blocks(const PanelProducts<Scalar>& task, Index first, Index last,
                          const Scalar* x, Scalar* out) {
  constexpr int some = 4;
  using Part = Eigen::Array<Scalar, some, 1>;
  Eigen::Array<Scalar, some, Order> sums = Eigen::Array<Scalar, some, Order>::Zero();
  for (Index b = first; b < last; ++b) {
    const Scalar *block = task.blocks + b * Order * Order, *own = x + task.places[b].column * Order;
    for (int n = 0; n < Order; n += some) {
      const Part part = Part::Map(own + n);
      for (int m = 0; m < Order; ++m) sums.col(m) += Part::Map(block + m * Order + n) * part;
    }
  }
  for (int m = 0; m < Order; ++m) out[m] += sums.col(m).sum();
}

}  // namespace detail

template <int Order, class Scalar>
void panel_products(const PanelProducts<Scalar>& task) {
  std::fill_n(task.out, task.count * task.rows * Order, Scalar(0));
  const BlockPlace *begin = task.places, *end = begin + task.block_count;
  parallel_for(task.rows, 8.0 * task.block_count * Order * Order, [&](Index row) {
    const WithoutSubnormals fast;
    const auto* first = std::partition_point(begin, end, [&](auto& at) { return at.row < row; });
    for (const BlockPlace* last = first; first < end && first->row == row; first = last) {
      while (last < end && last->row == row && last->matrix == first->matrix) ++last;
      for (Index i = 0; i < task.count; ++i) {
        if (task.group[i] != first->matrix) continue;
        detail::add_blocks<Order>(task, first - begin, last - begin,
                                  task.inputs + i * task.columns * Order,
                                  task.out + (i * task.rows + row) * Order);
      }
    }
  });
}

}  // namespace semiq
