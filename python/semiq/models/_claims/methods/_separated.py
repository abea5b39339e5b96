"""First and second moment matrices of a model with many phases, at a finite t.

The formulas (49) and (52) of Rabehasaina and Woo integrate products of E(r) = exp(Gr) and the
lines' jump matrices J. Over [0, t], E(r) = Σ_p u_p(r) B_p needs few terms however many phases there
are, and every line shares them. So each moment is a weighted sum of products of fixed matrices,

    M_k = Σ w_k[p, q] B_p J_k B_q,        M_kl = Σ w_kl[p, q, s] B_p J_k B_q J_l B_s + ...,

whose weights are scalar integrals, and all the work on matrices is a few large products.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from semiq._basics.types import Array
from semiq._numerics.edges import geometric, merged
from semiq._numerics.piecewise import ORDER, Piecewise, fit, gauss_nodes
from semiq._numerics.terms import Terms, integrate
from semiq.models._claims._events import Events
from semiq.models._claims.methods._ages import first_edges
from semiq.models._engine.phases import Phases

_MOST_PHASES = 400  # the fixed matrices take their square, some dozens of times
_FEWEST_PHASES = 12  # below this the product integral is as fast
_MOST_TERMS = 96
_MOST_NUMBERS = 60_000_000


def _spreading(phases: int) -> float:
    """Errors are bounded by row sums, which the entries fall short of as the phases grow many."""
    return max(phases / 30, 1)


def _coefficients(hessenberg: Array, t: float, tol: float) -> Piecewise:
    """r ↦ exp(rH) e_1 on [0, t]."""
    terms, size = Terms().add_matrix(hessenberg), len(hessenberg)
    constant, first = Piecewise(np.array([0, t]), np.zeros((1, 0, 1, 1))), np.eye(size)[None, :1]

    def at(times: Array) -> Array:
        times, where = np.unique(times, return_inverse=True)
        return integrate(terms, constant, first, tol=tol / 10, stops=times)[0][0, 0, where].T

    edges = np.append(0, geometric(min(4 / abs(hessenberg[0, 0]), t), t, 2))
    return fit(at, edges, height=tol, most=100)


def _arnoldi(generator: Array, t: float, tol: float) -> tuple[Array, Array, Piecewise] | None:
    """Polynomials in G that are orthogonal as vectors, G's action H on them, and exp(rH) e_1."""
    size = len(generator)
    basis, hessenberg = [np.eye(size).ravel()], np.zeros((_MOST_TERMS + 1, _MOST_TERMS))
    for k in range(min(size, _MOST_TERMS)):
        known, new = np.array(basis), (generator @ basis[k].reshape(size, size)).ravel()
        for _ in range(2):
            hessenberg[: k + 1, k] += (shares := known @ new / size)
            new -= shares @ known
        hessenberg[k + 1, k] = rest = np.sqrt(new @ new / size)
        closed = rest * t <= tol or k + 1 == size
        if closed or k + 1 in (14, 20, 28, 40, 60, _MOST_TERMS):
            own = hessenberg[: k + 1, : k + 1]
            u = _coefficients(own, t, tol)
            # The basis leaves out rest · u_k(r) in the equation E' = G E.
            if rest * (np.abs(u.coefficients[k]).sum(axis=-1) @ u.widths) <= tol:
                return (known, own, u) if u.misfit().max() <= tol else None
        if closed:
            break
        basis.append(new / rest)
    return None


