"""Names for the parts of a network that come from elsewhere without one of their own."""

from collections import Counter
from collections.abc import Sequence

__all__ = ["distinct"]


def distinct(names: Sequence[str], separator: str) -> list[str]:
    """Number each name from its second use on, avoiding every other name."""
    taken, uses, numbered = set(names), Counter[str](), []
    for name in names:
        uses[name] += 1
        if uses[name] > 1:
            while f"{name}{separator}{uses[name]}" in taken:
                uses[name] += 1
            taken.add(name := f"{name}{separator}{uses[name]}")
        numbered.append(name)
    return numbered
