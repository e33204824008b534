"""The memory and descriptors of a testbed's processes, fault after fault."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

__all__ = ["ProcessUsage", "Resources", "usage_of"]

# What a process may gain in one lifetime as its caches and thread pools fill.
_MEMORY_GROWTH, _SPARE_MEBIBYTES, _SPARE_DESCRIPTORS = 1.1, 8, 8


class ProcessUsage(NamedTuple):
    pid: int
    mebibytes: float
    """Resident."""
    descriptors: int


def usage_of(pid: int) -> ProcessUsage:
    folder = Path(f"/proc/{pid}")
    pages = int((folder / "statm").read_text().split()[1])
    descriptors = sum(1 for _ in (folder / "fd").iterdir())
    return ProcessUsage(pid, pages * os.sysconf("SC_PAGE_SIZE") / 2**20, descriptors)


class Resources:
    def __init__(self) -> None:
        self.history: defaultdict[str, list[ProcessUsage]] = defaultdict(list)
        """By the daemon's name, through all its restarts."""

    def note(self, usages: Mapping[str, ProcessUsage]) -> None:
        for name, usage in usages.items():
            self.history[name].append(usage)

    def longest_lifetime(self, name: str) -> list[ProcessUsage]:
        return max(self._lifetimes(name), key=len)

    def leaks(self) -> Iterator[str]:
        """Growth between restarts of a process, and from the drill's first half to its end."""
        for name, history in self.history.items():
            early = history[: (len(history) + 1) // 2]
            spans = [(lifetime[:1], lifetime[-1]) for lifetime in self._lifetimes(name)] + [
                (early, history[-1])
            ]
            yield from dict.fromkeys(f"{name}: {each}" for span in spans for each in _growth(*span))

    def _lifetimes(self, name: str) -> list[list[ProcessUsage]]:
        return [
            list(lifetime) for _, lifetime in groupby(self.history[name], lambda usage: usage.pid)
        ]


def _growth(before: list[ProcessUsage], after: ProcessUsage) -> Iterator[str]:
    memory = max(usage.mebibytes for usage in before)
    if after.mebibytes > _MEMORY_GROWTH * memory + _SPARE_MEBIBYTES:
        yield f"memory grew from {memory:.0f} to {after.mebibytes:.0f} MiB"
    descriptors = max(usage.descriptors for usage in before)
    if after.descriptors > descriptors + _SPARE_DESCRIPTORS:
        yield f"descriptors grew from {descriptors} to {after.descriptors}"
