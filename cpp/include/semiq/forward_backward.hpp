// The forward-backward pass of a hidden Markov chain (Baum et al., 1970). With e_t the row of
// `emission` that the symbol at step t picks,
//
//   α_0 = initial ∘ e_0,   α_t = (α_{t-1} P) ∘ e_t,   β_{T-1} = 1,   β_{t-1} = P (e_t ∘ β_t),
//
// the state at t has the posterior γ_t ∝ α_t ∘ β_t, and the likelihood is the sum of α_{T-1}.
// Nothing underflows while the entries of P and `emission` lie between 1e-30 and 1.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <cstdint>

#include "semiq/parallel.hpp"

namespace semiq {

struct HiddenChain {
  const std::int64_t* symbols;  // (steps)
  const double* emission;       // (alphabet, states)
  const double* transitions;    // (states, states)
  const double* initial;        // (states)
  Index steps, alphabet, states;
};

struct Posterior {
  double* weights;  // (alphabet, states): the sum of γ_t over the steps with each symbol
  double* jumps;    // (states, states): the expected number of steps from i to j
  double* ends;     // (2, states): γ at the first step and at the last
  // Decoding is skipped where `uniforms` is null.
  const double* uniforms;  // (steps)
  std::int64_t* paths;     // (2, steps): the likeliest state, and a path drawn from the posterior
};

namespace detail {

template <class Vector>
Index draw_state(const Vector& weights, Index states, double uniform) {
  double left = uniform * weights.sum();
  Index state = 0;
  while (state < states - 1 && (left -= weights[state]) >= 0) ++state;
  return state;
}

// Vectors are padded with zeros to `Width` entries, which fill whole SIMD registers.
template <int Width>
double forward_backward(const HiddenChain& chain, const Posterior& out) {
  using Vector = Eigen::Matrix<double, Width, 1>;
  using Square = Eigen::Matrix<double, Width, Width>;
  using Columns = Eigen::Matrix<double, Width, Eigen::Dynamic>;
  // Rescaling only when needed keeps the division out of the chain of dependent operations.
  constexpr double small = 1e-60;
  constexpr Index block = 256;
  const Index states = chain.states, steps = chain.steps;
  const Index width = Width == Eigen::Dynamic ? states : Width;

  Square ahead = Square::Zero(width, width);
  for (Index i = 0; i < states; ++i) {
    std::copy_n(chain.transitions + i * states, states, &ahead(0, i));
  }
  const Square back = ahead.transpose();
  Columns emission = Columns::Zero(width, chain.alphabet);
  for (Index s = 0; s < chain.alphabet; ++s) {
    std::copy_n(chain.emission + s * states, states, &emission(0, s));
  }

  // The steps go in blocks, so that the inner loops call nothing and stay in registers.
  Columns alphas(width, steps);
  Vector predicted = Vector::Zero(width);
  std::copy_n(chain.initial, states, predicted.data());
  double log_likelihood = 0;
  for (Index first = 0; first < steps; first += block) {
    check_interrupt();
    double scales[block];
    Index rescaled = 0;
    for (Index t = first; t < std::min(first + block, steps); ++t) {
      predicted.array() *= emission.col(chain.symbols[t]).array();
      if (const double sum = predicted.sum(); sum < small) predicted /= scales[rescaled++] = sum;
      alphas.col(t) = predicted;
      predicted.noalias() = ahead.lazyProduct(alphas.col(t));
    }
    while (rescaled > 0) log_likelihood += std::log(scales[--rescaled]);
  }
  log_likelihood += std::log(alphas.col(steps - 1).sum());

  Columns weights = Columns::Zero(width, chain.alphabet);
  Columns gammas(width, block), laters(width, block);
  Square pairs = Square::Zero(width, width);  // (j, i): Σ_t α_t[i] (e ∘ β)_{t+1}[j] / (α_t · β_t)
  Vector beta = Vector::Ones(width), later = Vector::Zero(width);
  for (Index end = steps; end > 0; end -= block) {
    check_interrupt();
    const Index size = std::min(block, end), first = end - size;
    for (Index k = size - 1; k >= 0; --k) {
      laters.col(k) = later;
      gammas.col(k) = alphas.col(first + k).cwiseProduct(beta);
      later = beta.cwiseProduct(emission.col(chain.symbols[first + k]));
      if (const double sum = later.sum(); sum < small) later /= sum;
      beta.noalias() = back.lazyProduct(later);
    }
    for (Index k = 0; k < size; ++k) {
      const double scale = 1 / gammas.col(k).sum();
      gammas.col(k) *= scale;
      laters.col(k) *= scale;
      weights.col(chain.symbols[first + k]) += gammas.col(k);
    }
    for (Index i = 0; i < states; ++i) {
      Vector sum = pairs.col(i);
      for (Index k = 0; k < size; ++k) sum += alphas(i, first + k) * laters.col(k);
      pairs.col(i) = sum;
    }
    if (end == steps) std::copy_n(&gammas(0, size - 1), states, out.ends + states);
    if (!out.uniforms) continue;
    std::int64_t* drawn = out.paths + steps;
    for (Index t = end - 1; t >= first; --t) {
      gammas.col(t - first).maxCoeff(out.paths + t);
      if (t < steps - 1) alphas.col(t).array() *= back.col(drawn[t + 1]).array();
      drawn[t] = draw_state(alphas.col(t), states, out.uniforms[t]);
    }
  }
  std::copy_n(gammas.data(), states, out.ends);
  for (Index s = 0; s < chain.alphabet; ++s) {
    std::copy_n(&weights(0, s), states, out.weights + s * states);
  }
  for (Index i = 0; i < states; ++i) {
    for (Index j = 0; j < states; ++j) out.jumps[i * states + j] = pairs(j, i) * ahead(j, i);
  }
  return log_likelihood;
}

}  // namespace detail

// Fills `out` and returns the log-likelihood.
inline double forward_backward(const HiddenChain& chain, const Posterior& out) {
  if (chain.states <= 2) return detail::forward_backward<2>(chain, out);
  if (chain.states <= 4) return detail::forward_backward<4>(chain, out);
  if (chain.states <= 8) return detail::forward_backward<8>(chain, out);
  if (chain.states <= 12) return detail::forward_backward<12>(chain, out);
  return detail::forward_backward<Eigen::Dynamic>(chain, out);
}

}  // namespace semiq
