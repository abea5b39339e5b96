// The Galerkin block of a convolution between two panels of Legendre polynomials:
//
//   block(m, n) = (2m + 1) / h ∫ μ(ds) ∫ P_m(y) P_n(y - s) dy,
//
// with P_m on the target panel, of width h, and P_n on the source panel. The inner integral is a
// polynomial in s between a few knots, so that 2 × Order moments of μ between them give it exactly.
#pragma once

#include <array>

#include "semiq/measure_moments.hpp"
#include "semiq/polynomials.hpp"

namespace semiq::panels {

template <int Rows, int Columns = Rows>
using Table = Eigen::Array<double, Rows, Columns, Eigen::RowMajor>;

// The target panel [y0, y1] and the source panel [z0, z1]. A `slope` c in (0, 1) keeps only
// c y < s, and one above 1 only c y > s.
struct Pair {
  static constexpr int pieces = 7;
  double y0, y1, z0, z1, slope;
  double blur;  // the share by which a shifted edge may miss the one that it is meant to meet

  double slack(double s) const {
    return std::min(blur * (std::abs(s) + std::abs(y0)), (y1 - y0) / 4) + 1e-290;
  }

  // The slope keeps the z on one side of (1 - slope) y.
  bool is_kept() const { return slope == 0 || (slope < 1 ? z1 <= bound(y0) : z0 >= bound(y0)); }
  bool is_dropped() const { return slope > 0 && (slope < 1 ? z0 >= bound(y1) : z1 <= bound(y1)); }
  double bound(double y) const { return (1 - slope) * y; }

  // The shifts between which the inner integral is one polynomial, in order, with repeats.
  std::array<double, pieces + 1> knots() const {
    const double first = y0 - z1, last = y1 - z0;
    std::array<double, pieces + 1> s{first, y0 - z0, y1 - z1, last, last, last, last, last};
    if (!is_kept()) {
      const double ratio = slope / (1 - slope);
      const double cuts[] = {slope * y0, slope * y1, ratio * z0, ratio * z1};
      for (int i = 0; i < 4; ++i) s[4 + i] = cuts[i];
    }
    for (double& knot : s) knot = std::clamp(knot, first, last);
    std::sort(s.begin(), s.end());
    return s;
  }
};

namespace detail {

// Row r holds P_r at these points.
template <int Order, int Points>
SEMIQ_HOT Table<Order, Points> legendre_rows(const Doubles<Points>& t) {
  Table<Order, Points> rows;
  legendre<Doubles<Points>>(Order, t, Doubles<Points>::Ones(),
                            [&](Index r, const Doubles<Points>& p) { rows.row(r) = p; });
  return rows;
}

template <int Rows, int Inner, int Columns>
SEMIQ_HOT Table<Rows, Columns> product(const Table<Rows, Inner>& left,
                                       const Table<Inner, Columns>& right) {
  Table<Rows, Columns> table;
  for (int m = 0; m < Rows; m += 2) {  // two rows keep the multipliers busy
    Table<1, Columns> upper = left(m, 0) * right.row(0), lower = left(m + 1, 0) * right.row(0);
    for (int g = 1; g < Inner; ++g) {
      upper += left(m, g) * right.row(g);
      lower += left(m + 1, g) * right.row(g);
    }
    table.row(m) = upper;
    table.row(m + 1) = lower;
  }
  return table;
}

template <int Rows, int Columns>
SEMIQ_HOT Table<Columns, Rows> transposed(const Table<Rows, Columns>& table) {
  Table<Columns, Rows> result;
  for (int m = 0; m < Rows; m += lane_count) {
    for (int n = 0; n < Columns; n += lane_count) {
      Table<lane_count> square = table.template block<lane_count, lane_count>(m, n);
      square.transposeInPlace();
      result.template block<lane_count, lane_count>(n, m) = square;
    }
  }
  return result;
}

template <int Order, int Count>
SEMIQ_HOT Table<Order> weighted_sum(const Table<Order>* blocks,
                                    const Eigen::Matrix<double, Count, 1>& weights) {
  constexpr int some = 36 / Order;  // rows, which fill the registers
  Table<Order> sum;
  for (int m = 0; m < Order; m += some) {
    Table<some, Order> rows = weights[0] * blocks[0].template middleRows<some>(m);
    for (int g = 1; g < Count; ++g) rows += weights[g] * blocks[g].template middleRows<some>(m);
    sum.template middleRows<some>(m) = rows;
  }
  return sum;
}

template <int Order>
struct Rules {
  using Block = Table<Order>;
  static constexpr int nodes = 2 * Order;

