"""Matrices between the panels of two meshes. A move joins few pairs, so only those are held."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from semiq._basics.types import Array
from semiq.kernels._backend import active
from semiq.kernels._interface import GALERKIN_ORDER


@dataclass(frozen=True, eq=False)
class PanelMatrices:
    blocks: Array  # (blocks, GALERKIN_ORDER, GALERKIN_ORDER)
    places: Array  # (blocks, 3): the row, the matrix and the column of each, in that order
    shape: tuple[int, int, int]  # matrices, rows and columns

    @classmethod
    def diagonal(cls, blocks: Array) -> PanelMatrices:
        """From blocks by panel and matrix."""
        panels, count = blocks.shape[:2]
        places = np.indices((panels, count)).reshape(2, -1)[[0, 1, 0]].T.copy()
        return cls(blocks.reshape(-1, *blocks.shape[2:]), places, (count, panels, panels))

    def times(self, inputs: Array, group: Array) -> Array:
        """Each row times the matrix of its group."""
        if np.iscomplexobj(inputs) and not np.iscomplexobj(self.blocks):
            return self.times(inputs.real, group) + 1j * self.times(inputs.imag, group)
        return active().panel_products(self.blocks, self.places, self.shape[1], group, inputs)

    def plus(self, other: PanelMatrices) -> PanelMatrices:
        places = np.vstack([self.places, other.places])
        codes = np.ravel_multi_index(places.T[:2], self.shape[1::-1]) * self.shape[2] + places[:, 2]
        _, firsts, where = np.unique(codes, return_index=True, return_inverse=True)
        dtype = np.result_type(self.blocks, other.blocks)
        blocks = np.zeros((len(firsts), GALERKIN_ORDER, GALERKIN_ORDER), dtype)
        blocks[where[: len(self.blocks)]] = self.blocks
        blocks[where[len(self.blocks) :]] += other.blocks
        return PanelMatrices(blocks, places[firsts], self.shape)

    def of_mirrored(self, factor: float = 1.0) -> PanelMatrices:
        """Times `factor`, for functions of -x on the mirrored mesh."""
        places = self.places * [1, 1, -1] + [0, 0, self.shape[2] - 1]
        signs = factor * (-1.0) ** np.arange(GALERKIN_ORDER)
        return replace(self, blocks=self.blocks * signs, places=places)

    def dense(self) -> Array:
        """(matrices, rows, terms, columns, terms)."""
        count, rows, columns = self.shape
        whole = np.zeros((count, rows, GALERKIN_ORDER, columns, GALERKIN_ORDER), self.blocks.dtype)
        row, matrix, column = self.places.T
        whole[matrix, row, :, column] = self.blocks
        return whole

    def around(self, matrix: int, rows: int, columns: int) -> Array:
        """For each panel, the part of a square matrix within so many panels of it, as (panels,
        (2 rows + 1) · terms, (2 columns + 1) · terms); 0 beyond the mesh."""
        row, own, column = self.places.T
        near = np.flatnonzero((own == matrix) & (np.abs(row - column) <= rows + columns))
        row, column, panels = row[near], column[near], self.shape[1]
        shape = (panels, 2 * rows + 1, GALERKIN_ORDER, 2 * columns + 1, GALERKIN_ORDER)
        parts = np.zeros(shape, self.blocks.dtype)
        for offset in range(-columns, columns + 1):
            middle = column - offset
            kept = (np.abs(row - middle) <= rows) & (middle >= 0) & (middle < panels)
            at = middle[kept]
            parts[at, row[kept] - at + rows, :, offset + columns] = self.blocks[near[kept]]
        return parts.reshape(panels, shape[1] * GALERKIN_ORDER, -1)
