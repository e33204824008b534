"""Finding room for one more claim (§3.2)."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from enum import StrEnum
from typing import Self

import numpy as np

from nines.arrays import Floats
from nines.errors import InputError, SolverError, unknown
from nines.schemes.bate.claims import Claim, Reservation, peak_load
from nines.schemes.bate.exact import reserve_exactly
from nines.schemes.bate.packing import may_fit, pack
from nines.tolerances import FEASIBILITY, FITS, NOISE, SAME_SHARE

__all__ = ["Admission", "largest_level", "place"]

_MAX_MOVABLE = 300
_MAX_NODES = 2000  # Not a time, so that the answer is the same on any machine.


class Admission(StrEnum):
    """What to try when a claim does not fit into the capacity that is left."""

    FIXED = "fixed"
    """Nothing."""
    GREEDY = "greedy"
    """The paper's Algorithm 1, which lays out all claims anew, one by one."""
    BATE = "bate"
    """Move the few reservations that are in the way; failing that, Algorithm 1."""
    OPTIMAL = "optimal"
    """Move the few that are in the way; failing that, the exact program of Appendix A."""

    @classmethod
    def named(cls, name: str) -> Self:
        if name not in tuple(cls):
            raise InputError(unknown("admission rule", str(name), [rule.value for rule in cls]))
        return cls(name)


def place(
    capacity: Floats,
    claim: Claim,
    held: Sequence[Reservation],
    admission: Admission = Admission.BATE,
) -> list[Reservation] | None:
    """The held reservations, moved as needed, and then the claim's. None if there is no room."""
    if not all(map(len, claim.shapes)):
        return None
    if fitted := _fit(capacity - peak_load(held, len(capacity), claim), claim):
        return [*held, fitted]
    if admission is Admission.FIXED:
        return None
    claims = [*(reservation.claim for reservation in held), claim]
    if admission is not Admission.GREEDY and (found := _make_room(capacity, claim, held, 1.0)):
        return found
    if admission is Admission.OPTIMAL:
        if not may_fit(capacity, claims):
            return None
        with suppress(SolverError):
            return reserve_exactly(capacity, claims, nodes=_MAX_NODES)
    return _lay_out(capacity, claims)


def largest_level(
    capacity: Floats, claim: Claim, held: Sequence[Reservation], admission: Admission
) -> float:
    """About the largest share of its rates at which the claim could be placed."""
    if admission is Admission.FIXED:
        room = capacity - peak_load(held, len(capacity), claim)
        capacity, held = np.where(room > FITS * capacity, room, 0), []
    # No pair gets more than the narrowest arcs of its tunnels have together.
    narrowest = np.where(claim.paths.crossing, capacity, np.inf).min(axis=2)
    reach = float((np.nan_to_num(narrowest, posinf=0).sum(axis=1) / claim.rates).min(initial=1))
    if reach <= 0:
        return 0.0
    found = _make_room(capacity, replace(claim, rates=claim.rates * reach), held, SAME_SHARE)
    return float(found[-1].claim.rates[0] / claim.rates[0]) if found else 0.0


def _fit(room: Floats, claim: Claim) -> Reservation | None:
    """The shape that takes least of the room on its arcs. Only a split needs the solver."""
    if len(claim.rates) == 1:
        loads = claim.shapes[0] @ (claim.rates[0] * claim.paths.crossing[0])
        taken = loads / np.maximum(room, claim.rates[0] * FEASIBILITY)
        if (fits := taken.max(axis=1) <= 1 + NOISE).any():
            best = np.where(fits, taken.sum(axis=1), np.inf).argmin()
            return Reservation(claim, claim.shapes[0][best][None])
    packing = pack(room.clip(min=0), [claim])
    return packing.new[0] if packing else None


def _make_room(
    capacity: Floats, claim: Claim, held: Sequence[Reservation], least: float
) -> list[Reservation] | None:
    """In a large book, only those may move that hold most on the claim's arcs during its life."""
    arcs = claim.paths.crossing.any(axis=(0, 1))
    in_the_way = [
        (r.claim.start < claim.end and claim.start < r.claim.end, r.load[arcs].sum()) for r in held
    ]
    order = sorted(range(len(held)), key=in_the_way.__getitem__, reverse=True)
    movable, fixed = sorted(order[:_MAX_MOVABLE]), order[_MAX_MOVABLE:]
    packing = pack(
        capacity, [claim], [held[i] for i in movable], [held[i] for i in fixed], least=least
    )
    if packing is None:
        return None
    moved = dict(zip(movable, packing.moved, strict=True))
    return [*(moved.get(index, before) for index, before in enumerate(held)), *packing.new]


def _lay_out(capacity: Floats, claims: Sequence[Claim]) -> list[Reservation] | None:
    """Algorithm 1: from an empty network, fit the small and undemanding claims first.

    The paper fills tunnels in turn and admits on an estimate of the availability, before there is
    a reservation. Here each claim gets its cheapest one that is known to meet the target.
    """
    if len(claims) > _MAX_MOVABLE:
        return None
    placed: dict[int, Reservation] = {}
    for index in sorted(range(len(claims)), key=lambda i: claims[i].rates.sum() * claims[i].target):
        claim = claims[index]
        room = capacity - peak_load(list(placed.values()), len(capacity), claim)
        if not (reservation := _fit(room, claim)):
            return None
        placed[index] = reservation
    return [placed[index] for index in range(len(claims))]
