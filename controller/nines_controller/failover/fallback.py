"""An answer for the requests that needs no solver, for when the usual one cannot be had."""

from collections.abc import Iterable

from nines import Allocation, Network
from nines.admission import Booking, Delivery, PairRates, Service
from nines.allocation import TunnelAllocation
from nines.arrays import Floats
from nines.tolerances import SAME_SHARE
from nines_controller.failover.loads import arcs_of, trimmed, with_split

__all__ = ["within_reservations"]


def within_reservations(active: Iterable[Booking], planned: Allocation, reason: str) -> Delivery:
    """Each request gets what survives of its reservation, up to its rate. The standing flows get
    the plan's answer, cut to fit the rest."""
    assert isinstance(planned, TunnelAllocation)
    problem = planned.problem
    room = problem.state(planned.failed).capacity * problem.unit
    services = {}
    for booking in active:
        wanted = [pair.rate for pair in booking.request.bandwidth]
        pairs = tuple(
            _take(problem.network, held, rate, room)
            for held, rate in zip(booking.reserved, wanted, strict=True)
        )
        whole = all(
            sum(p.rates) >= r * (1 - SAME_SHARE) for p, r in zip(pairs, wanted, strict=True)
        )
        services[booking.request.name] = Service(pairs, whole, critical=whole)
    standing = with_split(planned, trimmed(problem, planned.split, room))
    standing.fallback = reason
    return Delivery(services, standing)


def _take(network: Network, held: PairRates, wanted: float, room: Floats) -> PairRates:
    """Fill a pair's tunnels in order, out of ``room``."""
    rates = []
    for tunnel, reserved in zip(held.tunnels, held.rates, strict=True):
        arcs = arcs_of(network, held.source, tunnel)
        rates.append(rate := max(min(wanted, reserved, float(room[arcs].min())), 0.0))
        room[arcs] -= rate
        wanted -= rate
    return held._replace(rates=tuple(rates))
