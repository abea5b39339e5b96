// Galerkin matrices of convolutions between two meshes of Legendre panels.
//
//   out[law, (k, m), (l, n)] = (2m + 1) / h_k ∫ μ_law(ds) ∫ P_km(y) P_ln(y - s) dy,
//
// with P_km the m-th Legendre polynomial on panel k of the target mesh, of width h_k, and P_ln that
// on panel l of the source mesh. A `slope` c in (0, 1) keeps only c y < s, and one above 1 only
// c y > s. The inner integral is a polynomial in s between a few knots, so that a rule with 2 ×
// order nodes a piece is exact.
#pragma once

#include <Eigen/Dense>
#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "semiq/parallel.hpp"

namespace semiq::panels {

inline constexpr int order = 12;          // polynomials on a panel of a mesh
inline constexpr int density_order = 16;  // and on a panel of a density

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

template <int N>
using Points = Eigen::Array<double, N, 1>;
using Block = Eigen::Matrix<double, order, order, Eigen::RowMajor>;
inline constexpr int nodes = 2 * order, pieces = 7;
using Moments = Eigen::Matrix<double, nodes, 1>;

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

template <int N>
struct Gauss {
  Points<N> node, weight;                  // on [-1, 1]; the weights sum to 1
  Eigen::Matrix<double, N, N> to_weights;  // from Legendre moments to weights at the nodes

  // In extended precision: rounding here would bias each of a million steps in the same way.
  Gauss() {
    for (int g = 0; g < N; ++g) {
      long double t = -std::cos((g + 0.75) * EIGEN_PI / (N + 0.5)), slope = 0, p[N + 1];
      for (int newton = 0; newton < 8; ++newton) {
        p[0] = 1;
        p[1] = t;
        for (int r = 1; r < N; ++r) p[r + 1] = ((2 * r + 1) * t * p[r] - r * p[r - 1]) / (r + 1);
        slope = N * (p[N - 1] - t * p[N]) / (1 - t * t);
        t -= p[N] / slope;
      }
      const long double share = 1 / ((1 - t * t) * slope * slope);
      node[g] = static_cast<double>(t);
      weight[g] = static_cast<double>(share);
      for (int r = 0; r < N; ++r)
        to_weights(g, r) = static_cast<double>((2 * r + 1) * share * p[r]);
    }
  }
};

struct Rules {
  Gauss<order> overlap;
  Gauss<nodes> shift;
  Gauss<(nodes + density_order) / 2> density;
};

// One target panel and one source panel.
struct Pair {
  double y0, y1, z0, z1, slope;

  double slack(double s) const { return 4e-15 * (std::abs(s) + std::abs(y0)) + 1e-290; }

  // The inner integral at shift s, over the width of the target; false if it is empty.
  bool overlap(const Rules& rules, double s, Block& block) const {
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

    const Points<order> u = low + (high - low) / 2 * (rules.overlap.node + 1);
    const Points<order> weight = (high - low) / width * rules.overlap.weight;
    const Points<order> in_target = u * (2 / width) - 1;
    const Points<order> in_source = ((u - left) * (2 / (z1 - z0)) - 1).max(-1.0).min(1.0);
    Eigen::Matrix<double, order, order> target, columns;
    legendre<order>(in_target, [&](int m, const Points<order>& p) { target.col(m) = weight * p; });
    legendre<order>(in_source, [&](int n, const Points<order>& p) { columns.col(n) = p; });
    const Block source = columns;
    for (int m = 0; m < order; ++m) {
      Eigen::Matrix<double, 1, order> row = target(0, m) * source.row(0);
      for (int g = 1; g < order; ++g) row += target(g, m) * source.row(g);
      block.row(m) = (2.0 * m + 1) * row;
    }
    return true;
  }

