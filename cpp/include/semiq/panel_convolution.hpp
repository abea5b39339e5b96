// Galerkin matrices of convolutions between two meshes of Legendre panels.
//
//   block[k, law, l](m, n) = (2m + 1) / h_k ∫ μ_law(ds) ∫ P_km(y) P_ln(y - s) dy,
//
// with P_km the m-th Legendre polynomial on panel k of the target mesh, of width h_k, and P_ln that
// on panel l of the source mesh. A `slope` keeps only some shifts, as for a `Pair`.
#pragma once

#include <deque>
#include <numeric>

#include "semiq/pair_blocks.hpp"
#include "semiq/panel_products.hpp"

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

// A measure with the sums that give its moments.
struct Prepared {
  std::vector<double> powers;
  PairBlocks<order>::Measure moments;

  explicit Prepared(const Measure& m)
      : powers(in_powers(m)),
        moments({m.mesh.count, m.atom_count, m.mesh.edges, powers.data(), m.atoms, m.masses}) {}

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

// Σ masses[a] P_r(place(atoms[a])) over first ≤ a < last, for r < Count.
template <int Count, class Place>
SEMIQ_HOT Eigen::Matrix<double, Count, 1> atom_moments(const Measure& measure, Index first,
                                                       Index last, const Place& place) {
  Eigen::Array<double, 8, Count> sums = Eigen::Array<double, 8, Count>::Zero();
  for (Index a = first; a < last; a += 8) {
    const int used = std::min<Index>(8, last - a);
    legendre<Doubles<8>>(Count, place(load<8>(measure.atoms + a, used).real),
                         load<8>(measure.masses + a, used).real,
                         [&](Index r, const Doubles<8>& p) { sums.col(r) += p; });
  }
  return sums.colwise().sum().transpose();
}

inline Pair pair_of(const Mesh& source, const Mesh& target, Index k, Index l, double slope) {
  constexpr double blur = 4e-15;  // a few roundings
  return {target.edges[k], target.edges[k + 1], source.edges[l], source.edges[l + 1], slope, blur};
}

}  // namespace detail

// The blocks that are not 0, in the order that `panel_products` takes them.
inline std::vector<BlockPlace> joined_panels(const Mesh& source, const Mesh& target,
                                             const std::vector<Measure>& measures, double slope) {
  std::vector<BlockPlace> places;
  for (Index k = 0; k < target.count; ++k) {
    for (Index law = 0; law < static_cast<Index>(measures.size()); ++law) {
      const Measure& m = measures[law];
      const DensityAndAtoms parts{m.mesh.count, m.atom_count, m.mesh.edges,
                                  nullptr,      m.atoms,      m.masses};
      for (Index l = 0; l < source.count; ++l) {
        const Pair pair = detail::pair_of(source, target, k, l, slope);
        if (pair.y1 > pair.y0 && pair.z1 > pair.z0 && !pair.is_dropped() &&
            PairBlocks<order>::is_joined(pair, parts)) {
          places.push_back({k, law, l});
        }
      }
    }
  }
  return places;
}

// out: (places.size(), order, order).
inline void panel_convolution(const Mesh& source, const Mesh& target,
                              const std::vector<Measure>& measures, double slope,
                              const std::vector<BlockPlace>& places, double* out) {
  using namespace detail;
  const std::deque<Prepared> prepared(measures.begin(), measures.end());
  parallel_for(target.count, 4e4 * places.size(), [&](Index k) {
    // By source panel, as the laws share the tables of a pair.
    const auto before = [&](Index row) {
      return std::partition_point(places.begin(), places.end(),
                                  [&](auto& at) { return at.row < row; }) -
             places.begin();
    };
    std::vector<Index> own(before(k + 1) - before(k));
    std::iota(own.begin(), own.end(), before(k));
    std::stable_sort(own.begin(), own.end(),
                     [&](Index a, Index b) { return places[a].column < places[b].column; });
    PairBlocks<order> blocks;
    Index started = -1;
    for (const Index b : own) {
      const Index l = places[b].column;
      if (std::exchange(started, l) != l) blocks.start(pair_of(source, target, k, l, slope));
      PairBlocks<order>::Block::Map(out + b * order * order) =
          blocks.of(prepared[places[b].matrix].moments);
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
      const auto shifted = [&](double atom) {
        return x[i] - atom + 5e-13 * (std::abs(x[i]) + std::abs(atom));
      };
      std::fill_n(out + i * functions, functions, 0.0);
      for (Index first = 0, last; first < measure.atom_count; first = last) {
        const Index k =
            std::upper_bound(edges, edges + mesh.count + 1, shifted(atoms[first])) - edges - 1;
        if (k < 0) break;
        last = std::partition_point(atoms + first + 1, atoms + measure.atom_count,
                                    [&](double atom) { return shifted(atom) >= edges[k]; }) -
               atoms;
        if (k == mesh.count) continue;
        const double offset = x[i] - edges[k], stretch = 2 / (edges[k + 1] - edges[k]);
        const Series moments =
            atom_moments<order>(measure, first, last, [&](const Doubles<8>& at) -> Doubles<8> {
              return ((offset - at) * stretch - 1).max(-1.0).min(1.0);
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
