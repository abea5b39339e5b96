// A Markov renewal equation, solved at the nodes of a grid one panel after another:
//
//   y_r(x) = source_r(x) + Σ_terms weight · mark(x) · v_c(x),     with c the term's column,
//   unit + v_c(x) = ∫ exp(Φ_c(x) - Φ_c(x - t)) (unit + y_{row(c)}(x - t)) dA_c(t).
//
// The integral is taken between Legendre series, and the products at the nodes.
//
// With unit = 1 the unknowns are departures from 1, and keep their digits where they are small.
#pragma once

#include <utility>

#include "semiq/band.hpp"
#include "semiq/block_solver.hpp"
#include "semiq/exponential.hpp"
#include "semiq/subnormals.hpp"

namespace semiq {

struct Channel {
  Index law, row, potential;  // -1 for no potential
};

template <class Scalar>
struct RenewalSystem {
  Index size, panels, order, points, columns, functions, potential_count;
  std::vector<BandOf<const double>> laws;
  std::vector<Channel> channels;
  TermsByRow terms;
  double unit;
  const double* to_series;   // (order, order): from values at the nodes to a series, from the left
  const double* to_nodes;    // its inverse
  const Scalar* marks;       // (points, functions, nodes)
  const Scalar* potentials;  // (points, potential_count, nodes): Φ, which must be continuous
  const Scalar* before;  // (points, columns, channels): y before the first edge, where Φ is flat
  const Scalar* source;  // (points, columns, size, nodes), or null
  Scalar* values;        // (points, columns, size, nodes): y
  Scalar* convolved;     // (points, columns, channels, nodes): v

  Index nodes() const { return panels * order; }
};

namespace detail {

// Channels that read the same row under the same potential share one history: a stream.
struct Streams {
  struct Stream {
    Index row, potential;
    std::vector<Index> channels;
  };
  std::vector<Stream> all;
  std::vector<std::vector<Index>> of_row;

  template <class Scalar>
  explicit Streams(const RenewalSystem<Scalar>& system) : of_row(system.size) {
    for (std::size_t c = 0; c < system.channels.size(); ++c) {
      const Channel& channel = system.channels[c];
      auto& own = of_row[channel.row];
      auto found = std::find_if(own.begin(), own.end(),
                                [&](Index s) { return all[s].potential == channel.potential; });
      if (found == own.end()) {
        found = own.insert(found, all.size());
        all.push_back({channel.row, channel.potential, {}});
      }
      all[*found].channels.push_back(c);
    }
  }
};

// sum + the tiles from `tile` on, applied to the first `order` lanes of `count` panels.
template <class Scalar, int Width>
EIGEN_ALWAYS_INLINE Lanes<Scalar, Width> applied(const double* tile, int order,
                                                 const Lanes<Scalar, Width>* values,
                                                 Index count = 1, Lanes<Scalar, Width> sum = {}) {
  for (const auto* end = values + count; values < end; ++values, tile += tile_size) {
    for (int b = 0; b < order; ++b) {
      sum.add(values->get(b), Doubles<Width>::Map(tile + b * most_nodes));
    }
  }
  return sum;
}

// Tiles that work on the values at a panel's nodes.
template <int Width>
class NodalTiles {
 public:
  template <class Scalar>
  explicit NodalTiles(const RenewalSystem<Scalar>& system)
      : order_(system.order), panels_(system.panels), within_(system.laws.size() * panels_) {
    using Matrix = Eigen::Array<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
    to_series_.topLeftCorner(order_, order_) = Matrix::Map(system.to_series, order_, order_);
    to_nodes_.topLeftCorner(order_, order_) = Matrix::Map(system.to_nodes, order_, order_);
    parallel_for(within_.size(), 2e4 * within_.size(), [&](Index k) {
      const BandOf<const double>& band = system.laws[k / panels_];
      const Index panel = k % panels_;
      if (band.last[panel] > panel) convert(Tile::Map(band.tile(panel, panel)), within_[k]);
    });
  }

  const double* to_series() const { return to_series_.data(); }
  const double* to_nodes() const { return to_nodes_.data(); }
  const double* within(Index law, Index panel) const {
    return within_[law * panels_ + panel].data();
  }

 private:
  using Tile = Eigen::Array<double, most_nodes, most_nodes>;

  // Short sojourns leave a tile close to the identity, which must pass without rounding.
  SEMIQ_HOT void convert(Tile tile, Tile& nodal) const {
    const double kept = tile(0, 0);
    tile.matrix().diagonal().array() -= kept;
    for (int b = 0; b < order_; ++b) {
      const Lanes<double, Width> series{to_series_.col(b).template head<Width>()},
          moved = applied(tile.data(), order_, &series);
      nodal.col(b).template head<Width>() = applied(to_nodes(), order_, &moved).real;
      nodal(b, b) += kept;
    }
  }

