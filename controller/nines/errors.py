"""The errors that Nines raises on purpose."""

import difflib
from collections.abc import Iterable

__all__ = ["InputError", "SolverError", "located", "unknown"]


class InputError(ValueError):
    """Something a user supplied is wrong. Each message names one place and its cause."""

    def __init__(self, *messages: str) -> None:
        super().__init__(*messages)
        self.messages = messages

    def __str__(self) -> str:
        return "\n".join(self.messages)


class SolverError(RuntimeError):
    """The solver gave no usable answer."""


def located(file: object, line: int | None, message: str) -> str:
    """Prefix a message with its place, the way compilers do."""
    return f"{file}: {message}" if line is None else f"{file}:{line}: {message}"


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that there is no such name, and suggest the nearest one."""
    ordered = sorted(known) if isinstance(known, set | frozenset) else known
    by_folded = {candidate.casefold(): candidate for candidate in ordered}
    name = name[:500]
    message = f"unknown {kind} {name!r}"
    if near := difflib.get_close_matches(name.casefold(), by_folded, n=1):
        return f"{message}; did you mean {by_folded[near[0]]!r}?"
    if 0 < len(by_folded) <= 16:
        return f"{message}; expected one of {', '.join(by_folded.values())}"
    return message
