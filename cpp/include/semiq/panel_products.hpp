// out[i] = matrices[group[i]] · inputs[i], for matrices of square blocks of which many are 0. The
// time goes into reading the others, so each is read once for all the inputs that it meets.
#pragma once

#include <cstdint>
#include <vector>

#include "semiq/lanes.hpp"
#include "semiq/subnormals.hpp"
#include "semiq/terms.hpp"

namespace semiq {

template <class Scalar>
struct PanelProducts {
  Index laws, panels, count;
  const Scalar* matrices;     // (laws, panels · order, panels · order)
  const bool* is_used;        // (laws, panels, panels): the blocks that are not 0
  const std::int64_t* group;  // (count)
  const Scalar* inputs;       // (count, panels · order)
  Scalar* out;                // (count, panels · order)
};

namespace detail {

// Adds the rows of one panel, between these columns.
template <int Order, class Scalar>
SEMIQ_HOT void add_rows(const Scalar* rows, Index stride, const Scalar* x, Index from, Index to,
                        Scalar* out) {
  constexpr int some = 4;  // rows and columns at once
  using Part = Eigen::Array<Scalar, some, 1>;
  for (int first = 0; first < Order; first += some) {
    Eigen::Array<Scalar, some, some> sums = Eigen::Array<Scalar, some, some>::Zero();
    for (Index j = from; j < to; j += some) {
      for (int m = 0; m < some; ++m) {
        sums.col(m) += Part::Map(rows + (first + m) * stride + j) * Part::Map(x + j);
      }
    }
    for (int m = 0; m < some; ++m) out[first + m] += sums.col(m).sum();
  }
}

}  // namespace detail

template <int Order, class Scalar>
void panel_products(const PanelProducts<Scalar>& task) {
  const Index panels = task.panels, size = panels * Order;
  std::fill_n(task.out, task.count * size, Scalar(0));
  parallel_for(panels, 4.0 * (task.count + task.laws) * size * size, [&](Index k) {
    const WithoutSubnormals fast;
    for (Index law = 0; law < task.laws; ++law) {
      const bool* is_used = task.is_used + (law * panels + k) * panels;
      const Scalar* rows = task.matrices + (law * size + k * Order) * size;
      for (Index from = 0, to = 0; to < panels;) {
        from = std::find(is_used + to, is_used + panels, true) - is_used;
        to = std::find(is_used + from, is_used + panels, false) - is_used;
        for (Index i = 0; i < task.count && from < to; ++i) {
          if (task.group[i] != law) continue;
          detail::add_rows<Order>(rows, size, task.inputs + i * size, from * Order, to * Order,
                                  task.out + i * size + k * Order);
        }
      }
    }
  });
}

}  // namespace semiq
