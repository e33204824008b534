"""Which of the requests that a failure hits to carry in the room that is left (§3.4).

An allocator takes the bookings and the room on each arc, which is none on a failed link. It gives
the shares on each tunnel of those that it carries in full, by name.
"""

from collections.abc import Sequence

import numpy as np

from nines.admission.book import Booking
from nines.arrays import Floats
from nines.errors import SolverError
from nines.schemes.bate.claims import Claim
from nines.schemes.bate.exact import add_shares, limit_loads
from nines.solver import Entries, Program
from nines.tolerances import FEASIBILITY, NOISE

__all__ = ["allocate_exactly", "allocate_greedily", "by_value", "fill"]

_PRICE_WEIGHT = 1e-3  # Among equal refunds, keep the dearer request.


def by_value(bookings: Sequence[Booking]) -> list[Booking]:
    """By falling refund at stake for each Mbit/s, then price for each, then order of admission."""

    def value(booking: Booking) -> tuple[float, float]:
        request = booking.request
        return request.stake / request.total_rate, request.price / request.total_rate

    return sorted(bookings, key=value, reverse=True)


def fill(claim: Claim, room: Floats, limits: Floats | None = None) -> tuple[Floats, Floats]:
    """Put as much of each pair's rate as fits on its tunnels, those of fewest hops first, and at
    most the shares in ``limits``. Returns the shares, and the room that is then left."""
    shares, room = claim.unreserved().shares, room.copy()
    for pair, (rate, tunnels) in enumerate(zip(claim.rates, claim.paths.tunnels, strict=True)):
        missing = 1.0
        for slot in sorted(range(len(tunnels)), key=lambda slot: len(tunnels[slot])):
            arcs = claim.paths.crossing[pair, slot]
            most = room[arcs].min() / rate if limits is None else limits[pair, slot]
            if (share := min(missing, most)) > NOISE:
                shares[pair, slot] = share
                room[arcs] -= share * rate
                missing -= share
    return shares, room


def allocate_greedily(bookings: Sequence[Booking], room: Floats) -> dict[str, Floats]:
    """Algorithm 2: by falling value for each Mbit/s, or with the most valuable request first if
    that keeps more. The paper stops at the first request that does not fit; this goes on."""

    def in_order(order: Sequence[Booking]) -> dict[str, Floats]:
        left, rerouted = room, {}
        for booking in order:
            shares, after = fill(booking.reservation.claim, left)
            if shares.sum(axis=1).min() >= 1 - FEASIBILITY:
                left, rerouted[booking.request.name] = after, shares
        return rerouted

    order = by_value(bookings)
    rerouted = in_order(order)
    if not (passed_over := [b for b in order if b.request.name not in rerouted]):
        return rerouted
    first = max(passed_over, key=_value)
    other = in_order([first, *(booking for booking in order if booking is not first)])
    return max(rerouted, other, key=lambda r: sum(_value(b) for b in order if b.request.name in r))


def allocate_exactly(
    bookings: Sequence[Booking], room: Floats, gap: float = 0.0, nodes: int = 200
) -> dict[str, Floats]:
    """The paper's program (12), searched until it is within ``gap`` or has spent its ``nodes``:

    maximise the refunds at stake of the requests that are carried
    for each pair:  its shares sum to 1 if its request is carried, else to 0
    for each arc:   the load <= the room, which is 0 on a failed link
    """
    if not bookings:
        return {}
    claims = [booking.reservation.claim for booking in bookings]
    value = np.array([_value(booking) for booking in bookings])
    program = Program(mip_rel_gap=gap, mip_max_nodes=nodes)
    cost = -value / (value.max() or 1) - 1e-6
    carried = program.add_columns(len(claims), cost=cost, upper=1, integer=True)
    shares = [add_shares(program, claim) for claim in claims]
    for whole, columns in zip(carried, shares, strict=True):
        pairs = np.arange(len(columns))
        entries = Entries(pairs[:, None], columns), Entries(pairs, whole, -1)
        program.add_rows(len(pairs), *entries, lower=0, upper=0)
    limit_loads(program, room, claims, shares)
    try:
        values = program.solve().values
    except SolverError:
        return allocate_greedily(bookings, room)
    values = np.where(values > NOISE, values, 0)
    return {
        booking.request.name: values[columns]
        for booking, whole, columns in zip(bookings, carried, shares, strict=True)
        if values[whole] > 0.5
    }


def _value(booking: Booking) -> float:
    return booking.request.stake + _PRICE_WEIGHT * booking.request.price
