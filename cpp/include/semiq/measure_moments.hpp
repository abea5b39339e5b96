// Chebyshev moments of any stretch of a measure, in a time that grows as the logarithm of its atoms
// and panels.
//
// To polynomials of degree below n, a stretch is the same as n signed masses at Chebyshev nodes.
// A binary tree holds these for ever longer stretches.
#pragma once

#include <algorithm>
#include <cmath>
#include <tuple>
#include <utility>
#include <vector>

#include "semiq/polynomials.hpp"

namespace semiq {

inline constexpr int density_order = 16;  // the terms of a density on each of its pieces

struct DensityAndAtoms {
  Index pieces, atom_count;
  const double* edges;   // (pieces + 1)
  const double* powers;  // (pieces, density_order): the density, in powers of s on [-1, 1]
  const double* atoms;   // (atom_count), rising
  const double* masses;  // (atom_count)
};

// Gauss's rule on [0, 1].
template <int Count>
struct Gauss {
  Doubles<Count> nodes, weights;

  // In extended precision, where there is one: rounding here biases a million steps all alike.
  Gauss() {
    for (int g = 0; g < Count; ++g) {
      long double t = -std::cos((g + 0.75) * EIGEN_PI / (Count + 0.5)), slope = 0;
      for (int newton = 0; newton < 6; ++newton) {
        long double before = 1, now = t;
        for (int r = 1; r < Count; ++r) {
          before = std::exchange(now, ((2 * r + 1) * t * now - r * before) / (r + 1));
        }
        slope = Count * (before - t * now) / (1 - t * t);
        t -= now / slope;
      }
      nodes[g] = static_cast<double>((1 + t) / 2);
      weights[g] = static_cast<double>(1 / ((1 - t * t) * slope * slope));
    }
  }
};

// Chebyshev's nodes on [0, 1], and the masses at them that have given moments.
template <int Count>
struct Chebyshev {
  Doubles<Count> nodes;
  Eigen::Matrix<double, Count, Count> to_masses;

  Chebyshev() {
    for (int g = 0; g < Count; ++g) {
      const auto cosine = [&](int r) {
        return std::cos(r * (2 * g + 1) % (4 * Count) * (EIGEN_PI / (2 * Count)));
      };
      nodes[g] = static_cast<double>((1 + cosine(1)) / 2);
      for (int r = 0; r < Count; ++r) {
        to_masses(g, r) = static_cast<double>((r ? 2 : 1) * cosine(r) / Count);
      }
    }
  }
};

// Row n holds the Chebyshev coefficients of Legendre's P_n, so it takes moments to Legendre's:
// P_n(cos θ) = Σ_j c_j c_{n-j} cos((n - 2j) θ), with c_j = (2j choose j) / 4^j.
template <int Count>
Eigen::Matrix<double, Count, Count> legendre_from_chebyshev() {
  Doubles<Count> c = Doubles<Count>::Ones();
  for (int j = 1; j < Count; ++j) c[j] = c[j - 1] * (2 * j - 1) / (2 * j);
  Eigen::Matrix<double, Count, Count> table = Eigen::Matrix<double, Count, Count>::Zero();
  for (int n = 0; n < Count; ++n) {
    for (int j = 0; j <= n; ++j) table(n, std::abs(n - 2 * j)) += c[j] * c[n - j];
  }
  return table;
}

// A function that is 0 at the origin is (s + 1) / 2 times another. With that factor in the moments,
// masses close to the origin keep their digits.
enum class Lever { none, from_origin };

// Σ mass · T_r(s) for r < Count, with s = (t - origin) · scale - 1.
template <int Count>
class Moments {
 public:
  Moments(double origin, double scale, Lever lever = Lever::none)
      : origin_(origin), scale_(scale), lever_(lever) {}

  // Masses at t = start + offsets.
  template <int Points>
  SEMIQ_HOT void add(double start, const Doubles<Points>& offsets, const Doubles<Points>& masses) {
    if (std::exchange(is_empty_, false)) sums_.setZero();
    const Doubles<Points> way = (((start - origin_) + offsets) * scale_).max(0.0).min(2.0);
    const Doubles<Points> twice = 2 * way - 2;
    Doubles<Points> even = masses;
    if (lever_ == Lever::from_origin) even *= way / 2;
    Doubles<Points> odd = even * (way - 1);
    for (int r = 0; r < Count; r += 2) {
      sums_.col(r) += folded(even);
      sums_.col(r + 1) += folded(odd);
      even = twice * odd - even;
      odd = twice * even - odd;
    }
  }

  bool is_empty() const { return is_empty_; }
  double mass() const { return is_empty_ ? 0 : sums_.col(0).sum(); }

  // Unless it is empty.
  SEMIQ_HOT Eigen::Matrix<double, Count, 1> values() const {
    return sums_.colwise().sum().transpose();
  }

 private:
  template <int Points>
  static Pack folded(const Doubles<Points>& x) {
    Pack sum = x.template head<lane_count>();
    for (int k = lane_count; k < Points; k += lane_count) sum += x.template segment<lane_count>(k);
    return sum;
  }

