"""Measures on the line, and their convolutions with polynomials on panels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from semiq._basics.lazy import cached_property
from semiq._basics.types import Array
from semiq._basics.vectorised import chunks
from semiq._numerics.edges import subdivide
from semiq._numerics.exponentials import exp
from semiq._numerics.kinks import Kinks
from semiq._numerics.piecewise import ORDER as DENSITY_ORDER
from semiq._numerics.piecewise import Piecewise, gauss_nodes
from semiq.kernels._backend import active
from semiq.laws import Law
from semiq.models._engine.panel_matrices import PanelMatrices

NO_DENSITY = Piecewise(np.zeros(1), np.zeros((0, DENSITY_ORDER)))


@dataclass(frozen=True, eq=False)
class Measure:
    """Point masses and a density. They may be signed or complex; `error` bounds that of the cdf."""

    atoms: Array
    masses: Array
    density: Piecewise
    marks: Kinks
    error: float = 0.0

    @classmethod
    def of_law(cls, law: Law) -> Measure:
        values, probs = law._atoms()
        if law._is_discrete():
            return cls(values, probs, NO_DENSITY, Kinks.at(values, 0, probs))
        kinks = np.setdiff1d(law._breakpoints(), values)
        marks = Kinks.join(Kinks.at(values, 0, probs), Kinks.at(np.append(kinks, 0), 1))
        atoms, masses = law._lumps
        kept = masses > 1e-32
        rough = cls(atoms[kept], masses[kept], law._density, marks)
        # A mass that is short by 1e-13 would leak that much at each of a million steps.
        return replace(rough.times(1 / rough.total), error=abs(rough.total - 1))

    @cached_property
    def total(self) -> complex:
        return self.masses.sum() + self.density.integral()

    @property
    def is_point(self) -> bool:
        return len(self.atoms) == 1 and not len(self.density.widths)

    def times(self, factor: complex) -> Measure:
        density = Piecewise(self.density.edges, self.density.coefficients * factor)
        return replace(self, masses=self.masses * factor, density=density)

    def mirrored(self) -> Measure:
        series = self.density.coefficients[::-1] * (-1) ** np.arange(DENSITY_ORDER)
        density = Piecewise(-self.density.edges[::-1], series)
        return Measure(
            -self.atoms[::-1], self.masses[::-1], density, self.marks.scaled(-1), self.error
        )

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        """Nodes and weights that integrate polynomials."""
        edges = self.density.edges
        nodes, weights = (part.ravel() for part in gauss_nodes(edges[:-1], edges[1:]))
        if len(nodes):
            weights = weights * self.density(nodes)
        return np.concatenate([nodes, self.atoms]), np.concatenate([weights, self.masses])

    def cdf(self, x: Array) -> Array:
        below = np.append(0, np.cumsum(self.masses))[np.searchsorted(self.atoms, x, "right")]
        return below + self.density.antiderivative()(x) if len(self.density.widths) else below

    def concentration(self, widths: Array) -> Array:
        """About the most mass that an interval of each width can hold."""
        peaks = np.abs(self.density.coefficients).sum(axis=1)
        spread = np.minimum(widths[:, None], self.density.widths) @ peaks
        sums = np.append(0, np.cumsum(np.abs(self.masses)))
        ends = (np.searchsorted(self.atoms, self.atoms + width, "right") for width in widths)
        return np.minimum(spread + [(sums[end] - sums[:-1]).max(initial=0) for end in ends], 1)

    def has_peak(self, width: float) -> bool:
        """Whether the density changes much within this width, where that matters."""
        series, widths = np.abs(self.density.coefficients), self.density.widths
        return bool(
            (
                (widths < width)
                & (series[:, 1] * widths > 1e-9)
                & (series[:, 1] > 0.2 * series[:, 0])
            ).any()
        )

    def transform(self, s: Array) -> Array:
        pieces = chunks(s, len(self.atoms))
        with np.errstate(under="ignore"):
            lumps = np.concatenate([exp(-p[:, None] * self.atoms) @ self.masses for p in pieces])
        return lumps + self.density.laplace(s) if len(self.density.widths) else lumps

    def discounted(self, rate: complex) -> Measure:
        """exp(-rate x) times a measure on x ≥ 0."""
        edges, error = self.density.edges, self.error
        with np.errstate(under="ignore"):
            masses = self.masses * np.exp(-rate * self.atoms)
            if len(edges) == 1 or rate == 0:
                return replace(self, masses=masses)
            if rate.real > 0:
                edges = np.union1d(edges, np.clip(45 / rate.real, edges[0], edges[-1]))
            whole = self.density.antiderivative(from_right=True)
            remaining = np.abs(whole(edges[:-1]) * np.exp(-rate.real * edges[:-1]))
            parts = np.where(remaining > 1e-18, np.ceil(abs(rate) * np.diff(edges) / 3), 1)
            if (beyond := np.cumsum(parts) > 4000).any():
                error, parts[beyond] = error + 2 * remaining[beyond].max(), 1
            edges = subdivide(edges, parts.astype(int))
            nodes, _ = gauss_nodes(edges[:-1], edges[1:])
            values = self.density(nodes.ravel()).reshape(nodes.shape) * np.exp(-rate * nodes)
        return Measure(self.atoms, masses, Piecewise.from_values(edges, values), self.marks, error)


def convolutions(
    source: Array, target: Array, measures: Sequence[Measure], slope: float = 0.0
) -> PanelMatrices:
    """For each measure, the matrix from f on the mesh `source` to ∫ f(y - s) μ(ds) on `target`.

    Both functions are Legendre series on panels, and f is 0 outside its mesh.
    """

    shape = len(measures), len(target) - 1, len(source) - 1

    def assemble(part: str) -> PanelMatrices:
        packed = [
            (
                measure.atoms,
                getattr(measure.masses, part),
                measure.density.edges,
                getattr(measure.density.coefficients, part) * measure.density.widths[:, None],
            )
            for measure in measures
        ]
        blocks, places = active().panel_convolution(source, target, packed, slope)
        return PanelMatrices(blocks, places, shape)

    if any(np.iscomplexobj(measure.total) for measure in measures):
        imaginary = assemble("imag")
        return assemble("real").plus(replace(imaginary, blocks=1j * imaginary.blocks))
    return assemble("real")


def tails(target: Array, measures: Sequence[Measure]) -> Array:
    """For each measure, y ↦ μ(y, ∞) on the mesh `target`."""
    reach = max(np.abs(np.concatenate([m.atoms, m.density.edges, target])).max() for m in measures)
    return (
        convolutions(np.array([-4 * reach, 0]), target, measures)
        .dense()[..., 0, 0]
        .reshape(len(measures), -1)
    )
