// The product integral: carries vectors through a LinearSystem, panel by panel, each time by the
// cheapest of a Taylor series, a matrix exponential and implicit collocation.
#pragma once

#include "semiq/stiff_stepper.hpp"
#include "semiq/taylor_stepper.hpp"

namespace semiq {

template <class Scalar>
struct ProductTask {
  Index points, columns, stop_count;
  const Scalar* start;  // (points, columns, size), at the first edge
  const double* stops;  // (stop_count), rising; one on an edge takes the panel before it
  Scalar* values;       // (points, columns, stop_count, size)
  double* errors;       // (points): the sum of the steps' relative errors
};

namespace detail {

// A few neighbouring points, which fill the lanes and share their steps.
template <class Scalar>
class ProductGroup {
 public:
  ProductGroup(const LinearSystem<Scalar>& system, const ProductTask<Scalar>& task)
      : system_(system), task_(task), taylor_(system), stiff_(system), row_sums_(system.size) {
    algebraic_ =
        std::any_of(system.mass, system.mass + system.size, [](double m) { return m == 0; });
  }

  void run(Index first_point, Index points) {
    first_ = first_point;
    points_ = points;
    error_ = 0;
    y_ = Eigen::Map<const Dense<Scalar>>(task_.start + first_ * task_.columns * system_.size,
                                         system_.size, points_ * task_.columns);
    for (stop_ = 0; stop_ < task_.stop_count && task_.stops[stop_] <= system_.edges[0]; ++stop_) {
      for (Index lane = 0; lane < y_.cols(); ++lane) store(lane, stop_, y_.col(lane));
    }
    for (Index panel = 0; stop_ < task_.stop_count; ++panel) {
      if (panel % 64 == 63) check_interrupt();
      stops_.clear();
      const bool last = panel + 1 == system_.panels;
      for (Index k = stop_; k < task_.stop_count; ++k) {
        if (!last && task_.stops[k] > system_.edges[panel + 1]) break;
        stops_.push_back(system_.local(panel, task_.stops[k]));
      }
      cross(panel);
      stop_ += stops_.size();
    }
    std::fill_n(task_.errors + first_, points_, error_);
  }

 private:
  Scalar* output(Index lane, Index stop) const {
    return task_.values +
           ((first_ * task_.columns + lane) * task_.stop_count + stop) * system_.size;
  }

  template <class Column>
  void store(Index lane, Index stop, const Column& column) const {
    for (Index i = 0; i < system_.size; ++i) output(lane, stop)[i] = column[i];
  }

  // A bound on ‖A / mass‖ over the panel, and the highest degree of its functions.
  std::pair<double, Index> survey(Index panel) {
    Index degree = 0;
    bounds_.assign(system_.functions + 1, 0);
    bounds_[0] = 1;
    for (Index point = first_; point < first_ + points_; ++point) {
      for (Index f = 0; f < system_.functions; ++f) {
        const Scalar* c = system_.polynomial(point, f, panel);
        double bound = 0;
        for (Index m = 0; m < system_.order; ++m) {
          bound += magnitude(c[m]);
          if (c[m] != Scalar(0)) degree = std::max(degree, m);
        }
        bounds_[f + 1] = std::max(bounds_[f + 1], bound);
      }
    }
    row_sums_.setZero();
    for (const Term& t : system_.terms) {
      if (t.column < system_.size) row_sums_[t.row] += std::abs(t.weight) * bounds_[t.function + 1];
    }
    const Eigen::Map<const Eigen::ArrayXd> mass(system_.mass, system_.size);
    return {(row_sums_ / mass).maxCoeff(), degree};
  }

