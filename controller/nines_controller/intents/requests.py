"""Admitted requests: each has its own match, tunnels, rate limit and meter."""

from collections.abc import Iterator, Mapping

from nines import Network
from nines.admission import Book, Booking, Service
from nines_controller.intents.base import Piece, piece
from nines_controller.intents.labels import Numbering
from nines_controller.intents.tunnels import transit_rules, weighted
from nines_protos.v1.intent_pb2 import Intent, PortRange, RateLimit, Route, Selector

__all__ = ["numbered", "request_pieces", "selector_of"]


def numbered(book: Book, earlier: Numbering) -> Numbering:
    """Numbers for every request in the book, started or not. Raises if they run out."""
    pairs = [(name, pair) for name, booking in book.bookings.items() for pair in booking.reserved]
    tunnels = (("tunnel", pair.source, *links) for _, pair in pairs for links in pair.tunnels)
    return earlier.covering(tunnels, (("demand", name, p.source, p.target) for name, p in pairs))


def selector_of(booking: Booking, prefix: str) -> Selector:
    return Selector(prefix=prefix, ports=PortRange(**booking.ports._asdict()))


def request_pieces(
    network: Network,
    book: Book,
    numbering: Numbering,
    services: Mapping[str, Service],
    failed: frozenset[str],
) -> Iterator[Piece]:
    prefix = {site.name: site.prefix for site in network.sites}
    pairs = [
        (name, pair)
        for name, service in services.items()
        for pair in service.pairs
        if {pair.source, pair.target} <= prefix.keys()
    ]
    for tunnel in sorted({("tunnel", p.source, *links) for _, p in pairs for links in p.tunnels}):
        yield from transit_rules(network, tunnel, numbering.numbers[tunnel])
    for name, (source, target, tunnels, rates) in pairs:
        demand, total = ("demand", name, source, target), sum(rates)
        forwarding = weighted(
            [(numbering.stamp(demand, ("tunnel", source, *links)), links[0]) for links in tunnels],
            [round(rate / total, 6) if total else 0.0 for rate in rates],
            [failed.isdisjoint(links) for links in tunnels],
        )
        booking = book.bookings[name]
        destination = selector_of(booking, prefix[target])
        limit = RateLimit(destination=destination, bits_per_second=round(total * 1e6), metered=True)
        route = Route(destination=destination, forwarding=forwarding)
        yield piece(source, Intent(routes=[route], limits=[limit]))
        yield piece(target, Intent(arrivals=[selector_of(booking, prefix[source])]))
