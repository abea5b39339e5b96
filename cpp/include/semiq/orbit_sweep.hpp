// The long products of a matrix functional equation Z(s) = Z(ζ(s)) H(s) + V(s), taken along orbits
// of ζ from their far end. With Z the rows (r × d) at the previous point of the orbit:
//
//   (F, D) = Σ_u gain_u(s) Z[:, origin_u] routes[u]        (r × m, r × d)
//   Φ = (F - inflow) (-upper - s)⁻¹                        `upper` (m × m) is triangular
//   Z ← Φ exits + D + offset + pulse(s) source
//
// Rows travel together in SIMD lanes, and only entries that are not zero cost time.
#pragma once

#include <Eigen/Dense>
#include <algorithm>
#include <complex>
#include <cstdint>
#include <vector>

#include "semiq/parallel.hpp"

namespace semiq::orbits {

using Complex = std::complex<double>;

// All arrays are row-major.
struct Problem {
  Index steps, orbits, rows, states, phases, channels;
  const Complex* points;       // (steps, orbits)
  const Complex* gains;        // (channels, steps, orbits)
  const Complex* pulse;        // (steps, orbits)
  const std::int64_t* origin;  // (channels)
  const Complex* routes;       // (channels, phases + states)
  const Complex* upper;        // (phases, phases)
  const Complex* exits;        // (phases, states)
  const Complex* inflow;       // (rows, phases)
  const Complex* offset;       // (rows, states)
  const Complex* source;       // (rows, states)
  const Complex* start;        // (rows, states)
};

namespace detail {

template <int Width>
struct Lanes {
  using Lane = Eigen::Array<double, Width, 1>;
  Lane re = Lane::Zero(), im = Lane::Zero();

  EIGEN_ALWAYS_INLINE void add(double a, double b, const Lanes& x) {
    re += a * x.re - b * x.im;
    im += a * x.im + b * x.re;
  }
  EIGEN_ALWAYS_INLINE Lanes times(double a, double b) const {
    return {a * re - b * im, a * im + b * re};
  }
};

// The entries that are not zero, by column. Most matrices here are real, which halves the work.
class Columns {
 public:
  Columns(const Complex* matrix, Index rows, Index columns, bool above_diagonal = false) {
    for (Index j = 0; j < columns; ++j) {
      for (Index i = 0; i < (above_diagonal ? j : rows); ++i) {
        const Complex value = matrix[i * columns + j];
        if (value == 0.0) continue;
        row_.push_back(static_cast<std::int32_t>(i));
        re_.push_back(value.real());
        im_.push_back(value.imag());
        real_ = real_ && value.imag() == 0;
      }
      ends_.push_back(size());
    }
  }

  template <class L>
  EIGEN_ALWAYS_INLINE void add_product(L& sum, const L* x, Index column) const {
    const Index first = ends_[column], last = ends_[column + 1];
    if (real_) {
      for (Index k = first; k < last; ++k) {
        sum.re += re_[k] * x[row_[k]].re;
        sum.im += re_[k] * x[row_[k]].im;
      }
    } else {
      for (Index k = first; k < last; ++k) sum.add(re_[k], im_[k], x[row_[k]]);
    }
  }

  Index size() const { return row_.size(); }

 private:
  std::vector<std::int32_t> row_;
  std::vector<double> re_, im_;
  std::vector<Index> ends_{0};
  bool real_ = true;
};

template <int Width>
class Sweep {
 public:
  using L = Lanes<Width>;

  explicit Sweep(const Problem& problem)
      : p_(problem),
        routes_(p_.routes, p_.channels, p_.phases + p_.states),
        upper_(p_.upper, p_.phases, p_.phases, true),
        exits_(p_.exits, p_.phases, p_.states) {}

  Index blocks() const { return (p_.rows + Width - 1) / Width; }

  double flops() const {
    const double entries = routes_.size() + upper_.size() + exits_.size() + 4 * p_.phases;
    return Width * blocks() * entries * p_.steps * p_.orbits;
  }

  void store(const L* lanes, Index columns, Index block, Complex* matrix) const {
    for (Index r = 0; r < std::min<Index>(Width, p_.rows - block * Width); ++r) {
      for (Index j = 0; j < columns; ++j) {
        matrix[(block * Width + r) * columns + j] = {lanes[j].re[r], lanes[j].im[r]};
      }
    }
  }