  void cross(Index panel) {
    constexpr double unlimited = std::numeric_limits<double>::infinity();
    if (algebraic_) {
      cross_stiffly(panel, false, unlimited);
      return;
    }
    const auto [norm, degree] = survey(panel);
    const double steps =
        std::max(1.0, std::ceil(2 * system_.half_width(panel) * norm / taylor_.reach));
    const Index packs = (y_.cols() + lane_count - 1) / lane_count;
    const double cost = steps * packs * taylor_.flops(degree) / points_;
    const double legs = 1.0 + stops_.size();
    // The exponential of a very stiff matrix loses its slow rates to rounding.
    if (degree == 0 && cost > legs * stiff_.exponential_flops() && steps * 1e-15 < system_.tol) {
      cross_stiffly(panel, true, 0);
      return;
    }
    // Implicit steps win unless the solution oscillates, which only a trial can tell.
    const double budget = steps < 1e12 ? cost / 2 / stiff_.radau_flops(task_.columns) : unlimited;
    if (budget >= legs + 1 && cross_stiffly(panel, false, budget)) return;

    double error = 0;
    for (Index first = 0; first < y_.cols(); first += lane_count) {
      const int used = std::min<Index>(lane_count, y_.cols() - first);
      for (int lane = 0; lane < lane_count; ++lane) {
        const Index column = first + std::min(lane, used - 1);
        taylor_.load(lane, first_ + column / task_.columns, panel);
        for (Index i = 0; i < system_.size; ++i) taylor_.state(i).set(lane, y_(i, column));
      }
      const auto emit = [&](Index k, Index row, const Lanes<Scalar>& value) {
        for (int lane = 0; lane < used; ++lane)
          output(first + lane, stop_ + k)[row] = value.get(lane);
      };
      error = std::max(error, taylor_.cross(system_.half_width(panel), steps, stops_.data(),
                                            stops_.size(), emit));
      for (int lane = 0; lane < used; ++lane) {
        for (Index i = 0; i < system_.size; ++i) y_(i, first + lane) = taylor_.state(i).get(lane);
      }
    }
    error_ += error;
  }

  // Leaves the state as it was and returns false if a point needs more than `budget` steps.
  bool cross_stiffly(Index panel, bool by_exponential, double budget) {
    const Index columns = task_.columns, count = stops_.size();
    trial_ = y_;
    double worst = 0;
    for (Index p = 0; p < points_; ++p) {
      point_state_ = y_.middleCols(p * columns, columns);
      double s = -1, length = 2, left = budget, error = 0;
      for (Index k = 0; k <= count; ++k) {
        const double to = k < count ? stops_[k] : 1;
        if (by_exponential && to > s) {
          const double h = (to - s) * system_.half_width(panel);
          stiff_.exponential(first_ + p, panel, h, point_state_, error);
        } else if (!stiff_.radau(first_ + p, panel, s, to, point_state_, length, left, error)) {
          return false;
        }
        s = to;
        for (Index c = 0; k < count && c < columns; ++c) {
          store(p * columns + c, stop_ + k, point_state_.col(c));
        }
      }
      trial_.middleCols(p * columns, columns) = point_state_;
      worst = std::max(worst, error);
    }
    y_.swap(trial_);
    error_ += worst;
    return true;
  }

  const LinearSystem<Scalar>& system_;
  const ProductTask<Scalar>& task_;
  TaylorStepper<Scalar> taylor_;
  StiffStepper<Scalar> stiff_;
  bool algebraic_;
  Index first_ = 0, points_ = 0, stop_ = 0;
  double error_ = 0;
  Dense<Scalar> y_, trial_, point_state_;
  std::vector<double> stops_, bounds_;
  Eigen::ArrayXd row_sums_;
};

}  // namespace detail

template <class Scalar>
void product_integral(const LinearSystem<Scalar>& system, const ProductTask<Scalar>& task) {
  const Index width = std::max<Index>(1, lane_count / task.columns);
  const Index groups = (task.points + width - 1) / width, shares = std::min<Index>(groups, 16);
  const double flops = 200.0 * task.points * task.columns * system.panels *
                       (system.terms.size() + system.size * system.order);
  parallel_for(shares, flops, [&](Index share) {
    detail::ProductGroup<Scalar> group(system, task);
    for (Index first = share * width; first < task.points; first += shares * width) {
      check_interrupt();
      group.run(first, std::min(width, task.points - first));
    }
  });
}

}  // namespace semiq
