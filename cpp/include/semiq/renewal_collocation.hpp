// A Markov renewal equation, solved at the nodes of a grid one panel after another:
//
//   y_r(x) = source_r(x) + Σ_terms weight · mark(x) · v_c(x),     with c the term's column,
//   unit + v_c(x) = ∫ exp(Φ_c(x) - Φ_c(x - t)) (unit + y_{row(c)}(x - t)) dA_c(t).
//
// With unit = 1 the unknowns are departures from 1, and keep their digits where they are small.
#pragma once

#include <Eigen/LU>

#include "semiq/convolution_weights.hpp"
#include "semiq/terms.hpp"

namespace semiq {

struct Channel {
  Index law, row, potential;  // -1 for no potential
};

template <class Scalar>
struct RenewalSystem {
  Index size, panels, order, points, columns, functions, potential_count;
  std::vector<BandOf<const double>> laws;
  std::vector<Channel> channels;
  std::vector<Term> terms;
  double unit;
  const Scalar* marks;       // (points, functions, nodes)
  const Scalar* potentials;  // (points, potential_count, nodes): Φ, which must be continuous
  const Scalar* before;  // (points, columns, channels): y before the first edge, where Φ is flat
  const Scalar* source;  // (points, columns, size, nodes), or null
  Scalar* values;        // (points, columns, size, nodes): y
  Scalar* convolved;     // (points, columns, channels, nodes): v

  Index nodes() const { return panels * order; }
};

namespace detail {

inline double exp_minus_one(double x) { return std::expm1(x); }
inline std::complex<double> exp_minus_one(std::complex<double> z) {
  const double grown = std::expm1(z.real());
  const double sine = std::sin(z.imag() / 2), cosine = std::cos(z.imag() / 2);
  return {grown - 2 * sine * sine * (1 + grown), 2 * sine * cosine * (1 + grown)};
}

// A few points side by side. Arrays have a row a node and a lane for each point and column.
template <class Scalar>
class RenewalGroup {
 public:
  using Table = Eigen::Array<Scalar, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
  using Real = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

  RenewalGroup(const RenewalSystem<Scalar>& system, Index first, Index points)
      : system_(system),
        first_(first),
        points_(points),
        lanes_(points * system.columns),
        order_(system.order),
        count_(system.channels.size()),
        history_(count_, Table(1 + system.nodes(), lanes_)),
        past_(count_, Table(order_, lanes_)),
        v_(past_),
        up_(system.potential_count, Table(order_, lanes_)),
        down_(up_),
        marks_(system.functions, Table(order_, lanes_)),
        y_(Table::Zero(system.size * order_, lanes_)),
        next_(y_),
        source_(y_) {
    for (Index c = 0; c < count_; ++c) {
      for (Index lane = 0; lane < lanes_; ++lane) {
        history_[c](0, lane) = system.before[(first * system.columns + lane) * count_ + c];
      }
    }
  }

  void run() {
    for (panel_ = 0; panel_ < system_.panels; ++panel_) {
      check_interrupt();
      load();
      const double hops = convolve_past();
      if (hops > 1 && !iterate(hops)) eliminate();
      substitute();
      y_.swap(next_);
      if (hops <= 1) {  // nothing looks into its own panel, so one pass was exact
        for (Index c = 0; c < count_; ++c) record(c);
      }
      store();
      rebase();
    }
  }

 private:
  static constexpr int parts = is_real<Scalar> ? 1 : 2;

  const BandOf<const double>& band(Index c) const { return system_.laws[system_.channels[c].law]; }
  bool looks_inside(Index c) const { return band(c).last[panel_] > panel_; }

  // The weights that channel c gives to `count` panels from `from` on.
  auto weights(Index c, Index from, Index count) const {
    const auto& b = band(c);
    const Eigen::OuterStride<> stride((b.last[panel_] - b.first[panel_]) * order_);
    const double* data = b.values + b.offsets[panel_] + (from - b.first[panel_]) * order_;
    return Eigen::Map<const Real, 0, Eigen::OuterStride<>>(data, order_, count * order_, stride);
  }