  Gauss<Order> gauss;
  Gauss<density_order> exact;  // for a density times a polynomial
  Chebyshev<Order> few_shifts;
  Chebyshev<nodes> shifts;
  Block degrees;  // 2m + 1
  Block signs;    // (-1)^(m + n)
  // From values at the nodes of a rule to their mean against P_m: (m, g), and the last (g, m).
  Block means;
  Table<Order, density_order> exact_means;
  Table<density_order, Order> exact_means_from_right;
  // A panel of width 1 slides into another from the left, or out of one that it covers. By levered
  // moment of how far it has got: the integral of its P_m times the other's P_n, or its change.
  std::array<Block, nodes> entering, leaving;

  Rules() {
    means = rows_at(2 * gauss.nodes - 1).rowwise() * gauss.weights.transpose();
    exact_means = legendre_rows<Order, density_order>(2 * exact.nodes - 1).rowwise() *
                  exact.weights.transpose();
    exact_means_from_right = transposed(exact_means);
    degrees = Block::NullaryExpr([](Index m, Index) { return 2.0 * m + 1; });
    signs = Block::NullaryExpr([](Index m, Index n) { return (m + n) % 2 ? -1.0 : 1.0; });
    const Block whole =
        Block::NullaryExpr([](Index m, Index n) { return (m == n) / (2.0 * m + 1); });
    std::vector<Block> met(nodes), lost(nodes);
    for (int g = 0; g < nodes; ++g) {
      const double length = shifts.nodes[g];
      const Block own = rows_at(2 * length * (gauss.nodes - 1) + 1);
      const Block other = transposed(rows_at(2 * length * gauss.nodes - 1));
      met[g] = product(Block(own.rowwise() * gauss.weights.transpose()), other);
      lost[nodes - 1 - g] = (length * met[g] - whole) / shifts.nodes[nodes - 1 - g];
    }
    for (int r = 0; r < nodes; ++r) {
      entering[r] = weighted_sum<Order, nodes>(met.data(), shifts.to_masses.col(r));
      leaving[r] = weighted_sum<Order, nodes>(lost.data(), shifts.to_masses.col(r));
    }
  }

  static Block rows_at(const Doubles<Order>& t) { return legendre_rows<Order, Order>(t); }

  static const Rules& shared() {
    static const Rules rules;
    return rules;
  }
};

}  // namespace detail

// The blocks of one pair for one measure after another, which share its tables.
//
// As s grows, the narrower panel enters the wider, slides through it, and leaves. While it enters
// it meets only a corner of its own width, so one table serves every pair.
template <int Order>
class PairBlocks {
 public:
  using Block = Table<Order>;
  static constexpr int nodes = 2 * Order;
  using Measure = MeasureMoments<nodes>;

  void start(const Pair& pair) {
    pair_ = pair;
    knots_ = pair.knots();
    const double target = pair.y1 - pair.y0, source = pair.z1 - pair.z0;
    is_target_narrow_ = target <= source;
    share_ = is_target_narrow_ ? target / source : source / target;
    is_tabulated_.fill(false);
  }

  // Whether any of the measure lies among the pair's shifts.
  static bool is_joined(const Pair& pair, const DensityAndAtoms& parts) {
    const double first = pair.y0 - pair.z1, last = pair.y1 - pair.z0;
    if (parts.pieces > 0 && last > parts.edges[0] && first < parts.edges[parts.pieces]) return true;
    const double* end = parts.atoms + parts.atom_count;
    const double* atom = std::lower_bound(parts.atoms, end, first - 2 * pair.slack(first));
    return atom < end && *atom < last + 2 * pair.slack(last);
  }

  Block of(const Measure& measure) {
    const DensityAndAtoms& parts = measure.parts();
    const Index atom = rank(parts, knots_.front(), -2), end = rank(parts, knots_.back(), 2);
    Index part = std::upper_bound(parts.edges, parts.edges + parts.pieces, knots_[0]) - parts.edges;
    part = std::max<Index>(part - 1, 0);
    if (atom == end) {
      if (parts.pieces == 0 || knots_.back() <= parts.edges[0] ||
          knots_.front() >= parts.edges[parts.pieces]) {
        return Block::Zero();
      }
      if (pair_.is_kept() && parts.edges[part] <= knots_.front() &&
          knots_.back() <= parts.edges[part + 1]) {
        return within_piece(parts, part);
      }
    }
    return by_moments(measure, atom, end, part);
  }

