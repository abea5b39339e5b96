// The long products of a matrix functional equation Z(s) = Z(ζ(s)) H(s) + V(s), taken along orbits
// of ζ from their far end. With Z the rows (r × d) at the previous point of the orbit:
//
//   (F, D) = Σ_u gain_u(s) Z[:, origin_u] routes[u]        (r × m, r × d)
//   Φ = (F - inflow) (-upper - s)⁻¹                        `upper` (m × m) is triangular
//   Z ← Φ exits + D + offset + pulse(s) source
//
// Four rows travel together in SIMD lanes, and only entries that are not zero cost time.
#pragma once

#include <Eigen/Dense>
#include <algorithm>
#include <complex>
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

inline constexpr Index width = 4;
using Lane = Eigen::Array<double, width, 1>;

struct Lanes {
  Lane re = Lane::Zero(), im = Lane::Zero();

  void add(Complex factor, const Lanes& x) {
    re += factor.real() * x.re - factor.imag() * x.im;
    im += factor.real() * x.im + factor.imag() * x.re;
  }
  Lanes times(Complex factor) const {
    return {factor.real() * re - factor.imag() * im, factor.real() * im + factor.imag() * re};
  }
};

// The entries that are not zero, by column. Most matrices here are real, which halves the work.
class Columns {
 public:
  Columns(const Complex* matrix, Index rows, Index columns, bool above_diagonal = false) {
    for (Index j = 0; j < columns; ++j) {
      for (Index i = 0; i < (above_diagonal ? j : rows); ++i) {
        const Complex value = matrix[i * columns + j];
        if (value != 0.0) entries_.push_back({i, value});
        real_ = real_ && value.imag() == 0;
      }
      ends_.push_back(entries_.size());
    }
  }

  EIGEN_ALWAYS_INLINE Lanes add_product(Lanes sum, const Lanes* x, Index column) const {
    const Entry *entry = entries_.data() + ends_[column],
                *end = entries_.data() + ends_[column + 1];
    if (real_) {
      for (; entry != end; ++entry) {
        sum.re += entry->value.real() * x[entry->row].re;
        sum.im += entry->value.real() * x[entry->row].im;
      }
    } else {
      for (; entry != end; ++entry) sum.add(entry->value, x[entry->row]);
    }
    return sum;
  }

  Index size() const { return entries_.size(); }

 private:
  struct Entry {
    Index row;
    Complex value;
  };
  std::vector<Entry> entries_;
  std::vector<std::size_t> ends_{0};
  bool real_ = true;
};

inline std::vector<Lanes> load(const Complex* matrix, Index rows, Index columns, Index block) {
  std::vector<Lanes> lanes(columns);
  for (Index r = 0; r < std::min(width, rows - block * width); ++r) {
    for (Index j = 0; j < columns; ++j) {
      lanes[j].re[r] = matrix[(block * width + r) * columns + j].real();
      lanes[j].im[r] = matrix[(block * width + r) * columns + j].imag();
    }
  }
  return lanes;
}

inline void store(const Lanes* lanes, Index rows, Index columns, Index block, Complex* matrix) {
  for (Index r = 0; r < std::min(width, rows - block * width); ++r) {
    for (Index j = 0; j < columns; ++j) {
      matrix[(block * width + r) * columns + j] = {lanes[j].re[r], lanes[j].im[r]};
    }
  }
}

class Sweep {
 public:
  explicit Sweep(const Problem& problem)
      : p_(problem),
        routes_(p_.routes, p_.channels, p_.phases + p_.states),
        upper_(p_.upper, p_.phases, p_.phases, true),
        exits_(p_.exits, p_.phases, p_.states) {}

  Index blocks() const { return (p_.rows + width - 1) / width; }

  double flops() const {
    const double entries = routes_.size() + upper_.size() + exits_.size() + 4 * p_.phases;
    return 6.0 * width * blocks() * entries * p_.steps * p_.orbits;
  }

