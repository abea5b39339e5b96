"""The Markov renewal equation (9) of Rabehasaina and Woo, laid out for a grid or a lattice."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from semiq._basics.types import Array
from semiq._numerics.chains import reversed_chain
from semiq._numerics.terms import Terms
from semiq.models._claims._events import Events
from semiq.models._claims._marks import Marks
from semiq.models._engine.collocation import Grid
from semiq.models._engine.lattice import Lattice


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
        self._gather = sparse.csr_matrix((weights, (self.slot_of, channel)))
        self._total = sparse.csr_matrix(np.arange(size)[:, None] == self.rows, dtype=float)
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
    ) -> tuple[Array, Array]:
        """y and seen, as (points, blocks, columns, rows or slots, nodes), from the marks' values.

        `feed`, of shape (columns, slots, nodes), and `inflow`, which is added to y, belong to block
        0. With neither, that block is 1 before the first node.
        """
        steady = feed is None and inflow is None
        unit = steady and (marks.blocks > 1 or not marks.relative)  # solve for y - 1
        if feed is None:
            feed = unit * np.asarray(self._gather.sum(axis=1))[None]
        columns = len(feed) if inflow is None else inflow.shape[1]
        shape = (len(values), columns, self.size, values.shape[-1])
        before = np.full((*shape[:2], len(self.laws)), float(steady and not unit))
        by_slot = values[:, :, None, self._kinds]
        source = (0 if unit else _apply(self._total, feed)) + (0 if inflow is None else inflow)
        own, terms = None, self._plain
        if marks.blocks == 1:
            source = source + _apply(self._total, by_slot[:, 0] * feed)
            own, terms = 1 + values[:, 0], self._marked

        solved, seen = list[Array](), list[Array]()
        for block in range(marks.blocks):
            if block:
                added = (
                    weight * by_slot[:, mark] * seen[origin]
                    for target, origin, mark, weight in marks.couplings
                    if target == block
                )
                source = _apply(self._total, np.asarray(sum(added)))
            source = np.broadcast_to(source, shape)
            y, v = grid.solve(
                self.laws, self._reads, terms, self.size, before, marks=own, source=source
            )
            solved.append(y if block else y + unit)
            seen.append(_apply(self._gather, v) + (0 if block else feed))
        return np.stack(solved, axis=1), np.stack(seen, axis=1)


def _distinct(pairs: Array) -> tuple[Array, Array]:
    base = pairs[:, 1].max() + 1
    codes, where = np.unique(pairs[:, 0] * base + pairs[:, 1], return_inverse=True)
    return np.column_stack(np.divmod(codes, base)), where


def _apply(matrix: sparse.csr_matrix, values: Array) -> Array:
    """Multiply along the last axis but one."""
    moved = np.moveaxis(values, -2, 0)
    product = matrix @ moved.reshape(len(moved), -1)
    return np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, -2)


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
        first, count = np.searchsorted(leaves, state), np.bincount(leaves)[state]
        entry = np.repeat(np.arange(len(state)), count)
        exit = (first - np.cumsum(count) + count)[entry] + np.arange(len(entry))
        links = np.column_stack([row[entry], kind[entry], law[exit], read[exit]])
        super().__init__(events, links, weight[entry] * share[exit], size)

        self._laws_by_index, self._states = table.laws, len(states)
        self._waiting = sparse.csr_matrix(
            (
                weight[entry] * share[exit],
                (state[entry] * len(self.rows) + self.slot_of, law[exit]),
            ),
            (len(states) * len(self.rows), len(self._laws_by_index)),
        )

    def feed(self, times: Array) -> Array:
        """(states, slots, times): the chance that no further event comes within each time."""
        tails = np.array([law._sf(times) for law in self._laws_by_index])
        return (self._waiting @ tails).reshape(self._states, len(self.rows), len(times))
