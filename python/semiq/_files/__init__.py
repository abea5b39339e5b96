"""Model files, and the one reader of text and tables."""

from semiq._files._build import from_dict
from semiq._files._read import load

__all__ = ["from_dict", "load"]
