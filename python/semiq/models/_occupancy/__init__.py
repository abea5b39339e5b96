"""The infinite-server queue.

Given the environment's path the count is Poisson with a random mean Λ. `_queue` poses a `_problem`,
`_solution` has one of the `methods` solve it, and `_simulation` checks them all.
"""

from semiq.models._occupancy._joint import JointOccupancy
from semiq.models._occupancy._queue import InfiniteServerQueue

__all__ = ["InfiniteServerQueue", "JointOccupancy"]
