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
  constexpr double small = 1e-30;
  constexpr Index poll = 1 << 16;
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

  Columns alphas(width, steps);
  Vector alpha = Vector::Zero(width), predicted = Vector::Zero(width);
  std::copy_n(chain.initial, states, predicted.data());
  double log_likelihood = 0;
  for (Index t = 0; t < steps; ++t) {
    if (t % poll == 0) check_interrupt();
    alpha = predicted.cwiseProduct(emission.col(chain.symbols[t]));
    if (const double sum = alpha.sum(); sum < small || t == steps - 1) {
      alpha /= sum;
      log_likelihood += std::log(sum);
    }
    alphas.col(t) = alpha;
    predicted.noalias() = ahead.lazyProduct(alpha);
  }

  Columns weights = Columns::Zero(width, chain.alphabet);
  Square pairs = Square::Zero(width, width);  // (j, i): Σ_t α_t[i] (e ∘ β)_{t+1}[j] / (α_t · β_t)
  Vector beta = Vector::Ones(width), later = Vector::Zero(width), gamma = alpha;
  std::copy_n(gamma.data(), states, out.ends + states);
  for (Index t = steps - 1; t >= 0; --t) {
    if (t % poll == 0) check_interrupt();
    alpha = alphas.col(t);
    const double overlap = alpha.dot(beta);
    alpha *= 1 / overlap;
    gamma = alpha.cwiseProduct(beta);
    weights.col(chain.symbols[t]) += gamma;
    for (Index i = 0; i < width; ++i) pairs.col(i) += alpha[i] * later;
    if (out.uniforms) {
      Index likeliest = 0;
      gamma.maxCoeff(&likeliest);
      out.paths[t] = likeliest;
      std::int64_t* drawn = out.paths + steps;
      if (t < steps - 1) alpha.array() *= back.col(drawn[t + 1]).array();
      drawn[t] = draw_state(alpha, states, out.uniforms[t]);
    }
    later = beta.cwiseProduct(emission.col(chain.symbols[t]));
    if (const double sum = later.sum(); sum < small) later /= sum;
    beta.noalias() = back.lazyProduct(later);
  }
  std::copy_n(gamma.data(), states, out.ends);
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
