"""Section 5: round the laws to a lattice in either direction, to bound the sojourn."""

from __future__ import annotations

import math

from semiq._basics import limits
from semiq._basics.errors import ModelError
from semiq.environment import Environment
from semiq.laws._table import LawTable
from semiq.models._engine.lattice import SLACK, Lattice
from semiq.models._resequencing._problem import Traffic
from semiq.models._resequencing.methods.lattice import MOST_NUMBERS, numbers_per_point
from semiq.models._resequencing.methods.rounding import from_tails


def _rounded(table: LawTable, lattice: Lattice, up: bool) -> LawTable:
    t = lattice.inner_nodes if up else (lattice.nodes + lattice.step) * (1 - 4 * SLACK)
    laws = tuple(from_tails(law._sf(t), lattice.step) for law in table.laws)
    return LawTable(laws, table.index, table.layout)


def bounding_traffic(traffic: Traffic, step: float | None, depth: float) -> tuple[Traffic, Traffic]:
    """Traffic whose sojourns are no longer, and no shorter but for a probability of `depth`."""
    end, environment = traffic.horizon(depth) or 1 / traffic.rate, traffic.whole.environment
    most = min(limits.LATTICE_POINTS, MOST_NUMBERS // numbers_per_point(traffic) // 4)
    if step is None:
        step = max(min(end / 2**15, 0.01 / traffic.rate), end / min(2**20, most - 2))
    remedy = "take a longer step, or a larger tol, which cuts off a long tail sooner"
    limits.within_limit("the number of lattice points", end / step + 1, most, remedy)
    lattice = Lattice(step, math.ceil(end / step) + 1)
    if not max(law.sf(step * (1 - 4 * SLACK)) for law in traffic.gaps) > 0:
        raise ModelError(
            f"a step of {step:g} rounds every interarrival time down to 0; take one below "
            f"{1 / traffic.rate:g}, their mean"
        )

    def rounded(longer: bool) -> Traffic:
        gaps = _rounded(traffic.whole.table, lattice, not longer).given()
        coarse = Environment(environment.transitions, gaps, environment.states)
        return Traffic(coarse, _rounded(traffic.service_laws, lattice, longer))

    return rounded(False), rounded(True)