  double origin_, scale_;
  Lever lever_;
  bool is_empty_ = true;
  Eigen::Array<double, lane_count, Count> sums_;
};

namespace detail {

// Over some leaves, in order: node k joins the nodes 2k and 2k + 1, and the last half are leaves.
template <int Count>
class StretchTree {
 public:
  // add_leaf(k, moments) adds a leaf, and ends(k) gives its range.
  template <class AddLeaf, class Ends>
  StretchTree(Index leaves, const AddLeaf& add_leaf, const Ends& ends) : nodes_(2 * leaves) {
    static const Chebyshev<Count> rule;
    for (Index k = 2 * leaves - 1; k > 0; --k) {
      Stretch& node = nodes_[k];
      std::tie(node.low, node.high) =
          k < leaves ? std::pair(nodes_[2 * k].low, nodes_[2 * k + 1].high) : ends(k - leaves);
      // A node whose halves are out of order is never used.
      const double width = std::max(node.high - node.low, 1e-300);
      Moments<Count> moments(node.low, 2 / width);
      if (k < leaves) {
        add_node(2 * k, moments);
        add_node(2 * k + 1, moments);
      } else {
        add_leaf(k - leaves, moments);
      }
      node.offsets = width * rule.nodes;
      node.masses = rule.to_masses.lazyProduct(moments.values());
    }
  }

  // The leaves first <= k < last.
  template <int Fewer>
  void add(Index first, Index last, Moments<Fewer>& moments) const {
    const Index leaves = nodes_.size() / 2;
    for (first += leaves, last += leaves; first < last; first /= 2, last /= 2) {
      if (first % 2) add_node(first++, moments);
      if (last % 2) add_node(--last, moments);
    }
  }

 private:
  struct Stretch {
    double low, high;
    Doubles<Count> offsets, masses;
  };

  template <int Fewer>
  void add_node(Index k, Moments<Fewer>& moments) const {
    moments.add(nodes_[k].low, nodes_[k].offsets, nodes_[k].masses);
  }

  std::vector<Stretch> nodes_;
};

}  // namespace detail

// For up to `Count` moments.
template <int Count>
class MeasureMoments {
 public:
  static constexpr int points = (Count + density_order) / 2;  // make Gauss's rule exact

  explicit MeasureMoments(const DensityAndAtoms& measure)
      : measure_(measure),
        gauss_(gauss()),
        pieces_(
            measure.pieces,
            [&](Index k, auto& moments) {
              add_part(k, measure.edges[k], measure.edges[k + 1], moments);
            },
            [&](Index k) { return std::pair(measure.edges[k], measure.edges[k + 1]); }),
        runs_(
            measure.atom_count / run,
            [&](Index k, auto& moments) { add_singly(k * run, (k + 1) * run, moments); },
            [&](Index k) {
              return std::pair(measure.atoms[k * run], measure.atoms[(k + 1) * run - 1]);
            }) {}

  const DensityAndAtoms& parts() const { return measure_; }

  // The density on [low, high]. No piece before `piece` reaches into it, and it moves on with them.
  template <int Fewer>
  void add_density(double low, double high, Index& piece, Moments<Fewer>& moments) const {
    const double* edges = measure_.edges;
    while (piece < measure_.pieces && edges[piece + 1] <= low) ++piece;
    if (piece == measure_.pieces || !(std::max(low, edges[piece]) < high)) return;
    if (edges[piece] < low) {
      add_part(piece, low, std::min(high, edges[piece + 1]), moments);
      if (high < edges[piece + 1]) return;
      ++piece;
    }
    const Index first = piece;
    while (piece < measure_.pieces && edges[piece + 1] <= high) ++piece;
    pieces_.add(first, piece, moments);
    if (piece < measure_.pieces && edges[piece] < high)
      add_part(piece, edges[piece], high, moments);
  }

  // The atoms first <= k < last.
  template <int Fewer>
  void add_atoms(Index first, Index last, Moments<Fewer>& moments) const {
    const Index from = (first + run - 1) / run, to = last / run;
    if (from >= to) return add_singly(first, last, moments);
    add_singly(first, from * run, moments);
    runs_.add(from, to, moments);
    add_singly(to * run, last, moments);
  }

 private:
  static constexpr Index run = 32;  // atoms in a leaf

  static const Gauss<points>& gauss() {
    static const Gauss<points> rule;
    return rule;
  }

  // The density on [low, high], which lies within one piece.
  template <int Fewer>
  SEMIQ_HOT void add_part(Index piece, double low, double high, Moments<Fewer>& moments) const {
    using Points = Lanes<double, points>;
    const double start = measure_.edges[piece], width = measure_.edges[piece + 1] - start;
    const Doubles<points> offsets = (high - low) * gauss_.nodes;
    const Points s{((low - start) + offsets) * (width > 0 ? 2 / width : 0) - 1};
    const Points density =
        horner<Points>(measure_.powers + piece * density_order, density_order, s);
    moments.template add<points>(low, offsets, density.real * gauss_.weights * (high - low));
  }

  template <int Fewer>
  void add_singly(Index first, Index last, Moments<Fewer>& moments) const {
    constexpr int some = 8;
    for (; first < last; first += some) {
      const int count = std::min<Index>(some, last - first);
      moments.add(0, load<some>(measure_.atoms + first, count).real,
                  load<some>(measure_.masses + first, count).real);
    }
  }

  DensityAndAtoms measure_;
  const Gauss<points>& gauss_;
  detail::StretchTree<Count> pieces_, runs_;
};

}  // namespace semiq
