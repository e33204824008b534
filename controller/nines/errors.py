"""The errors that Nines raises on purpose."""

import difflib
from collections.abc import Iterable

from nines_input.errors import InputError, located

__all__ = ["InputError", "SolverError", "located", "unknown"]


class SolverError(RuntimeError):
    """The solver gave no usable answer."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that there is no such name, and suggest the nearest one."""
    ordered = sorted(map(str, known)) if isinstance(known, set | frozenset) else map(str, known)
    by_folded = {candidate.casefold(): candidate for candidate in ordered}
    text = str(name)[:500]
    message = f"unknown {kind} {repr(text) if isinstance(name, str) else text}"
    if near := difflib.get_close_matches(text.casefold(), by_folded, n=1):
        return f"{message}; did you mean {by_folded[near[0]]!r}?"
    if 0 < len(by_folded) <= 16:
        return f"{message}; expected one of {', '.join(by_folded.values())}"
    return message
