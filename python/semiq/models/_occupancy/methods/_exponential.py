"""What the two methods for exponential service in the long run share."""

from __future__ import annotations

import math

from semiq.models._occupancy._problem import OccupancyProblem
from semiq.results._tables import TabulatedCount

DEPTH = 80  # counts left out have a probability below exp(-80) = 2e-35
LEFT_OUT = 1e-30  # where Λ has no bound; the last entries of a table feel its end as much
MOST_NODES = 2600  # of a Gauss rule, whose cost is cubic in them


class LongRunTable(TabulatedCount):
    """Probabilities with four digits in the far tails. `_solution` adds the moments."""

    def __init__(self, problem: OccupancyProblem):
        self._problem, self.tol = problem, problem.tol
        self.states, self.chances = problem.states, problem.long_run_chances


def obstacle(problem: OccupancyProblem) -> str | None:
    if problem.is_long_run and problem.service_rate is not None:
        return None
    return "it needs exponential service and the long run"


def enough_nodes(problem: OccupancyProblem) -> int:
    """In the variable √Λ the Poisson law has a constant width, which sets the degree needed."""
    low, high = problem.bounds
    return int(min(3.7 * (math.sqrt(high) - math.sqrt(low)) + 16, MOST_NODES))
