// Galerkin matrices of convolutions between two meshes of Legendre panels.
//
//   out[law, (k, m), (l, n)] = (2m + 1) / h_k ∫ μ_law(ds) ∫ P_km(y) P_ln(y - s) dy,
//
// with P_km the m-th Legendre polynomial on panel k of the target mesh, of width h_k, and P_ln that
// on panel l of the source mesh. A `slope` c in (0, 1) keeps only c y < s, and one above 1 only
// c y > s. The inner integral is a polynomial in s between a few knots, so that 2 × order moments
// of μ between them give it exactly.
#pragma once

#include <array>
#include <deque>

#include "semiq/measure_moments.hpp"

namespace semiq::panels {

inline constexpr int order = 12;  // polynomials on a panel of a mesh

struct Mesh {
  const double* edges;  // (count + 1), rising
  Index count;
};

// Point masses, and a density whose mass on a panel is Σ_r series[r] P_r(t) dt / 2.
struct Measure {
  const double* atoms;  // (atom_count), rising
  const double* masses;
  Index atom_count;
  Mesh mesh;
  const double* series;  // (mesh.count, density_order)
};

namespace detail {

using Line = Doubles<order>;
using Block = Eigen::Array<double, order, order, Eigen::RowMajor>;
inline constexpr int nodes = 2 * order, pieces = 7;

// Calls use(r, P_r(t)) for r < Count.
template <int Count, class T, class Use>
inline void legendre(const T& t, const Use& use) {
  T before = T::Zero(), now = T::Ones();
#if defined(__GNUC__)
#pragma GCC unroll 24
#endif
  for (int r = 0; r < Count; ++r) {
    use(r, now);
    const T next = ((2.0 * r + 1) / (r + 1)) * t * now - (r / (r + 1.0)) * before;
    before = now;
    now = next;
  }
}

// Row r holds P_r at these points.
SEMIQ_HOT inline Block legendre_rows(const Line& t) {
  Block rows;
  legendre<order>(t, [&](int r, const Line& p) { rows.row(r) = p; });
  return rows;
}

SEMIQ_HOT inline Block product(const Block& left, const Block& right) {
  Block block;
  for (int m = 0; m < order; ++m) {
    Eigen::Array<double, 1, order> row = left(m, 0) * right.row(0);
    for (int g = 1; g < order; ++g) row += left(m, g) * right.row(g);
    block.row(m) = row;
  }
  return block;
}

template <int Count>
SEMIQ_HOT Block weighted_sum(const Block* blocks, const Eigen::Matrix<double, Count, 1>& weights) {
  Block sum;
  for (int m = 0; m < order; m += 3) {  // three rows fill the registers
    Eigen::Array<double, 3, order, Eigen::RowMajor> rows = weights[0] * blocks[0].middleRows<3>(m);
    for (int g = 1; g < Count; ++g) rows += weights[g] * blocks[g].middleRows<3>(m);
    sum.middleRows<3>(m) = rows;
  }
  return sum;
}

struct Rules {
  Gauss<order> gauss;
  Chebyshev<order> few_shifts;
  Chebyshev<nodes> shifts;
  Block degrees;  // 2m + 1
  Block means;    // (m, g): from values at the Gauss nodes to their mean against P_m
  Block signs;    // (-1)^(m + n)
  // A panel of width 1 slides into another from the left. By Chebyshev moment of how far it has
  // got, the integral of its P_m times the other's P_n.
  std::array<Block, nodes> entering;

  Rules() {
    means = legendre_rows(2 * gauss.nodes - 1).rowwise() * gauss.weights.transpose();
    degrees = Block::NullaryExpr([](Index m, Index) { return 2.0 * m + 1; });
    signs = Block::NullaryExpr([](Index m, Index n) { return (m + n) % 2 ? -1.0 : 1.0; });
    std::array<Block, nodes> at_nodes;
    for (int g = 0; g < nodes; ++g) {
      const double length = shifts.nodes[g];
      const Block own = legendre_rows(2 * length * (gauss.nodes - 1) + 1);
      const Block other = legendre_rows(2 * length * gauss.nodes - 1).transpose();
      at_nodes[g] = length * product(Block(own.rowwise() * gauss.weights.transpose()), other);
    }
    for (int r = 0; r < nodes; ++r)
      entering[r] = weighted_sum<nodes>(at_nodes.data(), shifts.to_masses.col(r));
  }
};

// One target panel and one source panel.
struct Pair {
  double y0, y1, z0, z1, slope;

