"""The model families. `semiq.load` finds each class listed here by its name in a file."""

from semiq.models._base import Model
from semiq.models._claims import ClaimsProcess
from semiq.models._occupancy import InfiniteServerQueue, JointOccupancy
from semiq.models._resequencing import ResequencingQueue
from semiq.models._workload import (
    FGM,
    AutoregressiveQueue,
    Interruptions,
    Proportional,
    ShotNoiseQueue,
    WaitDependentQueue,
)

__all__ = [
    "FGM",
    "AutoregressiveQueue",
    "ClaimsProcess",
    "InfiniteServerQueue",
    "Interruptions",
    "JointOccupancy",
    "Model",
    "Proportional",
    "ResequencingQueue",
    "ShotNoiseQueue",
    "WaitDependentQueue",
]
