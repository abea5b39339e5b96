// One round of an adaptive fit: the Legendre series through values at each panel's nodes, and the
// panels on which some function's series has not converged.
#pragma once

#include <cmath>
#include <vector>

#include "semiq/lanes.hpp"
#include "semiq/terms.hpp"

namespace semiq {

inline constexpr int most_terms_fitted = 16;

template <class Scalar>
struct SampledPanels {
  Index functions, panels, order;
  Index guards;            // 0, or 2 more values: from just inside the ends of the panel
  const double* lows;      // (panels)
  const double* highs;     // (panels)
  const Scalar* values;    // (functions, panels, order + guards)
  const double* analysis;  // (order, order): from values to a series, from the right
  const double* at_ends;   // (order, 2): from a series to the values at the guards
  // A misfit is allowed below `relative` times the function's size, `height`, or `area` / width.
  double relative, height, area;
  Scalar* series;  // (functions, panels, order)
  bool* is_rough;  // (panels)
};

namespace detail {

template <class Scalar>
SEMIQ_HOT bool fit_panel(const SampledPanels<Scalar>& task, const double* analysis, Index panel) {
  using Row = Doubles<most_terms_fitted>;
  const Index order = task.order;
  const double low = task.lows[panel], high = task.highs[panel], width = high - low;
  // A node is rounded, and a steep function with it.
  const double reach = std::abs(low) + std::abs(high);
  const double blur = order > 1 ? 2 * (std::nextafter(reach, HUGE_VAL) - reach) / width : 0;
  bool is_rough = false;
  for (Index f = 0; f < task.functions; ++f) {
    const Scalar* values = task.values + (f * task.panels + panel) * (order + task.guards);
    Lanes<Scalar, most_terms_fitted> series;
    for (Index n = 0; n < order; ++n) series.add(values[n], Row::Map(analysis + n * Row{}.size()));
    store(series, order, task.series + (f * task.panels + panel) * order);
    if (is_rough) continue;

    const Row sizes = series.magnitude();
    double misfit = order > 2 ? sizes[order - 1] + sizes[order - 2] : 0;
    for (Index end = 0; end < task.guards; ++end) {
      Scalar gap = values[order + end];
      for (Index n = 0; n < order; ++n) gap -= series.get(n) * task.at_ends[2 * n + end];
      misfit = std::max(misfit, magnitude(gap) / 100);
    }
    is_rough =
        misfit > std::max({task.relative * sizes.maxCoeff(), task.height, blur * sizes[1]}) &&
        misfit * width > task.area;
  }
  return is_rough && width > std::max(1e-11 * std::max(std::abs(low), std::abs(high)), 1e-290);
}

}  // namespace detail

template <class Scalar>
void panel_series(const SampledPanels<Scalar>& task) {
  std::vector<double> padded(task.order * most_terms_fitted);
  for (Index n = 0; n < task.order; ++n) {
    std::copy_n(task.analysis + n * task.order, task.order, &padded[n * most_terms_fitted]);
  }
  parallel_for(task.panels, 600.0 * task.functions * task.panels, [&](Index panel) {
    task.is_rough[panel] = detail::fit_panel(task, padded.data(), panel);
  });
}

}  // namespace semiq