  int order_;
  Index panels_;
  Tile to_series_ = Tile::Zero(), to_nodes_ = Tile::Zero();
  std::vector<Tile> within_;  // (laws, panels): how a panel reads itself
};

// A few points, which read each weight while it is in the cache. A line is one column of one point,
// and the nodes of a panel lie side by side in lanes.
template <class Scalar, int Width>
class RenewalGroup {
 public:
  using Nodes = Lanes<Scalar, Width>;
  using Weights = Eigen::Map<const Doubles<Width>>;

  RenewalGroup(const RenewalSystem<Scalar>& system, const Streams& streams,
               const NodalTiles<Width>& tiles, Index first, Index points)
      : system_(system),
        streams_(streams),
        tiles_(tiles),
        first_(first),
        points_(points),
        lines_(points * system.columns),
        count_(system.channels.size()),
        order_(system.order),
        history_(streams.all.size() * lines_ * system.panels),
        oldest_(system.before + first * system.columns * count_,
                system.before + (first + points) * system.columns * count_),
        past_(lines_ * count_),
        own_(streams.all.size()),
        v_(count_),
        up_(system.potential_count),
        down_(up_),
        marks_(system.functions),
        y_(system.size),
        source_(y_),
        right_(y_),
        step_(y_),
        solver_(system.size, order_) {
    ones_.real.head(order_) = 1;
    constant_.real[0] = system.unit;
  }

  void run() {
    const WithoutSubnormals fast;
    for (panel_ = 0; panel_ < system_.panels; ++panel_) {
      check_interrupt();
      convolve_past();
      const double hops = hops_within();
      Index factored = -1;  // the point whose system `solver_` holds
      for (Index point = 0; point < points_; ++point) {
        load_point(first_ + point);
        for (line_ = point * system_.columns; line_ < (point + 1) * system_.columns; ++line_) {
          load_line();
          if (factored == point || !(factored < 0 ? iterate(hops) : correct(hops))) {
            if (std::exchange(factored, point) != point) factor();
            eliminate();
          }
          finish_line();
        }
      }
    }
  }

 private:
  static constexpr int parts = is_real<Scalar> ? 1 : 2;
  static constexpr Index tiles_at_once = 8;  // half of the first cache

  const BandOf<const double>& band(Index c) const { return system_.laws[system_.channels[c].law]; }
  bool looks_inside(Index c) const { return band(c).last[panel_] > panel_; }
  const double* within(Index c) const { return tiles_.within(system_.channels[c].law, panel_); }

  // The series of y as seen from the start of the current panel, so no exponential grows far.
  Nodes* history(Index stream, Index line) {
    return &history_[(stream * lines_ + line) * system_.panels];
  }

  SEMIQ_HOT void convolve_past() {
    for (std::size_t s = 0; s < streams_.all.size(); ++s) {
      for (const Index c : streams_.all[s].channels) {
        const Weights reaching(band(c).before + panel_ * most_nodes);
        for (Index line = 0; line < lines_; ++line) {
          (past_[line * count_ + c] = Nodes{}).add(oldest_[line * count_ + c], reaching);
        }
        const Index end = std::min<Index>(band(c).last[panel_], panel_);
        for (Index j = band(c).first[panel_]; j < end; j += tiles_at_once) {
          for (Index line = 0; line < lines_; ++line) {
            Nodes& past = past_[line * count_ + c];
            past = applied(band(c).tile(panel_, j), order_, history(s, line) + j,
                           std::min(tiles_at_once, end - j), past);
          }
        }
      }
    }
    for (Nodes& past : past_) past = applied(tiles_.to_nodes(), order_, &past);
  }

  // About how many sojourns fit in the panel; 0 if none looks into it.
  double hops_within() const {
    double staying = 0;
    bool inside = false;
    for (Index c = 0; c < count_; ++c) {
      if (!looks_inside(c)) continue;
      inside = true;
      for (int b = 0; b < order_; ++b) staying += within(c)[b * most_nodes + order_ / 2];
    }
    return inside ? 1 + 1 / std::max(1 - staying / count_, 1e-16) : 0;
  }

  // In an array (..., panels, order), the current panel of this row.
  Index place(Index row) const { return row * system_.nodes() + panel_ * order_; }
  Index whole_line() const { return first_ * system_.columns + line_; }

