"""Where each arc's traffic goes when it fails, and how that changes as other arcs fail (§6)."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from nines.arrays import Floats, Mask
from nines.routing.arcs import Arcs
from nines.routing.graph import Path
from nines.tolerances import NOISE

__all__ = ["Bypasses", "Split"]

Split = Mapping[Path, float]
"""Paths between two sites, with shares that sum to 1. Without any, the traffic is lost."""


class Bypasses:
    """Immutable. ``flows[arc]`` is a unit flow from the arc's tail to its head."""

    def __init__(self, arcs: Arcs, flows: Floats, diverted: Floats, dead: Mask) -> None:
        self._arcs, self.flows, self._diverted = arcs, flows, diverted
        self.dead = dead
        """Arcs with no capacity left."""

    @classmethod
    def of(cls, arcs: Arcs, detours: Mapping[int, Split]) -> Self:
        flows = np.zeros((arcs.count, arcs.count))
        for arc, split in detours.items():
            for path, share in split.items():
                flows[arc, path] += share
        return cls(arcs, flows, np.zeros(arcs.count), np.zeros(arcs.count, dtype=bool))

    def after(self, arc: int, share: float = 1.0) -> Self:
        """The bypasses once this share of what is sent to an arc takes its detours instead.

        Every bypass that crossed the arc now takes the arc's bypass there. That is one step of
        Gauss-Jordan elimination, so the order of several failures makes no difference.
        """
        flows, diverted, dead = self.flows.copy(), self._diverted.copy(), self.dead.copy()
        dead[arc] = share == 1
        returning = share * flows[arc, arc]
        if flows[arc].any() and returning < 1 - NOISE:
            bypass = flows[arc].copy()
            bypass[arc] -= returning
            bypass /= 1 - returning
            users = np.flatnonzero(flows[:, arc])
            moved = share * flows[users, arc]
            flows[users, arc] -= moved
            flows[users] += moved[:, None] * bypass
            flows[arc], diverted[arc] = bypass, share
        return type(self)(self._arcs, flows, diverted, dead)

    def diverted(self, arc: int) -> float:
        """The share of the traffic routed over an arc that leaves it for the detours."""
        if self.dead[arc]:
            return 1.0
        return float(self._diverted[arc] * max(1 - self.flows[arc, arc], 0))

    def detours(self, arc: int) -> Split:
        """An arc's bypass as loop-free paths over live arcs. Dropping loops only lowers loads."""
        used = np.flatnonzero((self.flows[arc] > NOISE) & ~self.dead).tolist()
        left = {hop: float(self.flows[arc, hop]) for hop in used if hop != arc}
        amounts: dict[Path, float] = {}
        while path := self._find(left, self._arcs.tails[arc], self._arcs.heads[arc], set()):
            amounts[path] = amount = min(left[hop] for hop in path)
            for hop in path:
                left[hop] -= amount
        total = sum(amounts.values())
        return {path: amount / total for path, amount in amounts.items()}

    def _find(self, left: dict[int, float], site: int, target: int, seen: set[int]) -> Path:
        seen.add(site)
        tails, heads = self._arcs.tails, self._arcs.heads
        for hop in [hop for hop in left if tails[hop] == site and left[hop] > NOISE]:
            if heads[hop] == target:
                return (hop,)
            if heads[hop] not in seen and (rest := self._find(left, heads[hop], target, seen)):
                return (hop, *rest)
        return ()
