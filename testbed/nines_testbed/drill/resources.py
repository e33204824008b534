"""The memory and descriptors of a testbed's processes, fault after fault."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

__all__ = ["Resources", "Usage", "usage_of"]

# What a process may gain in one life as its caches and thread pools fill.
_MEMORY_GROWTH, _SPARE_MEBIBYTES, _SPARE_DESCRIPTORS = 1.1, 8, 8


class Usage(NamedTuple):
    pid: int
    mebibytes: float
    """Resident."""
    descriptors: int


def usage_of(pid: int) -> Usage:
    folder = Path(f"/proc/{pid}")
    pages = int((folder / "statm").read_text().split()[1])
    descriptors = sum(1 for _ in (folder / "fd").iterdir())
    return Usage(pid, pages * os.sysconf("SC_PAGE_SIZE") / 2**20, descriptors)


class Resources:
    def __init__(self) -> None:
        self.history: defaultdict[str, list[Usage]] = defaultdict(list)
        """By the daemon's name, through all its restarts."""

    def note(self, usages: Mapping[str, Usage]) -> None:
        for name, usage in usages.items():
            self.history[name].append(usage)

    def longest_life(self, name: str) -> list[Usage]:
        return max(self._lives(name), key=len)

    def leaks(self) -> Iterator[str]:
        """Growth within one life of a process, and from the first half of the drill to the end."""
        for name, history in self.history.items():
            early = history[: (len(history) + 1) // 2]
            spans = [(life[:1], life[-1]) for life in self._lives(name)] + [(early, history[-1])]
            yield from dict.fromkeys(f"{name}: {each}" for span in spans for each in _growth(*span))

    def _lives(self, name: str) -> list[list[Usage]]:
        return [list(life) for _, life in groupby(self.history[name], lambda usage: usage.pid)]


def _growth(before: list[Usage], after: Usage) -> Iterator[str]:
    memory = max(usage.mebibytes for usage in before)
    if after.mebibytes > _MEMORY_GROWTH * memory + _SPARE_MEBIBYTES:
        yield f"memory grew from {memory:.0f} to {after.mebibytes:.0f} MiB"
    descriptors = max(usage.descriptors for usage in before)
    if after.descriptors > descriptors + _SPARE_DESCRIPTORS:
        yield f"descriptors grew from {descriptors} to {after.descriptors}"