  // Calls visit(node, Z, Φ) at each point of the orbits first .. last - 1, for one block of rows.
  template <class Visit>
  void run(Index block, Index first, Index last, const Visit& visit) const {
    const Index m = p_.phases, d = p_.states, nodes = p_.steps * p_.orbits;
    const auto drain = load(p_.inflow, m, block, -1), start = load(p_.start, d, block, 1);
    const auto offset = load(p_.offset, d, block, 1), source = load(p_.source, d, block, 1);
    std::vector<L> z, sent(p_.channels), phi(m);
    Eigen::ArrayXd rate_re(m), rate_im(m), inverse(m);
    for (Index k = 0; k < m; ++k) {
      rate_re[k] = p_.upper[k * (m + 1)].real();
      rate_im[k] = p_.upper[k * (m + 1)].imag();
    }
    for (Index orbit = first, done = 0; orbit < last; ++orbit) {
      z = start;
      for (Index node = orbit; node < nodes; node += p_.orbits) {
        if (++done % 256 == 0) check_interrupt();
        const Complex s = p_.points[node], pulse = p_.pulse[node];
        inverse = 1 / ((rate_re + s.real()).square() + (rate_im + s.imag()).square());
        for (Index u = 0; u < p_.channels; ++u) {
          const Complex gain = p_.gains[u * nodes + node];
          sent[u] = z[p_.origin[u]].times(gain.real(), gain.imag());
        }
        for (Index k = 0; k < m; ++k) {
          L sum = drain[k];
          routes_.add_product(sum, sent.data(), k);
          upper_.add_product(sum, phi.data(), k);
          phi[k] = sum.times(-(rate_re[k] + s.real()) * inverse[k],
                             (rate_im[k] + s.imag()) * inverse[k]);
        }
        for (Index j = 0; j < d; ++j) {
          L sum = offset[j];
          routes_.add_product(sum, sent.data(), m + j);
          exits_.add_product(sum, phi.data(), j);
          if (pulse != 0.0) sum.add(pulse.real(), pulse.imag(), source[j]);
          z[j] = sum;
        }
        visit(node, z.data(), phi.data());
      }
    }
  }

 private:
  std::vector<L> load(const Complex* matrix, Index columns, Index block, double sign) const {
    std::vector<L> lanes(columns);
    for (Index r = 0; r < std::min<Index>(Width, p_.rows - block * Width); ++r) {
      for (Index j = 0; j < columns; ++j) {
        lanes[j].re[r] = sign * matrix[(block * Width + r) * columns + j].real();
        lanes[j].im[r] = sign * matrix[(block * Width + r) * columns + j].imag();
      }
    }
    return lanes;
  }

  const Problem& p_;
  Columns routes_, upper_, exits_;
};

template <int Width>
void integrate(const Problem& p, const Complex* weights, const double* poles, Index tests,
               Complex* out) {
  using L = Lanes<Width>;
  const Sweep<Width> sweep(p);
  parallel_for(sweep.blocks(), sweep.flops(), [&](Index block) {
    std::vector<L> sums(tests * p.phases);
    sweep.run(block, 0, p.orbits, [&](Index node, const L*, const L* phi) {
      const Complex weight = weights[node], s = p.points[node];
      if (weight == 0.0) return;
      for (Index test = 0; test < tests; ++test) {
        const double re = s.real() + poles[test], im = s.imag(), inverse = 1 / (re * re + im * im);
        const double a = (weight.real() * re + weight.imag() * im) * inverse;
        const double b = (weight.imag() * re - weight.real() * im) * inverse;
        for (Index k = 0; k < p.phases; ++k) sums[test * p.phases + k].add(a, b, phi[k]);
      }
    });
    for (Index test = 0; test < tests; ++test) {
      sweep.store(sums.data() + test * p.phases, p.phases, block, out + test * p.rows * p.phases);
    }
  });
}

}  // namespace detail

// out (steps - skipped, orbits, rows, states): Z at the points after the first `skipped` steps.
inline void orbit_values(const Problem& p, Index skipped, Complex* out) {
  const detail::Sweep<2> sweep(p);
  const Index groups = std::min<Index>(p.orbits, 4), first_kept = skipped * p.orbits;
  parallel_for(sweep.blocks() * groups, 2 * sweep.flops(), [&](Index task) {
    const Index block = task / groups, group = task % groups;
    sweep.run(block, group * p.orbits / groups, (group + 1) * p.orbits / groups,
              [&](Index node, const auto* z, const auto*) {
                if (node < first_kept) return;
                sweep.store(z, p.states, block, out + (node - first_kept) * p.rows * p.states);
              });
  });
}

// out (tests, rows, phases): Σ Φ(s) weights(s) / (s + poles[test]), with weights (steps, orbits).
inline void orbit_integrals(const Problem& p, const Complex* weights, const double* poles,
                            Index tests, Complex* out) {
  (p.rows <= 4 ? detail::integrate<4> : detail::integrate<12>)(p, weights, poles, tests, out);
}

}  // namespace semiq::orbits
