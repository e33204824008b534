"""Labels that follow from what they stand for, so that restarts and re-plans keep them."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from nines import InputError

__all__ = ["Meaning", "Numbering", "OutOfLabelsError", "assign_labels"]

Meaning = tuple[str, ...]
"""What a number stands for, such as ``("tunnel", source, *links)`` or ``("demand", *flow)``."""

_FIRST = 16  # MPLS reserves the labels below.
_SPACE = (1 << 20) - (1 << 16) - _FIRST
_VNI_BITS = 12
_VNI_SPLIT = 3 << 10


class OutOfLabelsError(InputError):
    """There are more things to number than numbers."""


@dataclass(frozen=True)
class Numbering:
    """The numbers in use by the plan, or by the requests. Each has a part of every space to itself,
    so that either can change without the other."""

    vxlan: bool = False
    for_requests: bool = False
    numbers: Mapping[Meaning, int] = field(default_factory=dict)

    def covering(self, tunnels: Iterable[Meaning], demands: Iterable[Meaning]) -> Self:
        """Numbers for just these. Whatever has one keeps it. Only VxLAN numbers the demands."""
        space = self._space()
        earlier = {meaning: n for meaning, n in self.numbers.items() if meaning[0] != "demand"}
        numbers = assign_labels(tunnels, space, earlier)
        if self.vxlan:
            earlier = {meaning: n for meaning, n in self.numbers.items() if meaning[0] == "demand"}
            numbers |= assign_labels(demands, space, earlier)
        return replace(self, numbers=numbers)

    def stamp(self, demand: Meaning, tunnel: Meaning) -> int:
        """What a source pushes: the tunnel's label, or a VNI with the demand above it."""
        return self.numbers.get(demand, 0) << _VNI_BITS | self.numbers[tunnel]

    def data(self) -> dict[str, Any]:
        return {
            "vxlan": self.vxlan,
            "numbers": [[n, *meaning] for meaning, n in self.numbers.items()],
        }

    def restored(self, data: Mapping[str, Any]) -> Self:
        """With the stored numbers, unless they were for the other encapsulation."""
        stored = data["numbers"] if data["vxlan"] == self.vxlan else ()
        return replace(self, numbers={tuple(meaning): int(n) for n, *meaning in stored})

    def _space(self) -> range:
        split, end = (_VNI_SPLIT, 1 << _VNI_BITS) if self.vxlan else (_FIRST + _SPACE, 1 << 20)
        return range(split, end) if self.for_requests else range(_FIRST, split)


def assign_labels(
    meanings: Iterable[Meaning], space: range | None = None, earlier: Mapping[Meaning, int] = {}
) -> dict[Meaning, int]:
    """Hash each new meaning into the space. Of those that collide, the later in order move on.

    A number that has just been given up is not handed out while there are others, since packets
    may still carry it.
    """
    space, ordered = space or range(_FIRST, _FIRST + _SPACE), sorted(set(meanings))
    if len(ordered) > len(space):
        kind = "demands" if ordered[0][0] == "demand" else "tunnels"
        raise OutOfLabelsError(f"{len(ordered):,} {kind} need an id, and there are {len(space):,}")
    kept = {meaning: earlier[meaning] for meaning in ordered if meaning in earlier}
    is_crowded = len(earlier) + len(ordered) - len(kept) > len(space)
    labels, taken = dict(kept), set((kept if is_crowded else earlier).values())
    for meaning in (meaning for meaning in ordered if meaning not in kept):
        digest = hashlib.blake2s(json.dumps(meaning).encode(), digest_size=8).digest()
        position = int.from_bytes(digest)
        while space[position % len(space)] in taken:
            position += 1
        labels[meaning] = space[position % len(space)]
        taken.add(labels[meaning])
    return {meaning: labels[meaning] for meaning in ordered}