  SEMIQ_HOT void load_point(Index point) {
    for (Index f = 0; f < system_.functions; ++f) {
      marks_[f] = load<Width>(system_.marks + place(point * system_.functions + f), order_);
    }
    for (Index g = 0; g < system_.potential_count; ++g) {
      const Scalar* potential = system_.potentials + place(point * system_.potential_count + g);
      Nodes rise = load<Width>(potential, order_);
      rise.add(-potential[0], ones_.real);
      Nodes whole = up_[g] = expm1(rise);
      whole.real += 1;
      down_[g] = -1.0 * (up_[g] * whole.inverse());
    }
  }

  // The first guess is that y stays as it ended the last panel.
  void load_line() {
    for (Index r = 0; r < system_.size; ++r) {
      const Index at = place(whole_line() * system_.size + r);
      if (system_.source) source_[r] = load<Width>(system_.source + at, order_);
      y_[r] = (panel_ ? system_.values[at - 1] : Scalar(0)) * ones_;
    }
  }

  // Brings the channels that read row r up to date with y_.
  SEMIQ_HOT void convolve(Index r) {
    for (const Index s : streams_.of_row[r]) {
      const Index potential = streams_.all[s].potential;
      own_[s] = potential < 0 ? y_[r] : moved(down_[potential], system_.unit, y_[r]);
      for (const Index c : streams_.all[s].channels) {
        const Nodes& past = past_[line_ * count_ + c];
        const Nodes v = looks_inside(c) ? applied(within(c), order_, &own_[s], 1, past) : past;
        v_[c] = potential < 0 ? v : moved(up_[potential], system_.unit, v);
      }
    }
  }

  void convolve() {
    for (Index r = 0; r < system_.size; ++r) convolve(r);
  }

  SEMIQ_HOT Nodes right_side(Index r) const {
    Nodes sum = source_[r];
    for (const Term& t : system_.terms[r]) {
      const Nodes& v = t.column == count_ ? ones_ : v_[t.column];
      if (t.function < 0) {
        sum.add(t.weight, v);
      } else {
        sum.add(t.weight * marks_[t.function], v);
      }
    }
    return sum;
  }

  // The passes over each column that cost as much as a point's elimination, with or without a solve
  // in each. Costs are in operations on a panel's nodes.
  double affordable_passes(bool has_solve) const {
    const double n = system_.size * order_, columns = system_.columns;
    const double pass =
        count_ * (order_ + 12.0) + 4.0 * system_.terms.all.size() + 8 * system_.size;
    const double solve = n * (parts * system_.size + 2);
    const double elimination = n * (parts * system_.size * (n / 2 + 2 * columns) + 40);
    return std::min(elimination / (columns * (pass + has_solve * solve)), 5e3);
  }

  // Gauss and Seidel's method converges once it has followed every sojourn that fits in the panel.
  bool iterate(double hops) {
    const double affordable = affordable_passes(false);
    if (hops > 0 && 6 + 4 * hops > affordable) return false;
    convolve();
    for (Index k = 0; k < affordable || hops == 0; ++k) {
      Doubles<Width> change = Doubles<Width>::Zero(), size = change;
      for (Index r = 0; r < system_.size; ++r) {
        const Nodes next = right_side(r);
        y_[r].add(-1.0, next);
        change = change.max(y_[r].magnitude());
        size = size.max(next.magnitude());
        y_[r] = next;
        convolve(r);
      }
      if (hops > 0 && !(size.maxCoeff() < 1e290)) return false;  // the passes may be diverging
      if (hops == 0 || change.maxCoeff() <= 2e-15 * size.maxCoeff()) return true;
    }
    return false;
  }

  // The right-hand side is affine in y_. This steps to its fixed point, or towards it if the system
  // that was factored is another point's. Returns the step as a share of y_.
  SEMIQ_HOT double step() {
    convolve();
    for (Index r = 0; r < system_.size; ++r) (right_[r] = right_side(r)).add(-1.0, y_[r]);
    solver_.solve(right_.data(), step_.data());
    Doubles<Width> change = Doubles<Width>::Zero(), size = change;
    for (Index r = 0; r < system_.size; ++r) {
      y_[r].add(step_[r]);
      change += step_[r].magnitude();
      size += y_[r].magnitude();
    }
    return change.sum() / std::max(size.sum(), 1e-300);
  }

  // One more substitution gives a row that is far smaller than the others its own digits.
  void substitute() {
    convolve();
    for (Index r = 0; r < system_.size; ++r) y_[r] = right_side(r);
    convolve();
  }

  void eliminate() {
    std::fill(y_.begin(), y_.end(), Nodes{});
    step();
    substitute();
  }