  // Real weights act alike on real and imaginary parts.
  auto as_real(Table& table, Index first_row, Index rows) const {
    double* data = reinterpret_cast<double*>(table.data() + first_row * lanes_);
    return Eigen::Map<Real>(data, rows, parts * lanes_);
  }

  auto own_history(Index c) { return history_[c].middleRows(1 + panel_ * order_, order_); }

  void load() {
    const Index nodes = system_.nodes(), columns = system_.columns;
    for (Index p = 0; p < points_; ++p) {
      for (Index a = 0; a < order_; ++a) {
        const auto spread = [&](Table& table, Scalar value) {
          table.row(a).segment(p * columns, columns) = value;
        };
        for (Index f = 0; f < system_.functions; ++f) {
          const Index line = (first_ + p) * system_.functions + f;
          spread(marks_[f], system_.marks[line * nodes + panel_ * order_ + a]);
        }
        for (Index g = 0; g < system_.potential_count; ++g) {
          const Index line = (first_ + p) * system_.potential_count + g;
          const Scalar* potential = system_.potentials + line * nodes + panel_ * order_;
          const Scalar up = exp_minus_one(potential[a] - potential[0]), whole = 1.0 + up;
          spread(up_[g], up);
          spread(down_[g], -up * Eigen::numext::conj(whole) / std::norm(whole));
        }
      }
    }
    for (Index lane = 0; system_.source && lane < lanes_; ++lane) {
      for (Index r = 0; r < system_.size; ++r) {
        const Scalar* line = system_.source + offset(lane, system_.size, r);
        for (Index a = 0; a < order_; ++a) source_(r * order_ + a, lane) = line[a];
      }
    }
  }

  // Returns about how many sojourns fit in the panel.
  double convolve_past() {
    double staying = 0;
    bool inside = false;
    for (Index c = 0; c < count_; ++c) {
      const Index first = band(c).first[panel_];
      const Index count = std::min<Index>(band(c).last[panel_], panel_) - first;
      for (Index a = 0; a < order_; ++a) {
        past_[c].row(a) = band(c).before[panel_ * order_ + a] * history_[c].row(0);
      }
      if (count > 0) {
        as_real(past_[c], 0, order_).noalias() +=
            weights(c, first, count) * as_real(history_[c], 1 + first * order_, count * order_);
      }
      if (looks_inside(c)) {
        inside = true;
        staying += weights(c, panel_, 1).row(order_ / 2).sum();
      }
    }
    return inside ? 1 + 1 / std::max(1 - staying / count_, 1e-16) : 1;
  }

  // History holds y as seen from the start of the current panel, so no exponential grows far.
  void record(Index c) {
    const auto [law, row, potential] = system_.channels[c];
    const auto y = y_.middleRows(row * order_, order_);
    own_history(c) = y;
    if (potential >= 0) own_history(c) += down_[potential] * (system_.unit + y);
  }

  // next_ ← the right-hand side at y_.
  void substitute() {
    for (Index c = 0; c < count_; ++c) {
      record(c);
      v_[c] = past_[c];
      if (looks_inside(c)) {
        as_real(v_[c], 0, order_).noalias() +=
            weights(c, panel_, 1) * as_real(history_[c], 1 + panel_ * order_, order_);
      }
      const Index potential = system_.channels[c].potential;
      if (potential >= 0) v_[c] += up_[potential] * (system_.unit + v_[c]);
    }
    next_ = source_;
    for (const Term& t : system_.terms) {
      auto row = next_.middleRows(t.row * order_, order_);
      if (t.column == count_ && t.function < 0) {
        row += t.weight;
      } else if (t.column == count_) {
        row += t.weight * marks_[t.function];
      } else if (t.function < 0) {
        row += t.weight * v_[t.column];
      } else {
        row += t.weight * marks_[t.function] * v_[t.column];
      }
    }
  }

