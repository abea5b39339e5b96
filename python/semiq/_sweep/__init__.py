"""Solve a grid of parameters into a table."""

from semiq._sweep._run import sweep

__all__ = ["sweep"]
