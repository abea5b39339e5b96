"""Reflected autoregressive workloads with Markov-dependent input (Dimitriou 2024)."""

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
