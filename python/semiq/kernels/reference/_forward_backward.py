"""The forward-backward pass of a hidden Markov chain; see forward_backward.hpp."""

from __future__ import annotations

import math

import numpy as np

from semiq._basics.types import Array


def forward_backward(
    symbols: Array, emission: Array, transitions: Array, initial: Array, uniforms: Array
) -> tuple[float, Array, Array, Array, Array]:
    """The log-likelihood, and the posterior's weights, jumps, ends and paths.

    `uniforms` has one entry for each step, or none if no paths are wanted.
    """
    seen = emission[symbols]
    alpha, log_likelihood = _filter(initial, transitions, seen)
    # e_t ∘ β_t obeys the forward recursion too, in reversed time and with P transposed.
    later = _filter(np.ones(len(initial)), transitions.T, seen[::-1])[0][::-1]
    beta = np.ones_like(alpha)
    beta[:-1] = later[1:] @ transitions.T
    alpha /= np.einsum("ti,ti->t", alpha, beta)[:, None]
    gamma = alpha * beta

    weights = np.stack([np.bincount(symbols, column, len(emission)) for column in gamma.T], axis=1)
    jumps = transitions * (alpha[:-1].T @ later[1:])
    paths = np.empty((2, 0), dtype=np.int64)
    if len(uniforms):
        paths = np.stack([gamma.argmax(axis=1), _draw_path(alpha, transitions, uniforms)])
    return log_likelihood, weights, jumps, gamma[[0, -1]], paths


def _filter(initial: Array, transitions: Array, seen: Array) -> tuple[Array, float]:
    """Each α_t scaled to sum to one, and the log-likelihood.

    The steps are cut into about √T blocks that advance side by side. A first pass finds the
    product of each block's matrices, which tells the vector that enters the next block.
    """
    steps, states = seen.shape
    length = math.isqrt(steps // 4) + 1
    blocks = -(-steps // length)
    padded = np.ones((blocks * length, states))
    padded[:steps] = seen
    by_step = padded.reshape(blocks, length, states).transpose(1, 2, 0).copy()

    products = np.repeat(np.eye(states)[:, :, None], blocks, axis=2)  # (from, to, block)
    for emitted in by_step:
        products = transitions.T @ (products * emitted)
        products /= products.sum(axis=(0, 1))
    predicted = np.empty((states, blocks))
    entering = initial
    for block in range(blocks):
        predicted[:, block] = entering
        entering = entering @ products[:, :, block]
        entering /= entering.sum()

    sums = np.empty((length, blocks))
    for alpha, total in zip(by_step, sums, strict=True):
        alpha *= predicted
        alpha /= alpha.sum(axis=0, out=total)
        predicted = transitions.T @ alpha
    alphas = by_step.transpose(2, 0, 1).reshape(-1, states)[:steps]
    return alphas, float(np.log(sums.T.ravel()[:steps]).sum())


def _draw_path(alpha: Array, transitions: Array, uniforms: Array) -> Array:
    """Draw the states from last to first: the one before j has weights α_t ∘ P[:, j]."""

    def draw(weights: Array, uniform: Array) -> Array:
        cumulative = weights.cumsum(axis=1)
        return (cumulative[:, :-1] <= uniform[:, None] * cumulative[:, -1:]).sum(axis=1)

    before = [draw(alpha * column, uniforms).tolist() for column in transitions.T]
    path = draw(alpha[-1:], uniforms[-1:]).tolist()
    for step in range(len(alpha) - 2, -1, -1):
        path.append(before[path[-1]][step])
    return np.array(path[::-1])