  // Calls visit(node, Z, Φ) at each point of the orbits first .. last - 1, for one block of rows.
  template <class Visit>
  void run(Index block, Index first, Index last, const Visit& visit) const {
    const Index m = p_.phases, d = p_.states, nodes = p_.steps * p_.orbits;
    const auto drain = load(p_.inflow, p_.rows, m, block),
               start = load(p_.start, p_.rows, d, block);
    const auto offset = load(p_.offset, p_.rows, d, block);
    const auto source = load(p_.source, p_.rows, d, block);
    std::vector<Lanes> z, sent(p_.channels), phi(m);
    std::vector<double> re(m), im(m);
    for (Index orbit = first, done = 0; orbit < last; ++orbit) {
      z = start;
      for (Index node = orbit; node < nodes; node += p_.orbits) {
        if (++done % 256 == 0) check_interrupt();
        for (Index u = 0; u < p_.channels; ++u) {
          sent[u] = z[p_.origin[u]].times(p_.gains[u * nodes + node]);
        }
        const Complex s = p_.points[node], pulse = p_.pulse[node];
        for (Index k = 0; k < m; ++k) {
          const Complex gap = p_.upper[k * (m + 1)] + s;
          const double inverse = 1 / (gap.real() * gap.real() + gap.imag() * gap.imag());
          re[k] = -gap.real() * inverse;
          im[k] = gap.imag() * inverse;
        }
        for (Index k = 0; k < m; ++k) {
          const Lanes f = routes_.add_product({-drain[k].re, -drain[k].im}, sent.data(), k);
          phi[k] = upper_.add_product(f, phi.data(), k).times({re[k], im[k]});
        }
        for (Index j = 0; j < d; ++j) {
          z[j] =
              exits_.add_product(routes_.add_product(offset[j], sent.data(), m + j), phi.data(), j);
          if (pulse != 0.0) z[j].add(pulse, source[j]);
        }
        visit(node, z.data(), phi.data());
      }
    }
  }

 private:
  const Problem& p_;
  Columns routes_, upper_, exits_;
};

}  // namespace detail

// out (steps - skipped, orbits, rows, states): Z at the points after the first `skipped` steps.
inline void orbit_values(const Problem& p, Index skipped, Complex* out) {
  using namespace detail;
  const Sweep sweep(p);
  const Index groups = std::min<Index>(p.orbits, 4), first_kept = skipped * p.orbits;
  parallel_for(sweep.blocks() * groups, sweep.flops(), [&](Index task) {
    const Index block = task / groups, group = task % groups;
    sweep.run(block, group * p.orbits / groups, (group + 1) * p.orbits / groups,
              [&](Index node, const Lanes* z, const Lanes*) {
                if (node < first_kept) return;
                store(z, p.rows, p.states, block, out + (node - first_kept) * p.rows * p.states);
              });
  });
}

// out (tests, rows, phases): Σ Φ(s) weights(s) / (s + poles[test]), with weights (steps, orbits).
inline void orbit_integrals(const Problem& p, const Complex* weights, const double* poles,
                            Index tests, Complex* out) {
  using namespace detail;
  const Sweep sweep(p);
  const double flops = sweep.flops() + 8.0 * tests * p.phases * p.rows * p.steps * p.orbits;
  parallel_for(sweep.blocks(), flops, [&](Index block) {
    std::vector<Lanes> sums(tests * p.phases);
    sweep.run(block, 0, p.orbits, [&](Index node, const Lanes*, const Lanes* phi) {
      const Complex weight = weights[node], s = p.points[node];
      if (weight == 0.0) return;
      for (Index test = 0; test < tests; ++test) {
        const double re = s.real() + poles[test], im = s.imag(), inverse = 1 / (re * re + im * im);
        const Complex factor((weight.real() * re + weight.imag() * im) * inverse,
                             (weight.imag() * re - weight.real() * im) * inverse);
        for (Index k = 0; k < p.phases; ++k) sums[test * p.phases + k].add(factor, phi[k]);
      }
    });
    for (Index test = 0; test < tests; ++test) {
      store(sums.data() + test * p.phases, p.rows, p.phases, block, out + test * p.rows * p.phases);
    }
  });
}

}  // namespace semiq::orbits
