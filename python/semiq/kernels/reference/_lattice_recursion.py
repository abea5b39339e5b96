"""A Markov renewal equation on a lattice; lattice_recursion.hpp states it in full."""

from __future__ import annotations

import numpy as np

from semiq._basics.types import Array

BLOCK = 32
FEW_ATOMS = 16


class _SplitLaw:
    """A law, cut up by lag. Lags from n to 2n act on blocks of n, for n = 32, 64, 128, ..."""

    def __init__(self, lags: Array, probs: Array, length: int):
        dense = np.bincount(np.minimum(lags, length), probs, max(length, BLOCK) + 1)
        self.beyond = np.cumsum(dense[::-1])[::-1][1 : length + 1]
        dense[length] = 0
        self.instant, self.near = dense[0], dense[BLOCK - 1 : 0 : -1]
        self.dense, self.far = dense, BLOCK + np.flatnonzero(dense[BLOCK:])
        self.spectra: dict[int, Array] = {}
        if len(self.far) > FEW_ATOMS:
            sizes = BLOCK * 2 ** np.arange(int(self.far[-1] // BLOCK).bit_length())
            self.spectra = {n: np.fft.rfft(dense[n : 2 * n], 2 * n) for n in sizes.tolist()}
            self.far = self.far[:0]

    def carry(self, y: Array, v: Array, x: int) -> None:
        """Add to v what the blocks of y that end at x give it. Both are real, by x first."""
        for lag in self.far[self.far < len(v) - x + BLOCK]:
            reached = v[x - BLOCK + lag : x + lag]
            reached += self.dense[lag] * y[x - BLOCK : x][: len(reached)]
        for n, spectrum in self.spectra.items():
            if x % n:
                break
            product = np.fft.rfft(y[x - n : x], 2 * n, axis=0) * spectrum[:, None, None]
            v[x : x + 2 * n] += np.fft.irfft(product, axis=0)[: len(v) - x]


def lattice_recursion(
    laws: list[tuple[Array, Array]],
    channels: Array,
    places: Array,
    weights: Array,
    size: int,
    marks: Array,
    before: Array,
    source: Array,
) -> tuple[Array, Array]:
    """y and v, of shapes (points, columns, size or channels, length)."""
    (points, columns, count), length = before.shape, marks.shape[2]
    kind = np.result_type(marks, before, source, float)
    split = [_SplitLaw(lags, probs, length) for lags, probs in laws]
    used, reads = [split[law] for law in channels[:, 0]], channels[:, 1]
    near = np.array([law.near for law in used])
    instant = np.array([law.instant for law in used])[:, None] * np.eye(size)[reads]
    # Arrays are (x, point, row or channel, column). The last channel is the constant 1.
    padded = np.zeros((BLOCK + length, points, size, columns), kind)
    y, v = padded[BLOCK:], np.ones((length, points, count + 1, columns), kind)
    if source.size:
        y += source.transpose(3, 0, 2, 1)
    for c, law in enumerate(used):
        v[:, :, c] = law.beyond[:, None, None] * before[:, :, c]

    for first in range(0, length, BLOCK):
        own = slice(first, min(first + BLOCK, length))
        for c, law in enumerate(used if first else []):
            law.carry(y.view(float)[:, :, reads[c]], v.view(float)[:, :, c], first)
        here = marks[:, :, own].T
        here = np.concatenate([here, np.ones((len(here), 1, points))], axis=1)
        matrix = np.zeros((size, count + 1, len(here), points), kind)
        factors = weights[:, None] * here[:, places[:, 2]]
        np.add.at(matrix, (places[:, 0], places[:, 1]), factors.swapaxes(0, 1))
        matrix = matrix.transpose(2, 3, 0, 1)
        if instant.any():  # y(x) stands on both sides
            inverse = np.linalg.inv(np.eye(size) - matrix[..., :count] @ instant)
            matrix, y[own] = inverse @ matrix, inverse @ y[own]
        for x in range(own.start, own.stop):
            recent = padded[x + 1 : x + BLOCK].take(reads, axis=2)
            v[x, :, :count] += np.einsum("ct,tpck->pck", near, recent)
            y[x] += matrix[x - first] @ v[x]
        v[own, :, :count] += instant @ y[own]
    return y.transpose(1, 3, 2, 0), v[:, :, :count].transpose(1, 3, 2, 0)
