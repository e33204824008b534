"""How much input Nines takes. Each limit is far above real use, and refused as soon as seen."""

from nines_input.limits import DEPTH

__all__ = ["COUNTS", "DEPTH", "FAULTS", "excess"]

FAULTS = 200
"""A reader stops looking after this many."""

COUNTS = {
    "sites": 5_000,
    "links": 50_000,
    "classes": 64,
    "flows": 1_000_000,
    "risk_groups": 50_000,
    "scenarios": 200_000,
    "matrices": 1_000,
}


def excess(kind: str, count: int) -> str | None:
    """What to say if there are too many of a kind."""
    return (
        f"{count:,} {kind} are over the limit of {COUNTS[kind]:,}" if count > COUNTS[kind] else None
    )
