"""The Markov renewal equation (9) of Rabehasaina and Woo, laid out for a grid or a lattice."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from semiq._basics.types import Array
from semiq._basics.vectorised import index_ranges
from semiq._numerics.chains import reversed_chain
from semiq._numerics.terms import Terms
from semiq.models._claims._events import Events
from semiq.models._claims._marks import Marks
from semiq.models._engine.collocation import Grid
from semiq.models._engine.lattice import Lattice

_FEW_ENTRIES = 2000  # of a matrix, which is then quicker dense, however many are 0


class _Sums:
    """Weighted sums along the last axis but one."""

    def __init__(self, shape: tuple[int, int], rows: Array, columns: Array, weights: Array):
        if shape[0] * shape[1] <= _FEW_ENTRIES:
            places = rows * shape[1] + columns
            self._matrix = np.bincount(places, weights, shape[0] * shape[1]).reshape(shape)
        else:
            self._matrix = sparse.csr_matrix((weights, (rows, columns)), shape)

    def __call__(self, values: Array) -> Array:
        if isinstance(self._matrix, np.ndarray):
            return (self._matrix @ np.ascontiguousarray(values).view(float)).view(values.dtype)
        moved = np.moveaxis(values, -2, 0)
        product = self._matrix @ moved.reshape(len(moved), -1)
        return np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, -2)


class Equations:
    """y_row = Σ_slots (1 + mark_kind) seen, with seen = feed + Σ weight · (law ∗ y_read).

    A row has a slot for each kind of event. `links` has the columns row, kind, law and read; rows
    from `size` on are only seen, and have no y.
    """

    def __init__(self, events: Events, links: Array, weights: Array, size: int):
        self.size, table = size, events.sojourns.table
        slots, self.slot_of = _distinct(links[:, :2])
        channels, channel = _distinct(links[:, 2:])
        self.rows, self._kinds = slots.T
        self.laws, self._reads = [table.laws[k] for k in channels[:, 0]], channels[:, 1]
        self._gather = _Sums((len(slots), len(channels)), self.slot_of, channel, weights)
        self._shares = np.bincount(self.slot_of, weights)[None, :, None]
        own = np.flatnonzero(self.rows < size)
        self._total = _Sums((size, len(slots)), self.rows[own], own, np.ones(len(own)))
        weights = weights * (links[:, 0] < size)
        self._plain = Terms().add(links[:, 0], channel, weights)
        self._marked = Terms().add(links[:, 0], channel, weights, links[:, 1])

    def solve(
        self,
        grid: Grid | Lattice,
        marks: Marks,
        values: Array,
        *,
        feed: Array | None = None,
        inflow: Array | None = None,
        node: int = -1,
    ) -> tuple[Array, Array]:
        """From the marks' values: y as (points, blocks, columns, rows, nodes), and what is seen at
        one `node` as (points, blocks, columns, slots).

        `feed`, of shape (columns, slots, nodes), and `inflow`, which is added to y, belong to block
        0. With neither, that block is 1 before the first node.
        """
        steady = feed is None and inflow is None
        unit = steady and marks.is_near_one  # solve for y - 1
        feed = unit * self._shares if feed is None else feed
        columns = len(feed) if inflow is None else inflow.shape[1]
        shape = (len(values), columns, self.size, values.shape[-1])
        before = np.full((*shape[:2], len(self.laws)), float(steady and not unit))
        own, terms = (1 + values[:, 0], self._marked) if marks.blocks == 1 else (None, self._plain)
        if own is not None:
            source = self._total((values[:, 0] if unit else own)[:, None, self._kinds] * feed)
        else:
            source = self._total(feed * (not unit))
        source = source if inflow is None else source + inflow

        solved, seen = list[Array](), list[Array]()
        for block in range(marks.blocks):
            if block:
                added = (
                    weight * values[:, None, mark, self._kinds] * seen[origin]
                    for target, origin, mark, weight in marks.couplings
                    if target == block
                )
                source = self._total(np.asarray(sum(added)))
            source = np.broadcast_to(source, shape)
            y, v = grid.solve(
                self.laws, self._reads, terms, self.size, before, marks=own, source=source
            )
            if unit and not block:
                y += 1
            solved.append(y)
            if own is not None:  # no later block needs the other nodes
                at_node = self._gather(v[..., node, None]) + feed[..., node, None]
                return y[:, None], at_node[:, None, ..., 0]
            seen.append(self._gather(v) + (0 if block else feed))
        return np.stack(solved, axis=1), np.stack([part[..., node] for part in seen], axis=1)


def _distinct(pairs: Array) -> tuple[Array, Array]:
    base = pairs[:, 1].max() + 1
    codes, where = np.unique(pairs[:, 0] * base + pairs[:, 1], return_inverse=True)
    return np.column_stack(np.divmod(codes, base)), where


def from_the_past(events: Events, weights: Array | None = None) -> Equations:
    """Row j is an event that enters j, with all before it.

    `weights[j, i]` leads to the state before; by default it is the reversed chain.
    """
    environment = events.environment
    if weights is None:
        weights = reversed_chain(environment.transitions, environment.stationary)
    entered, left = np.nonzero(weights)
    laws = events.sojourns.table.index[left, entered]
    links = np.column_stack([entered, events.kind[left, entered], laws, left])
    return Equations(events, links, weights[entered, left], len(weights))


class ToTheEnd(Equations):
    """A row is an event with all after it, up to time t; a column is the state then.

    Events share a row if they are of one kind and enter one state or, where that makes fewer rows,
    if they end sojourns of one law in one state. The last slots are the starts.
    """

    def __init__(self, events: Events):
        environment = events.environment
        left, entered = np.nonzero(environment.transitions)
        probs, states = environment.transitions[left, entered], np.arange(len(environment))
        table, branches = events.sojourns.table, events.sojourns.branches
        laws, kinds = table.index[left, entered], events.kind[left, entered]
        arrivals, arrival = _distinct(np.column_stack([entered, kinds]))
        stay = branches.of_transition[left, entered]
        # An entry is an event, or a start, that adds to a row; an exit is the sojourn after it.
        if len(branches.state) <= len(arrivals):
            size, shares = len(branches.state), branches.chance
            entries = stay, kinds, entered, probs / shares[stay]
            exits = (
                branches.state,
                laws[np.unique(stay, return_index=True)[1]],
                np.arange(size),
                shares,
            )
        else:
            size = len(arrivals)
            entries = np.arange(size), arrivals[:, 1], arrivals[:, 0], np.ones(size)
            exits = left, laws, arrival, probs
        starts = size + states, 0 * states, states, np.ones(len(states))
        columns: list[Array] = [np.concatenate(pair) for pair in zip(entries, starts, strict=True)]
        row, kind, state, weight = columns
        leaves, law, read, share = exits
        entry, exit = index_ranges(leaves.searchsorted(state), leaves.searchsorted(state, "right"))
        links = np.column_stack([row[entry], kind[entry], law[exit], read[exit]])
        super().__init__(events, links, weight[entry] * share[exit], size)

        used, law_of = np.unique(law[exit], return_inverse=True)
        self._sojourns, self._states = [table.laws[k] for k in used], len(states)
        places, shape = state[entry] * len(self.rows) + self.slot_of, len(states) * len(self.rows)
        self._waiting = _Sums((shape, len(used)), places, law_of, weight[entry] * share[exit])

    def feed(self, grid: Grid | Lattice) -> Array:
        """(states, slots, nodes): the chance that no further event comes within each time."""
        tails = np.array([grid.survival(law) for law in self._sojourns])
        return self._waiting(tails).reshape(self._states, len(self.rows), -1)
