"""The model families. `semiq.load` finds each class listed here by its name in a file."""

from semiq.models._base import Model

__all__ = [
    "Model",
]
