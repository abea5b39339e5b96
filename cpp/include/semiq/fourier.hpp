// Products of real polynomials by the fast Fourier transform.
//
// Two real polynomials of n coefficients each have a product of degree below 2n, whose remainder
// modulo zⁿ - i holds its low half in the real parts and its high half in the imaginary parts. So
// a complex transform of length n does the work. It splits remainders modulo z⁴ᵐ - w⁴ into those
// modulo zᵐ ∓ w and zᵐ ∓ iw, with one w for a whole block, and leaves them in no useful order.
#pragma once

#include <cmath>
#include <complex>
#include <vector>

#include "semiq/lanes.hpp"
#include "semiq/parallel.hpp"

namespace semiq {

// Arrays hold n real parts and then n imaginary parts; n is a power of 4, at least 16.
class Fourier {
 public:
  explicit Fourier(Index n) : n_(n) {
    const double quarter = std::acos(0.0);
    std::vector<double> angles{quarter / 4};  // of w, by block
    for (Index blocks = 1; blocks < n; blocks *= 4) {
      auto& roots = roots_.emplace_back(6 * blocks);
      std::vector<double> next;
      for (Index b = 0; b < blocks; ++b) {
        const auto w = std::polar(1.0, angles[b]);
        auto power = w;
        for (Index k = 0; k < 6; k += 2, power *= w) {
          roots[k * blocks + b] = power.real();
          roots[(k + 1) * blocks + b] = power.imag();
        }
        for (int k = 0; k < 4 && 4 * blocks < n; ++k) next.push_back((angles[b] + k * quarter) / 4);
      }
      angles.swap(next);
    }
  }

  Index length() const { return n_; }

  void forward(double* data) const { pass<true>(data, 0, 0, n_); }

  // Gives n times the polynomial.
  void backward(double* data) const { pass<false>(data, 0, 0, n_); }

  // sum = Σ_k a[k] ∘ b[k], a few terms at a time: their lines compete for one set of the cache.
  void sum_products(const double* const* a, const double* const* b, Index count,
                    double* sum) const {
    const Index n = n_, group = n > 256 ? 2 : 16;
    for (Index first = 0; first < std::max<Index>(count, 1); first += group) {
      const Index last = std::min(first + group, count);
      for (Index j = 0; j < n; j += 2 * lane_count) {
        const Index next = j + lane_count;
        Four low, high;
        if (first > 0) low = load(sum + j, n), high = load(sum + next, n);
        for (Index k = first; k < last; ++k) {
          low.add(load(a[k] + j, n), load(b[k] + j, n));
          high.add(load(a[k] + next, n), load(b[k] + next, n));
        }
        store(low, sum + j, n);
        store(high, sum + next, n);
      }
    }
  }

 private:
  using Four = Lanes<std::complex<double>>;

  static Four load(const double* at, Index gap) { return {Pack::Map(at), Pack::Map(at + gap)}; }
  static void store(const Four& z, double* at, Index gap) {
    Pack::Map(at) = z.real;
    Pack::Map(at + gap) = z.imag;
  }

  template <bool Forward>
  EIGEN_ALWAYS_INLINE static void butterfly(Four (&z)[4], const Four (&w)[3]) {
    constexpr double sign = Forward ? 1 : -1;
    const auto turn = [&] {
      for (int k = 1; k < 4; ++k) {
        const Pack sine = sign * w[k - 1].imag;
        z[k] = {z[k].real * w[k - 1].real - z[k].imag * sine,
                z[k].imag * w[k - 1].real + z[k].real * sine};
      }
    };
    if (Forward) turn();
    const Four a{z[0].real + z[2].real, z[0].imag + z[2].imag};
    const Four b{z[0].real - z[2].real, z[0].imag - z[2].imag};
    const Four c{z[1].real + z[3].real, z[1].imag + z[3].imag};
    const Four d{z[3].imag - z[1].imag, z[1].real - z[3].real};
    z[0] = {a.real + c.real, a.imag + c.imag};
    z[2] = {a.real - c.real, a.imag - c.imag};
    z[Forward ? 1 : 3] = {b.real + d.real, b.imag + d.imag};
    z[Forward ? 3 : 1] = {b.real - d.real, b.imag - d.imag};
    if (!Forward) turn();
  }

  EIGEN_ALWAYS_INLINE static void transpose(Four (&z)[4]) {
    Eigen::Matrix4d real, imag;
    for (int k = 0; k < 4; ++k) real.col(k) = z[k].real, imag.col(k) = z[k].imag;
    real.transposeInPlace();
    imag.transposeInPlace();
    for (int k = 0; k < 4; ++k) z[k] = {real.col(k), imag.col(k)};
  }

  // Transforms block `block` of those of this `depth`; depth first, so as to stay in the cache.
  template <bool Forward>
  void pass(double* data, Index depth, Index block, Index length) const {
    const Index n = n_, m = length / 4, blocks = Index{1} << 2 * depth;
    double* start = data + block * length;
    Four w[3], z[4];
    const auto descend = [&] {
      if (m > 4) {
        for (Index k = 0; k < 4; ++k) pass<Forward>(data, depth + 1, 4 * block + k, m);
        return;
      }
      // Four blocks of four go side by side, and stay transposed in the spectrum.
      const double* roots = roots_[depth + 1].data() + 4 * block;
      for (int k = 0; k < 3; ++k) w[k] = load(roots + 8 * k * blocks, 4 * blocks);
      for (int k = 0; k < 4; ++k) z[k] = load(start + 4 * k, n);
      if (Forward) transpose(z);
      butterfly<Forward>(z, w);
      if (!Forward) transpose(z);
      for (int k = 0; k < 4; ++k) store(z[k], start + 4 * k, n);
    };
    if (!Forward) descend();
    const double* roots = roots_[depth].data() + block;
    for (int k = 0; k < 3; ++k) {
      w[k] = {Pack::Constant(roots[2 * k * blocks]), Pack::Constant(roots[(2 * k + 1) * blocks])};
    }
    for (Index j = 0; j < m; j += lane_count) {
      for (int k = 0; k < 4; ++k) z[k] = load(start + k * m + j, n);
      butterfly<Forward>(z, w);
      for (int k = 0; k < 4; ++k) store(z[k], start + k * m + j, n);
    }
    if (Forward) descend();
  }

  Index n_;
  std::vector<std::vector<double>> roots_;  // by depth: (w, w², w³; real, imaginary; block)
};

}  // namespace semiq