  // The shifts between which the inner integral is one polynomial, in order, with repeats.
  std::array<double, pieces + 1> knots() const {
    const double first = y0 - z1, last = y1 - z0;
    std::array<double, pieces + 1> s{first, y0 - z0, y1 - z1, last, last, last, last, last};
    if (slope > 0) {
      const double ratio = slope / (1 - slope);
      const double cuts[] = {slope * y0, slope * y1, ratio * z0, ratio * z1};
      for (int i = 0; i < 4; ++i) s[4 + i] = std::clamp(cuts[i], first, last);
    }
    std::sort(s.begin(), s.end());
    return s;
  }
};

// Adds the Legendre moments of the density on [low, high]; false if it has no panel there.
inline bool add_density(const Rules& rules, const Measure& measure, double low, double high,
                        Moments& moments) {
  using Nodes = decltype(rules.density.node);
  const double* edges = measure.mesh.edges;
  const Index count = measure.mesh.count;
  bool found = false;
  Index k = std::max<Index>(std::upper_bound(edges, edges + count, low) - edges - 1, 0);
  for (; k < count && edges[k] < high; ++k) {
    const double from = std::max(low, edges[k]), to = std::min(high, edges[k + 1]);
    if (!(to > from)) continue;
    found = true;
    const double width = edges[k + 1] - edges[k];
    const Nodes offset = (to - from) * (rules.density.node + 1);
    const Nodes in_panel = (2 * (from - edges[k]) + offset) / width - 1;
    const Nodes in_piece = (2 * (from - low) + offset) / (high - low) - 1;
    const double* series = measure.series + k * density_order;
    Nodes mass = Nodes::Zero();
    legendre<density_order>(in_panel, [&](int r, const Nodes& p) { mass += series[r] * p; });
    mass *= (to - from) / width * rules.density.weight;
    legendre<nodes>(in_piece, [&](int r, const Nodes& p) { moments[r] += (mass * p).sum(); });
  }
  return found;
}

// Σ masses[a] P_r(place(atoms[a])) over first ≤ a < last, for r < Count.
template <int Count, class Place>
Eigen::Matrix<double, Count, 1> atom_moments(const Measure& measure, Index first, Index last,
                                             const Place& place) {
  Eigen::Array<double, 8, Count> sums = Eigen::Array<double, 8, Count>::Zero();
  for (Index a = first; a < last; a += 8) {
    Points<8> at = Points<8>::Zero(), mass = Points<8>::Zero();
    for (Index i = 0; i < std::min<Index>(8, last - a); ++i) {
      at[i] = place(measure.atoms[a + i]);
      mass[i] = measure.masses[a + i];
    }
    legendre<Count>(at, [&](int r, const Points<8>& p) { sums.col(r) += mass * p; });
  }
  return sums.colwise().sum().transpose();
}

}  // namespace detail

// out: (measures.size(), target.count × order, source.count × order), zero on entry.
inline void panel_convolution(const Mesh& source, const Mesh& target,
                              const std::vector<Measure>& measures, double slope, double* out) {
  using namespace detail;
  static const Rules rules;
  const Index columns = source.count * order, size = target.count * order * columns;
  const Index laws = static_cast<Index>(measures.size());
  const double flops = (1e5 + 3e4 * laws) * target.count * source.count;

  parallel_for(target.count, flops, [&](Index k) {
    std::vector<Block> at_nodes(pieces * nodes);  // shared by the laws
    for (Index l = 0; l < source.count; ++l) {
      const Pair pair{target.edges[k], target.edges[k + 1], source.edges[l], source.edges[l + 1],
                      slope};
      if (!(pair.y1 > pair.y0 && pair.z1 > pair.z0)) continue;
      const auto knots = pair.knots();
      std::array<bool, pieces> tabulated{};
      for (Index law = 0; law < laws; ++law) {
        const Measure& measure = measures[law];
        const auto rank = [&](double s, double side) -> Index {
          const double *begin = measure.atoms, bound = s + 2 * side * pair.slack(s);
          return std::lower_bound(begin, begin + measure.atom_count, bound) - begin;
        };
        Block sum = Block::Zero();
        Index atom = rank(knots.front(), -1);
        const auto add_single_atoms = [&](Index end) {
          for (Block block; atom < end; ++atom) {
            if (pair.overlap(rules, measure.atoms[atom], block))
              sum += measure.masses[atom] * block;
          }
        };
        for (int piece = 0; piece < pieces; ++piece) {
          const double low = knots[piece], high = knots[piece + 1];
          if (!(high > low)) continue;
          // Many atoms go by their moments, but not those within rounding of a knot.
          const Index first = rank(low, 1), last = rank(high, -1);
          const bool many = last - first > nodes;
          Moments moments = Moments::Zero();
          if (many) {
            add_single_atoms(first);
            moments = atom_moments<nodes>(
                measure, first, last, [&](double s) { return 2 * (s - low) / (high - low) - 1; });
            atom = last;
          }
          if (!add_density(rules, measure, low, high, moments) && !many) continue;
          Block* table = &at_nodes[piece * nodes];
          for (int g = 0; g < nodes && !tabulated[piece]; ++g) {
            const double s = low + (high - low) / 2 * (rules.shift.node[g] + 1);
            if (!pair.overlap(rules, s, table[g])) table[g].setZero();
          }
          tabulated[piece] = true;
          const Moments weights = rules.shift.to_weights.lazyProduct(moments);
          for (int g = 0; g < nodes; ++g) sum += weights[g] * table[g];
        }
        add_single_atoms(rank(knots.back(), 1));
        Eigen::Map<Block, 0, Eigen::OuterStride<>>(out + law * size + (k * columns + l) * order,
                                                   Eigen::OuterStride<>(columns)) = sum;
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