  // For a panel with itself, and a law on s ≥ 0. Short shifts add up over a long panel, so the
  // block is found by what they change.
  SEMIQ_HOT Block of_itself(const Measure& law) const {
    const DensityAndAtoms& parts = law.parts();
    const double width = pair_.y1 - pair_.y0;
    const Index last = rank(parts, width, -1);
    Moments<nodes> shifts(0, 2 / width, Lever::from_origin);
    Moments<2> near(0, 0), far(0, 0);
    Index part = 0, same = 0;
    law.add_density(0, width, part, shifts);
    law.add_atoms(std::min(rank(parts, 0, 1), last), last, shifts);
    law.add_density(0, width, same, near);
    law.add_atoms(0, last, near);
    law.add_density(width, HUGE_VAL, same, far);
    law.add_atoms(last, parts.atom_count, far);
    Block block = Block::Zero();
    if (!shifts.is_empty()) {
      block = detail::weighted_sum(rules_.leaving.data(), shifts.values()) * rules_.degrees;
    }
    block.matrix().diagonal().array() += near.mass() > 0.5 ? 1 - far.mass() : near.mass();
    return block;
  }

 private:
  using Rules = detail::Rules<Order>;
  using Line = Doubles<Order>;

  // The atoms below s, once that is moved by so many times its slack.
  Index rank(const DensityAndAtoms& parts, double s, double slacks) const {
    const double bound = s + slacks * pair_.slack(s);
    return std::lower_bound(parts.atoms, parts.atoms + parts.atom_count, bound) - parts.atoms;
  }

  // Where the density is one polynomial over all the shifts, as between most distant panels.
  SEMIQ_HOT Block within_piece(const DensityAndAtoms& parts, Index part) const {
    using Points = Lanes<double, density_order>;
    const double low = parts.edges[part], scale = 2 / (parts.edges[part + 1] - low);
    const double source = pair_.z1 - pair_.z0;
    const Doubles<density_order> back = source * scale * (1 - rules_.exact.nodes) - 1;
    Table<density_order> density;
    for (int g = 0; g < density_order; ++g) {
      const double shift = (knots_.front() - low) + (pair_.y1 - pair_.y0) * rules_.exact.nodes[g];
      density.row(g) = horner<Points>(parts.powers + part * density_order, density_order,
                                      Points{shift * scale + back})
                           .real;
    }
    const auto by_target = detail::product(rules_.exact_means, density);
    return source * detail::product(by_target, rules_.exact_means_from_right) * rules_.degrees;
  }

  // For the atoms from `atom` to `end`, and the density from its piece `part` on.
  SEMIQ_HOT Block by_moments(const Measure& measure, Index atom, Index end, Index part) {
    const DensityAndAtoms& parts = measure.parts();
    // The second has a row for each of the narrow panel's polynomials, and is over its width.
    Block sum = Block::Zero(), by_narrow = Block::Zero();
    const auto add_single_atoms = [&](Index until) {
      for (Block block; atom < until; ++atom) {
        if (overlap(parts.atoms[atom], block)) sum += parts.masses[atom] * block;
      }
    };
    for (int piece = 0; piece < Pair::pieces; ++piece) {
      const double low = knots_[piece], high = knots_[piece + 1];
      if (!(high > low)) continue;
      const auto gathered = [&](auto moments) {
        // Atoms go by their moments, but not one alone or those within rounding of a knot.
        const Index first = rank(parts, low, 2), last = rank(parts, high, -2);
        if (last - first > 1) {
          add_single_atoms(first);
          measure.add_atoms(first, atom = last, moments);
        }
        measure.add_density(low, high, part, moments);
        return moments;
      };
      // These moments are of the narrow panel's way from the end of the wide one that it is at.
      const bool is_kept = pair_.is_kept();
      const bool is_rising = piece == 1 ? !is_target_narrow_ : piece != 2 || !is_kept;
      const double origin = is_rising ? low : high, scale = (is_rising ? 2 : -2) / (high - low);
      if (piece == 1 && is_kept) {
        const auto moments = gathered(Moments<Order>(origin, scale));
        if (!moments.is_empty()) by_narrow += sliding(moments);
      } else if (!is_kept) {
        const auto moments = gathered(Moments<nodes>(low, 2 / (high - low)));
        if (!moments.is_empty()) sum += cut(piece, moments);
      } else if (const auto moments = gathered(Moments<nodes>(origin, scale, Lever::from_origin));
                 moments.is_empty()) {
        continue;
      } else if ((piece == 0) == is_target_narrow_) {  // at the wide panel's right end
        by_narrow += entering(moments) * rules_.signs;
      } else {
        by_narrow += entering(moments);
      }
    }
    add_single_atoms(end);
    if (!is_target_narrow_) by_narrow = share_ * detail::transposed(by_narrow);
    return (sum + by_narrow) * rules_.degrees;
  }