  // Points that follow each other have nearly the same system, above all where the marks are faint.
  bool correct(double hops) {
    const double affordable = affordable_passes(true) / 2;  // new factors serve later points too
    const double rounding = 2e-16 * (4 + std::min(hops, 1e3));
    if (affordable < 3) return false;
    double previous = step();
    for (int k = 2; k <= affordable; ++k) {
      const double change = step(), rate = change / std::max(previous, 1e-300);
      if (change * std::min(10 * rate, 1.0) <= rounding) return substitute(), true;
      if (!(change * std::pow(rate, affordable - k) <= rounding)) break;
      previous = change;
    }
    return false;
  }

  SEMIQ_HOT void factor() {
    solver_.set_identity();
    for (const Term& t : system_.terms.all) {
      if (t.column == count_ || !looks_inside(t.column)) continue;
      const Channel& channel = system_.channels[t.column];
      const Index potential = channel.potential;
      Nodes outer = -t.weight * (t.function < 0 ? ones_ : marks_[t.function]);
      if (potential >= 0) outer.add(up_[potential], Nodes(outer));
      for (int b = 0; b < order_; ++b) {
        Nodes inner;
        inner.add(potential < 0 ? Scalar(1) : 1.0 + down_[potential].get(b),
                  Weights(within(t.column) + b * most_nodes));
        solver_.column(channel.row, b)[t.row].add(outer, inner);
      }
    }
    solver_.factor();
  }

  // Also moves the history that later panels still read on to the end of this panel.
  SEMIQ_HOT void finish_line() {
    for (Index r = 0; r < system_.size; ++r) {
      store(y_[r], order_, system_.values + place(whole_line() * system_.size + r));
    }
    for (Index c = 0; c < count_; ++c) {
      store(v_[c], order_, system_.convolved + place(whole_line() * count_ + c));
    }
    for (std::size_t s = 0; s < streams_.all.size(); ++s) {
      Nodes* panels = history(s, line_);
      panels[panel_] = applied(tiles_.to_series(), order_, &own_[s]);
      if (streams_.all[s].potential < 0) continue;
      const Scalar change = up_[streams_.all[s].potential].get(order_ - 1);
      Index first = panel_;
      for (const Index c : streams_.all[s].channels) {
        Scalar& oldest = oldest_[line_ * count_ + c];
        oldest += change * (system_.unit + oldest);
        first = std::min<Index>(first, band(c).first[panel_]);
      }
      const Nodes of_unit = change * constant_;
      for (Index j = first; j <= panel_; ++j) {
        Nodes added = of_unit;
        added.add(change, panels[j]);
        panels[j].add(added);
      }
    }
  }

  const RenewalSystem<Scalar>& system_;
  const Streams& streams_;
  const NodalTiles<Width>& tiles_;
  Index first_, points_, lines_, count_, panel_ = 0, line_ = 0;
  int order_;
  Nodes ones_;                  // 0 in the lanes beyond the order, as y and v are
  Nodes constant_;              // the series of `unit`
  std::vector<Nodes> history_;  // (streams, lines, panels)
  std::vector<Scalar> oldest_;  // (lines, channels): the same for the time before the first edge
  std::vector<Nodes> past_;     // (lines, channels): what earlier panels add to v
  std::vector<Nodes> own_;      // (streams): the current line's y at the nodes, seen as history is
  std::vector<Nodes> v_, up_, down_, marks_, y_, source_, right_, step_;  // of the current line
  BlockSolver<Scalar, Width> solver_;
};

template <int Width, class Scalar>
void collocate_in_lanes(const RenewalSystem<Scalar>& system) {
  // The groups are the same on any number of threads, and so is the rounding.
  constexpr Index most_lines = 32, fewest_groups = 4;
  const Index share = (system.points + fewest_groups - 1) / fewest_groups;
  const Index width = std::max<Index>(1, std::min(most_lines / system.columns, share));
  const double flops = 4.0 * system.points * system.columns * system.channels.size() *
                       system.nodes() * (system.nodes() / 2 + 500);
  const Streams streams(system);
  const NodalTiles<Width> tiles(system);
  parallel_for((system.points + width - 1) / width, flops, [&](Index group) {
    const Index first = group * width, points = std::min(width, system.points - first);
    RenewalGroup<Scalar, Width>(system, streams, tiles, first, points).run();
  });
}

}  // namespace detail

// Low orders serve transforms at many points, which are complex.
template <class Scalar>
void renewal_collocation(const RenewalSystem<Scalar>& system) {
  if constexpr (!is_real<Scalar>) {
    if (system.order <= 8) return detail::collocate_in_lanes<8>(system);
    if (system.order <= 12) return detail::collocate_in_lanes<12>(system);
  }
  detail::collocate_in_lanes<most_nodes>(system);
}

}  // namespace semiq
