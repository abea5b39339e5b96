"""The infinite-server queue.

Given the environment's path the count is Poisson with a random mean Λ. With exponential service in
the long run, Λ follows an affine recursion (`_affine`, `_exponential`). Otherwise a route computes
E exp(-θΛ) (`_route` and the modules that it lists), and `_transform` turns that into the law.
"""

from semiq.models._occupancy._joint import JointOccupancy
from semiq.models._occupancy._queue import InfiniteServerQueue

__all__ = ["InfiniteServerQueue", "JointOccupancy"]