class Separated:
    """The moment matrices at one t, each computed when it is asked for."""

    @classmethod
    def of(cls, events: Events, t: float, tol: float) -> Separated | None:
        """None if the model does not suit. Delays must go by line."""
        phases = events.sojourns.phases if events.sojourns.has_phases(_MOST_PHASES) else None
        if phases is None or not phases.timed.all() or len(phases.state) < _FEWEST_PHASES:
            return None
        tol /= _spreading(len(phases.state))
        if len(events.breakpoints) > 50 or not (found := _arnoldi(phases.generator, t, tol / 300)):
            return None
        if found[0].size * events.sizes.shape[1] ** 2 > _MOST_NUMBERS:
            return None
        return cls(events, phases, t, tol, *found)

    def __init__(
        self,
        events: Events,
        phases: Phases,
        t: float,
        tol: float,
        basis: Array,
        hessenberg: Array,
        u: Piecewise,
    ):
        self._tol, self._hessenberg, size = tol, hessenberg, len(phases.state)
        # Of the combinations of the basis, keep those that some time needs.
        directions, strengths, _ = np.linalg.svd(u.coefficients.reshape(len(basis), -1), False)
        self._kept = directions[:, strengths > tol / 300]
        basis = (self._kept.T @ basis).reshape(-1, size, size)
        u = Piecewise(u.edges, np.tensordot(self._kept.T, u.coefficients, 1))

        jumps = phases.exits @ phases.entries
        self._jumped, self._seen = basis @ jumps, basis @ phases.membership
        self._first = np.hstack(list(phases.entries @ self._jumped))
        by_state = events.sizes[events.kind_on_entering]
        self._sizes, self._rate = by_state[phases.state].T[..., None], jumps.sum(axis=1).max()

        def powers(ages: Array) -> Array:
            worths = [events.worths[k] for k in events.delay_of[0]]
            own = {worth: worth.powers(np.array([1, 2]), ages) for worth in set(worths)}
            return np.array([own[worth] for worth in worths])

        edges = merged(first_edges(events, events.breakpoints, t), u.edges, t - u.edges)
        span = min((worth.span(t) for worth in events.used), default=t)
        marks = fit(powers, edges, area=tol * span / 300, most=300)
        self._edges = marks.edges
        ages, widths = gauss_nodes(marks.edges[:-1], marks.edges[1:])
        self._ages, self._marks = ages.ravel(), marks(ages.ravel())
        self._after, self._before = u(self._ages), u(t - self._ages) * widths.ravel()
        self._areas = marks.integral()
        self._misfits = marks.misfit() @ marks.widths
        self._nested: dict[int, tuple[Array, float]] = {}

    def _once(self, mark: Array) -> Array:
        """By p, Σ_q w[p, q] B_q for one event with this mark."""
        return np.tensordot((self._before * mark) @ self._after.T, self._seen, 1)

    def _twice(self, line: int) -> tuple[Array, float]:
        """By k and p, Σ w_kl[p, q, s] B_q J_l B_s for l = `line`; and the error of the weights."""
        if line not in self._nested:
            size, rank = self._kept.shape
            # The inner integral ∫ u(r - v) mark(v) u_s(v) dv solves y' = H y + mark u_s e_1.
            forcing = (self._marks[line, 0] * self._after).reshape(rank, 1, -1, ORDER)
            functions = Piecewise.from_values(self._edges, forcing)
            inner = integrate(
                Terms().add_matrix(self._hessenberg).add(0, size, 1, 0),
                functions,
                np.zeros((rank, 1, size)),
                tol=self._tol / 300,
                floor=self._areas[line, 0] + 1e-300,
                stops=self._ages,
            )[0]
            inner = (inner[:, 0] @ self._kept).transpose(1, 2, 0).reshape(len(self._ages), -1)
            weights = (self._before * self._marks[:, :1]).reshape(-1, len(inner)) @ inner
            weights, sized = weights.reshape(-1, rank, rank), self._sizes[line] * self._seen
            sums = np.zeros((len(weights), sized[0].size))
            for q in np.array_split(np.arange(rank), min(1 + rank * sized.size // 2**22, rank)):
                products = (self._jumped[q, None] @ sized).reshape(len(q) * rank, -1)
                sums += weights[:, q].reshape(len(weights), -1) @ products
            misfit = (functions.misfit() @ functions.widths).max()
            self._nested[line] = sums.reshape(-1, *self._seen.shape), misfit
        return self._nested[line]

    def matrix(self, lines: Sequence[int]) -> Array | None:
        """For one line or two, or None where it is too small a part of its terms to be right."""
        sizes = self._sizes[[*lines]]
        scales = self._rate * sizes.max(axis=(1, 2))
        means = scales * self._areas[lines, 0]
        errors = scales * self._misfits[lines, 0] + means * self._tol / 100
        if len(lines) == 1:
            inner, error = sizes[0] * self._once(self._marks[lines[0], 0]), errors[0]
        else:
            a, b = lines
            mark = self._marks[a, 1] if a == b else self._marks[a, 0] * self._marks[b, 0]
            (after_a, misfit_b), (after_b, misfit_a) = self._twice(b), self._twice(a)
            inner = sizes[0] * (sizes[1] * self._once(mark) + after_a[a]) + sizes[1] * after_b[b]
            errors += scales * [misfit_a, misfit_b]
            error = errors @ (means + scales / self._rate)[::-1]
        matrix = np.maximum(self._first @ inner.reshape(-1, inner.shape[-1]), 0)
        allowed = 10 * self._tol * _spreading(sizes.shape[1]) * matrix.max()
        return matrix if error <= allowed else None