  // Substitution converges once it has followed every sojourn that fits in the panel.
  bool iterate(double hops) {
    const double n = y_.rows();
    const double pass =
        system_.columns * order_ * (count_ * (order_ + 12.0) + 2 * system_.terms.size());
    const double affordable = std::min(parts * n * n * (n / 3 + 20 + system_.columns) / pass, 5e3);
    if (15 + 6 * hops > affordable) return false;
    for (Index k = 0; k < affordable; ++k) {
      substitute();
      y_.swap(next_);
      bool settled = k % 2 == 1;
      for (Index lane = 0; settled && lane < lanes_; ++lane) {
        settled = largest(y_.col(lane) - next_.col(lane)) <= 2e-15 * largest(y_.col(lane));
      }
      if (settled) return true;
    }
    return false;
  }

  // The right-hand side is affine in y_: solve for its fixed point.
  void eliminate() {
    const Index n = y_.rows(), columns = system_.columns;
    y_.setZero();
    substitute();
    for (Index lane = 0; lane < lanes_; lane += columns) {
      matrix_.setIdentity(n, n);
      for (const Term& t : system_.terms) {
        if (t.column == count_ || !looks_inside(t.column)) continue;
        const auto [law, row, potential] = system_.channels[t.column];
        const auto inside = weights(t.column, panel_, 1);
        outer_.setConstant(order_, t.weight);
        if (t.function >= 0) outer_ *= marks_[t.function].col(lane);
        if (potential >= 0) outer_ *= 1.0 + up_[potential].col(lane);
        for (Index b = 0; b < order_; ++b) {
          const Scalar inner = potential >= 0 ? 1.0 + down_[potential](b, lane) : 1.0;
          matrix_.col(row * order_ + b).segment(t.row * order_, order_).array() -=
              outer_ * inside.col(b).array() * inner;
        }
      }
      right_ = next_.middleCols(lane, columns).matrix();
      solution_ = factors_.compute(matrix_).solve(right_);
      y_.middleCols(lane, columns) = solution_.array();
    }
  }

  Index offset(Index lane, Index lines, Index line) const {
    return ((first_ * system_.columns + lane) * lines + line) * system_.nodes() + panel_ * order_;
  }

  void store() {
    for (Index lane = 0; lane < lanes_; ++lane) {
      for (Index a = 0; a < order_; ++a) {
        for (Index r = 0; r < system_.size; ++r) {
          system_.values[offset(lane, system_.size, r) + a] = y_(r * order_ + a, lane);
        }
        for (Index c = 0; c < count_; ++c) {
          system_.convolved[offset(lane, count_, c) + a] = v_[c](a, lane);
        }
      }
    }
  }

  // Moves the history that later panels still read on to the end of this panel.
  void rebase() {
    for (Index c = 0; c < count_; ++c) {
      const Index potential = system_.channels[c].potential;
      if (potential < 0) continue;
      const auto change = up_[potential].row(order_ - 1);
      const auto move = [&](Index k) {
        history_[c].row(k) += change * (system_.unit + history_[c].row(k));
      };
      move(0);
      for (Index k = band(c).first[panel_] * order_; k < (panel_ + 1) * order_; ++k) move(1 + k);
    }
  }

  const RenewalSystem<Scalar>& system_;
  Index first_, points_, lanes_, order_, count_, panel_ = 0;
  std::vector<Table> history_;  // row 0 is the time before the first edge
  std::vector<Table> past_, v_, up_, down_, marks_;
  Table y_, next_, source_;
  Eigen::Array<Scalar, Eigen::Dynamic, 1> outer_;
  Dense<Scalar> matrix_, right_, solution_;
  Eigen::PartialPivLU<Dense<Scalar>> factors_;
};

}  // namespace detail

template <class Scalar>
void renewal_collocation(const RenewalSystem<Scalar>& system) {
  const Index width = std::max<Index>(1, (system.points > 16 ? 8 : 4) / system.columns);
  const double flops = 8.0 * system.points * system.columns * system.channels.size() *
                       system.nodes() * (system.nodes() + 1000);
  parallel_for((system.points + width - 1) / width, flops, [&](Index group) {
    const Index first = group * width;
    detail::RenewalGroup<Scalar>(system, first, std::min(width, system.points - first)).run();
  });
}

}  // namespace semiq
