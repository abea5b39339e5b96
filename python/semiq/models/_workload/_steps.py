"""The step of each model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from semiq._basics.types import Array
from semiq.laws import Law
from semiq.laws._two_sided import TwoSided, sides_of
from semiq.models._workload._arrivals import Falls
from semiq.models._workload._dependence import FGM, Dependence, Parts
from semiq.models._workload._moves import STILL, LawMove, Move, SmallerMove, as_move
from semiq.models._workload._step import Leg, Rise, Step

_ALL = slice(None)


def _smaller(legs: list[Leg]) -> list[Leg]:
    smaller: dict[Move, Move] = {}
    for _, _, move in legs:
        assert isinstance(move, LawMove)
        smaller.setdefault(move, SmallerMove(move))
    return [leg._replace(move=smaller[leg.move]) for leg in legs]


def queue_step(
    transitions: Array,
    retention: float,
    service: Sequence[Law],
    falls: Falls,
    dependence: Dependence | None,
    discount: complex,
    tol: float,
) -> Step:
    """Service less the time that it adds, then the rest of the interarrival time.

    Each outcome is weighted by exp(-discount · interarrival time).
    """
    known: dict[object, Parts] = {}
    first, weights = [], []
    for i, law in enumerate(service):
        key = id(law) if dependence is None else (law, dependence._key(i))
        if key not in known:
            known[key] = (
                [(1.0, 1, LawMove(law))]
                if dependence is None
                else dependence._net(law, i, discount, tol)
            )
        for weight, sign, move in known[key]:
            first.append(Leg(i, sign, move))
            weights.append(weight)
    second, descent = falls.legs, falls.descent
    links = np.array(weights)[:, None] * falls.weights[[leg.state for leg in first]]

    if isinstance(dependence, FGM) and dependence.theta:
        # The joint density is f g + θ (f₂ - f) (g₂ - g), with f₂ that of the smaller of two draws.
        theta = dependence.theta
        first, second = first + _smaller(first), second + _smaller(second)
        links = np.kron([[1 + theta, -theta], [-theta, theta]], links)

    rises = partial(_service_rises, transitions, service, dependence)
    if not discount:
        return Step(transitions, retention, first, links, second, rises, descent=descent)
    slowed = {move: move.discounted(discount) for _, _, move in second}
    second = [leg._replace(move=slowed[leg.move]) for leg in second]
    if descent is not None:
        descent = descent._replace(rates=descent.rates - discount * np.eye(len(descent.rates)))
    return replace(
        Step(transitions, retention, first, links, second, rises, descent=descent),
        transitions=_masses(first, len(transitions)) @ links @ _masses(second, len(transitions)).T,
    )


def _service_rises(
    transitions: Array, service: Sequence[Law], dependence: Dependence | None
) -> list[Rise]:
    return [
        Rise(part, i, _ALL, weight * transitions[i])
        for i, law in enumerate(service)
        for weight, part in (dependence._large(law, i) if dependence else [(1.0, law)])
    ]


def _masses(legs: list[Leg], size: int) -> Array:
    """The mass of each leg, in the row of its state."""
    masses = np.array([leg.move.transform(np.zeros(1, complex))[0] for leg in legs])
    return np.eye(size)[:, [leg.state for leg in legs]] * np.real_if_close(masses, 4)


def increment_step(
    transitions: Array, retention: float, table: Sequence[Sequence[Law | TwoSided]]
) -> Step:
    """A first leg for each state left and each side of each of its laws (section 4)."""
    size = len(transitions)
    moves: dict[Law, Move] = {}
    rows: dict[tuple[int, int, Law], Array] = {}
    equal: dict[Law | TwoSided, Law | TwoSided] = {}
    for i, j in np.argwhere(transitions).tolist():
        for weight, sign, law in sides_of(equal.setdefault(table[i][j], table[i][j])):
            moves.setdefault(law, as_move(law))
            rows.setdefault((i, sign, law), np.zeros(size))[j] += weight * transitions[i, j]

    rises = [Rise(law, i, _ALL, row) for (i, sign, law), row in rows.items() if sign > 0]
    first = [Leg(i, sign, moves[law]) for i, sign, law in rows]
    second = [Leg(j, 1, STILL) for j in range(size)]
    return Step(transitions, retention, first, np.array(list(rows.values())), second, rises.copy)


def shot_noise_step(
    transitions: Array,
    retention: float,
    service: Sequence[Law],
    up_probability: float,
    up: Sequence[Law],
    down: Sequence[Law],
) -> Step:
    """What is left of the service, then the noise (section 5)."""
    moves = {law: LawMove(law) for law in (*up, *down)}
    left = {law: LawMove(law.scaled(retention)) if retention else STILL for law in service}
    first = [Leg(i, 1, left[law]) for i, law in enumerate(service)]
    sides = [side for side in ((up_probability, 1, up), (1 - up_probability, -1, down)) if side[0]]
    second = [Leg(j, sign, moves[law]) for _, sign, laws in sides for j, law in enumerate(laws)]
    links = np.hstack([weight * transitions for weight, _, _ in sides])

    rises = [Rise(left[law].law, i, _ALL, transitions[i]) for i, law in enumerate(service)]
    if up_probability:
        rises += [
            Rise(law, _ALL, j, up_probability * transitions[:, j]) for j, law in enumerate(up)
        ]
    return Step(transitions, retention, first, links, second, rises.copy)
