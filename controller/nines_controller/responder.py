"""A plan made ready to answer failures: its compiler, and the answers worked out ahead."""

import pickle
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from nines import Allocation, Network, Plan, Promise
from nines.admission import Book, Booking, Service, recover
from nines_controller.intents import Intents, Numbering, compiler_for
from nines_controller.intents.base import Changes
from nines_controller.intents.requests import request_pieces

__all__ = ["Responder", "Response", "Tenants"]


@dataclass(frozen=True, slots=True)
class Response:
    allocation: Allocation
    intents: Intents
    bookings: Mapping[str, Booking] = field(default_factory=dict)
    services: Mapping[str, Service] = field(default_factory=dict)
    """What each active request is given."""


@dataclass(eq=False)
class Tenants:
    """The requests that are active from some moment until the next one starts or ends."""

    book: Book
    """Replaced by the same with backups, once those are worked out."""
    numbering: Numbering
    since: float
    edition: object = field(default_factory=object)


class Responder:
    def __init__(
        self, plan: Plan, promises: tuple[Promise, ...], earlier: Numbering | None = None
    ) -> None:
        self.plan, self.promises = plan, promises
        self.compiler = compiler_for(plan, earlier)
        self.edition = object()
        """Stands for this responder without keeping it alive."""
        self.ready: dict[frozenset[str], bytes] = {}
        """Packed answers, by the links that are down."""

    @property
    def network(self) -> Network:
        return self.plan.network

    def outage(self, down: frozenset[str]) -> frozenset[str]:
        """Those of the links that this plan would use."""
        return frozenset(k.id for k in self.network.links if k.id in down and k.capacity > 0)

    def respond(self, outage: frozenset[str]) -> Response:
        if outage in self.ready:
            allocation, changing = pickle.loads(zlib.decompress(self.ready[outage]))
            allocation.attach(self.plan.problem)
        else:
            allocation, changing = self._work_out(outage)
        return Response(allocation, self.compiler.whole(changing))

    def respond_beside(self, outage: frozenset[str], tenants: Tenants) -> Response:
        book = tenants.book
        delivery = recover(book, outage, tenants.since)
        pieces = request_pieces(self.network, book, tenants.numbering, delivery.requests, outage)
        intents = self.compiler.whole(self.compiler.changing(delivery.standing, pieces))
        return Response(delivery.standing, intents, book.bookings, delivery.requests)

    def precompute(self, budget: int) -> Iterator[tuple[frozenset[str], bytes]]:
        """Packed answers to the scenarios, most probable first, in at most ``budget`` bytes."""
        outages = (self.outage(scenario.failed) for scenario in self.plan.problem.scenarios)
        for outage in dict.fromkeys([frozenset[str](), *outages]):
            packed = zlib.compress(pickle.dumps(self._work_out(outage)), level=1)
            if (budget := budget - len(packed)) < 0:
                return
            yield outage, packed

    def _work_out(self, outage: frozenset[str]) -> tuple[Allocation, Changes]:
        allocation = self.plan.respond(outage)
        return allocation, self.compiler.changing(allocation)