  double slack(double s) const { return 4e-15 * (std::abs(s) + std::abs(y0)) + 1e-290; }

  // The inner integral at shift s, over the width of the target; false if it is empty.
  SEMIQ_HOT bool overlap(const Rules& rules, double s, Block& block) const {
    const double width = y1 - y0;
    // Ends that differ by rounding alone coincide: a jump must not leak into a narrow panel.
    const auto snapped = [&](double u) {
      return std::abs(u) <= slack(s) ? 0 : std::abs(u - width) <= slack(s) ? width : u;
    };
    const double left = s - (y0 - z0), right = s - (y0 - z1);
    double low = std::max(0.0, snapped(left)), high = std::min(width, snapped(right));
    if (slope > 1) low = std::max(low, snapped(s / slope - y0));
    if (slope > 0 && slope < 1) high = std::min(high, snapped(s / slope - y0));
    if (!(high > low)) return false;

    const Line u = low + (high - low) * rules.gauss.nodes;
    const Line weights = (high - low) / width * rules.gauss.weights;
    const Block target = legendre_rows(u * (2 / width) - 1).rowwise() * weights.transpose();
    const Line in_source = ((u - left) * (2 / (z1 - z0)) - 1).max(-1.0).min(1.0);
    block = product(target, legendre_rows(in_source).transpose());
    return true;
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

// A measure with the sums that give its moments.
struct Prepared {
  std::vector<double> powers;
  DensityAndAtoms parts;
  MeasureMoments<nodes> moments;

  explicit Prepared(const Measure& m)
      : powers(in_powers(m)),
        parts{m.mesh.count, m.atom_count, m.mesh.edges, powers.data(), m.atoms, m.masses},
        moments(parts) {}

  static std::vector<double> in_powers(const Measure& measure) {
    using Series = Doubles<density_order>;
    std::vector<double> powers(measure.mesh.count * density_order);
    Series before = Series::Zero(), now = before, raised = before;  // P_r in powers
    now[0] = 1;
    for (int r = 0; r < density_order; ++r) {
      for (Index k = 0; k < measure.mesh.count; ++k) {
        const double width = measure.mesh.edges[k + 1] - measure.mesh.edges[k];
        const double term = width > 0 ? measure.series[k * density_order + r] / width : 0;
        Series::Map(&powers[k * density_order]) += term * now;
      }
      raised.tail<density_order - 1>() = now.head<density_order - 1>();
      before = std::exchange(now, Series(((2 * r + 1) * raised - r * before) / (r + 1)));
    }
    return powers;
  }
};

// The blocks of one pair for one measure after another, which share its tables.
//
// As s grows, the narrower panel enters the wider, slides through it, and leaves. While it enters
// it meets only a corner of its own width, so one table serves every pair.
class PairBlocks {
 public:
  explicit PairBlocks(const Rules& rules) : rules_(rules) {}

  void start(const Pair& pair) {
    pair_ = pair;
    knots_ = pair.knots();
    const double target = pair.y1 - pair.y0, source = pair.z1 - pair.z0;
    is_target_narrow_ = target <= source;
    share_ = is_target_narrow_ ? target / source : source / target;
    is_tabulated_.fill(false);
  }

  SEMIQ_HOT Block of(const Prepared& measure) {
    const DensityAndAtoms& parts = measure.parts;
    const auto rank = [&](double s, double side) -> Index {
      const double bound = s + 2 * side * pair_.slack(s);
      return std::lower_bound(parts.atoms, parts.atoms + parts.atom_count, bound) - parts.atoms;
    };
    // The second has a row for each of the narrow panel's polynomials, and is over its width.
    Block sum = Block::Zero(), by_narrow = Block::Zero();
    Index atom = rank(knots_.front(), -1);
    const auto add_single_atoms = [&](Index end) {
      for (Block block; atom < end; ++atom) {
        if (pair_.overlap(rules_, parts.atoms[atom], block)) sum += parts.masses[atom] * block;
      }
    };
    Index part = std::upper_bound(parts.edges, parts.edges + parts.pieces, knots_[0]) - parts.edges;
    part = std::max<Index>(part - 1, 0);
    for (int piece = 0; piece < pieces; ++piece) {
      const double low = knots_[piece], high = knots_[piece + 1];
      if (!(high > low)) continue;
      const auto gathered = [&](auto moments) {
        // Atoms go by their moments, but not one alone or those within rounding of a knot.
        if (const Index first = rank(low, 1), last = rank(high, -1); last - first > 1) {
          add_single_atoms(first);
          measure.moments.add_atoms(first, atom = last, moments);
        }
        measure.moments.add_density(low, high, part, moments);
        return moments;
      };
      // These moments are of the narrow panel's way from the end of the wide one that it is at.
      const bool is_rising = piece == 1 ? !is_target_narrow_ : piece != 2 || !pair_.is_kept();
      const double origin = is_rising ? low : high, scale = (is_rising ? 2 : -2) / (high - low);
      if (piece == 1 && pair_.is_kept()) {
        const auto moments = gathered(Moments<order>(origin, scale));
        if (!moments.is_empty()) by_narrow += sliding(moments);
      } else if (const auto moments = gathered(Moments<nodes>(origin, scale)); moments.is_empty()) {
        continue;
      } else if (pair_.is_kept()) {
        if ((piece == 0) == is_target_narrow_) {  // at the wide panel's right end
          by_narrow += entering(moments) * rules_.signs;
        } else {
          by_narrow += entering(moments);
        }
      } else {
        sum += cut(piece, moments);
      }
    }
    add_single_atoms(rank(knots_.back(), 1));
    if (!is_target_narrow_) (by_narrow *= share_).transposeInPlace();
    return (sum + by_narrow) * rules_.degrees;
  }

 private:
  SEMIQ_HOT Block entering(const Moments<nodes>& moments) {
    if (!std::exchange(is_tabulated_[0], true)) {
      const Block values = legendre_rows(2 * share_ * rules_.gauss.nodes - 1).transpose();
      corner_ = product(rules_.means, values) * rules_.degrees;
    }
    return product(weighted_sum(rules_.entering.data(), moments.values()), corner_);
  }

  SEMIQ_HOT Block sliding(const Moments<order>& moments) {
    for (int g = 0; g < order && !is_tabulated_[1]; ++g) {
      const double start = (1 - share_) * rules_.few_shifts.nodes[g];
      at_nodes_[g] = legendre_rows(2 * (start + share_ * rules_.gauss.nodes) - 1);
    }
    is_tabulated_[1] = true;
    const Eigen::Matrix<double, order, 1> masses =
        rules_.few_shifts.to_masses.lazyProduct(moments.values());
    return product(rules_.means, weighted_sum(at_nodes_.data(), masses).transpose());
  }

  // For a pair that the slope passes through.
  SEMIQ_HOT Block cut(int piece, const Moments<nodes>& moments) {
    at_nodes_.resize(pieces * nodes);
    Block* table = &at_nodes_[piece * nodes];
    for (int g = 0; g < nodes && !is_tabulated_[piece]; ++g) {
      const double s = knots_[piece] + (knots_[piece + 1] - knots_[piece]) * rules_.shifts.nodes[g];
      if (!pair_.overlap(rules_, s, table[g])) table[g].setZero();
    }
    is_tabulated_[piece] = true;
    return weighted_sum<nodes>(table, rules_.shifts.to_masses.lazyProduct(moments.values()));
  }

  const Rules& rules_;
  Pair pair_{};
  std::array<double, pieces + 1> knots_{};
  bool is_target_narrow_ = false;
  double share_ = 0;  // the narrow width over the wide one
  std::array<bool, pieces> is_tabulated_{};
  Block corner_;  // (m, n): the wide panel's P_n in the polynomials of its corner
  std::vector<Block> at_nodes_ = std::vector<Block>(order);
};

// Σ masses[a] P_r(place(atoms[a])) over first ≤ a < last, for r < Count.
template <int Count, class Place>
SEMIQ_HOT Eigen::Matrix<double, Count, 1> atom_moments(const Measure& measure, Index first,
                                                       Index last, const Place& place) {
  Eigen::Array<double, 8, Count> sums = Eigen::Array<double, 8, Count>::Zero();
  for (Index a = first; a < last; a += 8) {
    Doubles<8> at = Doubles<8>::Zero(), mass = Doubles<8>::Zero();
    for (Index i = 0; i < std::min<Index>(8, last - a); ++i) {
      at[i] = place(measure.atoms[a + i]);
      mass[i] = measure.masses[a + i];
    }
    legendre<Count>(at, [&](int r, const Doubles<8>& p) { sums.col(r) += mass * p; });
  }
  return sums.colwise().sum().transpose();
}

}  // namespace detail

// out: (measures.size(), target.count × order, source.count × order).
inline void panel_convolution(const Mesh& source, const Mesh& target,
                              const std::vector<Measure>& measures, double slope, double* out) {
  using namespace detail;
  static const Rules rules;
  const Index columns = source.count * order, size = target.count * order * columns;
  const Index laws = static_cast<Index>(measures.size());
  const std::deque<Prepared> prepared(measures.begin(), measures.end());
  const double flops = 2e4 * (1 + laws) * target.count * source.count;

  parallel_for(target.count, flops, [&](Index k) {
    PairBlocks blocks(rules);
    for (Index l = 0; l < source.count; ++l) {
      const Pair pair{target.edges[k], target.edges[k + 1], source.edges[l], source.edges[l + 1],
                      slope};
      const bool is_empty = !(pair.y1 > pair.y0 && pair.z1 > pair.z0) || pair.is_dropped();
      if (!is_empty) blocks.start(pair);
      for (Index law = 0; law < laws; ++law) {
        const Block block = is_empty ? Block::Zero() : blocks.of(prepared[law]);
        double* corner = out + law * size + (k * columns + l) * order;
        for (int m = 0; m < order; ++m) Line::Map(corner + m * columns) = block.row(m);
      }
    }
  });
}

// The same convolution at single points, for atoms: out[i, j] = Σ_a masses[a] f_j(x[i] - atoms[a]).
// series: (functions, mesh.count, order); f is 0 outside the mesh. out: (count, functions).
inline void shifted_sums(const Mesh& mesh, const double* series, Index functions,
                         const Measure& measure, const double* x, Index count, double* out) {
  using namespace detail;
  using Series = Eigen::Matrix<double, order, 1>;
  const double *edges = mesh.edges, *atoms = measure.atoms;
  const Index groups = count / 16 + 1;
  parallel_for(groups, 60.0 * count * (measure.atom_count + 8), [&](Index group) {
    for (Index i = 16 * group; i < std::min(count, 16 * group + 16); ++i) {
      // A point within rounding of an edge lies to the right of it.
      const auto panel_of = [&](double atom) {
        const double y = x[i] - atom + 5e-13 * (std::abs(x[i]) + std::abs(atom));
        return std::upper_bound(edges, edges + mesh.count + 1, y) - edges - 1;
      };
      std::fill_n(out + i * functions, functions, 0.0);
      for (Index first = 0, last; first < measure.atom_count; first = last) {
        const Index k = panel_of(atoms[first]);
        last = std::partition_point(atoms + first + 1, atoms + measure.atom_count,
                                    [&](double atom) { return panel_of(atom) == k; }) -
               atoms;
        if (k < 0 || k >= mesh.count) continue;
        const double offset = x[i] - edges[k], stretch = 2 / (edges[k + 1] - edges[k]);
        const Series moments = atom_moments<order>(measure, first, last, [&](double atom) {
          return std::clamp((offset - atom) * stretch - 1, -1.0, 1.0);
        });
        for (Index j = 0; j < functions; ++j) {
          out[i * functions + j] +=
              moments.dot(Eigen::Map<const Series>(series + (j * mesh.count + k) * order));
        }
      }
    }
  });
}

}  // namespace semiq::panels