  // The inner integral at shift s, over the width of the target; false if it is empty.
  SEMIQ_HOT bool overlap(double s, Block& block) const {
    const auto [y0, y1, z0, z1, slope, blur] = pair_;
    const double width = y1 - y0, slack = pair_.slack(s);
    // Ends that differ by rounding alone coincide: a jump must not leak into a narrow panel.
    const auto snapped = [&](double u) {
      return std::abs(u) <= slack ? 0 : std::abs(u - width) <= slack ? width : u;
    };
    const double left = s - (y0 - z0), right = s - (y0 - z1);
    double low = std::max(0.0, snapped(left)), high = std::min(width, snapped(right));
    if (slope > 1) low = std::max(low, snapped(s / slope - y0));
    if (slope > 0 && slope < 1) high = std::min(high, snapped(s / slope - y0));
    if (!(high > low)) return false;

    const Line u = low + (high - low) * rules_.gauss.nodes;
    const Line weights = (high - low) / width * rules_.gauss.weights;
    const Block target = Rules::rows_at(u * (2 / width) - 1).rowwise() * weights.transpose();
    const Line in_source = ((u - left) * (2 / (z1 - z0)) - 1).max(-1.0).min(1.0);
    block = detail::product(target, detail::transposed(Rules::rows_at(in_source)));
    return true;
  }

  SEMIQ_HOT Block entering(const Moments<nodes>& moments) {
    if (!std::exchange(is_tabulated_[0], true)) {
      const Block values = detail::transposed(Rules::rows_at(2 * share_ * rules_.gauss.nodes - 1));
      corner_ = detail::product(rules_.means, values) * rules_.degrees;
    }
    return detail::product(detail::weighted_sum(rules_.entering.data(), moments.values()), corner_);
  }

  SEMIQ_HOT Block sliding(const Moments<Order>& moments) {
    for (int g = 0; g < Order && !is_tabulated_[1]; ++g) {
      const double start = (1 - share_) * rules_.few_shifts.nodes[g];
      at_nodes_[g] = Rules::rows_at(2 * (start + share_ * rules_.gauss.nodes) - 1);
    }
    is_tabulated_[1] = true;
    const Eigen::Matrix<double, Order, 1> masses =
        rules_.few_shifts.to_masses.lazyProduct(moments.values());
    const Block values = detail::weighted_sum(at_nodes_.data(), masses);
    return detail::product(rules_.means, detail::transposed(values));
  }

  // For a pair that the slope passes through.
  SEMIQ_HOT Block cut(int piece, const Moments<nodes>& moments) {
    at_nodes_.resize(Pair::pieces * nodes);
    Block* table = &at_nodes_[piece * nodes];
    for (int g = 0; g < nodes && !is_tabulated_[piece]; ++g) {
      const double s = knots_[piece] + (knots_[piece + 1] - knots_[piece]) * rules_.shifts.nodes[g];
      if (!overlap(s, table[g])) table[g].setZero();
    }
    is_tabulated_[piece] = true;
    return detail::weighted_sum<Order, nodes>(
        table, rules_.shifts.to_masses.lazyProduct(moments.values()));
  }

  const Rules& rules_ = Rules::shared();
  Pair pair_{};
  std::array<double, Pair::pieces + 1> knots_{};
  bool is_target_narrow_ = false;
  double share_ = 0;  // the narrow width over the wide one
  std::array<bool, Pair::pieces> is_tabulated_{};
  Block corner_;  // (m, n): the wide panel's P_n in the polynomials of its corner
  std::vector<Block> at_nodes_ = std::vector<Block>(Order);
};

}  // namespace semiq::panels
