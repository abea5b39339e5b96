"""Limits of size, listed in docs/accuracy.md. A refusal comes before the allocation."""

from semiq._basics.errors import ModelError

STATES = 2_000
PHASES = 2_000
LOAD = 10_000_000
MOMENT_ORDER = 10_000
LATTICE_POINTS = 20_000_000
SIMULATED = 10**11
SWEEP_POINTS = 10_000_000
FILE_BYTES = 256 * 2**20
TABLE_ROWS = 50_000_000
LINE_LENGTH = 16_000_000
PIPE_BYTES = 4 * 2**30
WORKBOOK_BYTES = 2**30
NESTING = 32


def within_limit(what: str, size: float, limit: float, remedy: str) -> None:
    """Raise a ModelError if `size` exceeds `limit`."""
    if not size <= limit:
        shown = f"{size:,.0f}" if size < 1e15 else f"{size:.3g}"
        raise ModelError(f"{what} is {shown}, above the limit of {limit:,.0f}; {remedy}")
