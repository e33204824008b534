"""Claims on bandwidth, and the reservations that keep them (§3.1). Rates are Mbit/s.

A reservation holds a share of each pair's rate on each of its tunnels; together they may hold more
than the rate. It *carries* a pattern if, for every pair, the shares on live tunnels sum to 1. Its
availability is the probability of the patterns it carries.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nines.arrays import Floats, Indices, Mask
from nines.scenarios import ROUNDING
from nines.schemes.bate.tunnel_availability import SLOTS, Paths
from nines.tolerances import FEASIBILITY

__all__ = [
    "MEMBERS",
    "SHAPES",
    "Claim",
    "Reservation",
    "alive",
    "busiest_instants",
    "carrying_sets",
    "loads_at",
    "peak_load",
]

MEMBERS: Floats = (np.arange(1 << SLOTS)[:, None] >> np.arange(SLOTS) & 1).astype(float)
"""Which tunnels each set has, shaped ``(sets, SLOTS)``."""


def carrying_sets(shares: Floats) -> Mask:
    """For each row of shares, which sets of tunnels hold the whole rate."""
    return np.asarray(shares @ MEMBERS.T >= 1 - FEASIBILITY)


def _corners() -> Floats:
    """The vertices of all polyhedra of the form "each of these sets holds the whole rate".

    A 0/1 matrix of order 4 has a determinant of 3 at most, so they lie on halves and thirds.
    """
    grid = np.array(list(itertools.product((0, 1 / 3, 1 / 2, 2 / 3, 1), repeat=SLOTS)))[1:]
    full = np.isclose(grid @ MEMBERS.T, 1)[:, :, None] * MEMBERS
    empty = (grid == 0)[:, :, None] * np.eye(SLOTS)
    return np.asarray(grid[np.linalg.matrix_rank(np.hstack([full, empty])) == SLOTS])


SHAPES = _corners()
"""The basic ways to reserve for a pair: all on one tunnel, all on each of two, half on each of
three, and so on. Any reservation holds at least a mixture of shapes that carry all it does."""

_SHAPE_CARRIES = carrying_sets(SHAPES)


@dataclass(frozen=True, eq=False)
class Claim:
    """A rate for each pair, all at once, ``target`` of the time from ``start`` until ``end``."""

    paths: Paths
    rates: Floats
    target: float
    start: float = -math.inf
    end: float = math.inf

    @cached_property
    def ceiling(self) -> float:
        """The availability that unlimited capacity would allow."""
        return float(self.paths.probability[self.paths.live.all(axis=1)].sum())

    @cached_property
    def shapes(self) -> tuple[Floats, ...]:
        """For each pair, the shapes that would meet the target if the others never fell short."""
        paths, shapes = self.paths, []
        connected = paths.probability * paths.live.all(axis=1)
        for live, tunnels in zip(paths.live.T, paths.tunnels, strict=True):
            availability = _SHAPE_CARRIES @ np.bincount(live, connected, len(MEMBERS)).astype(float)
            possible = ~SHAPES[:, len(tunnels) :].any(axis=1)
            shapes.append(SHAPES[possible & self.is_met_by(availability)])
        return tuple(shapes)

    def is_met_by(self, availability: Floats | float) -> Mask:
        return np.asarray(availability >= self.target - ROUNDING)

    def unreserved(self) -> "Reservation":
        return Reservation(self, np.zeros((len(self.rates), SLOTS)))


@dataclass(frozen=True, eq=False)
class Reservation:
    claim: Claim
    shares: Floats
    """Shaped ``(pairs, SLOTS)``."""

    @cached_property
    def load(self) -> Floats:
        """What it holds on each arc."""
        held = self.shares * self.claim.rates[:, None]
        return np.asarray(np.einsum("ps,psa->a", held, self.claim.paths.crossing))

    def carries(self, live: Indices) -> Mask:
        """Whether every pair has its rate, for each row of live sets."""
        return np.asarray(carrying_sets(self.shares)[np.arange(len(self.shares)), live].all(-1))

    @cached_property
    def availability(self) -> float:
        paths = self.claim.paths
        return min(float(paths.probability[self.carries(paths.live)].sum()), 1.0)

    @cached_property
    def kept(self) -> bool:
        return self.availability > 0 and bool(self.claim.is_met_by(self.availability))


def busiest_instants(claims: Sequence[Claim]) -> Floats:
    """The last start before each end. Whatever fits at these times fits at all times."""
    starts = np.unique([claim.start for claim in claims])
    return np.asarray(starts[np.unique(np.searchsorted(starts, [c.end for c in claims]) - 1)])


def alive(claims: Sequence[Claim], instants: Floats) -> Mask:
    """Shaped ``(instants, claims)``."""
    starts, ends = np.array([c.start for c in claims]), np.array([c.end for c in claims])
    return np.asarray((starts <= instants[:, None]) & (instants[:, None] < ends))


def loads_at(reservations: Sequence[Reservation], instants: Floats, arcs: int) -> Floats:
    """Shaped ``(instants, arcs)``."""
    loads = np.array([held.load for held in reservations]).reshape(len(reservations), arcs)
    return np.asarray(alive([held.claim for held in reservations], instants) @ loads)


def peak_load(
    reservations: Sequence[Reservation], arcs: int, during: Claim | None = None
) -> Floats:
    """The most that is ever held on each arc, or the most within one claim's life."""
    if during is not None:
        start, end = during.start, during.end
        reservations = [r for r in reservations if r.claim.start < end and start < r.claim.end]
    if not reservations:
        return np.zeros(arcs)
    instants = busiest_instants([held.claim for held in reservations])
    return np.asarray(loads_at(reservations, instants, arcs).max(axis=0))
