"""Reflected autoregressive workloads with Markov-dependent input (Dimitriou 2024).

`_queues` reduces each model to one `_step`, and poses a `_problem` about it. `_solution` takes each
quantity from the first of the `methods` that meets the tolerance, and `_simulation` checks them.
"""

from semiq.models._workload._dependence import FGM, Interruptions, Proportional
from semiq.models._workload._queues import AutoregressiveQueue, ShotNoiseQueue, WaitDependentQueue

__all__ = [
    "FGM",
    "AutoregressiveQueue",
    "Interruptions",
    "Proportional",
    "ShotNoiseQueue",
    "WaitDependentQueue",
]
