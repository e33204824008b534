"""A plan made ready to answer failures: its compiler, and the answers worked out ahead."""

import logging
import pickle
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from nines import Allocation, Network, Plan, Promise
from nines.admission import Book, Booking, Delivery, Request, Service, recover
from nines_controller.failover.fallback import within_reservations
from nines_controller.failover.peaks import with_room_for_peaks
from nines_controller.intents import Intents, Numbering, compiler_for
from nines_controller.intents.base import Changes
from nines_controller.intents.requests import request_pieces

__all__ = ["ActiveRequests", "Responder", "Response"]

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Response:
    allocation: Allocation
    intents: Intents
    bookings: Mapping[str, Booking] = field(default_factory=dict)
    services: Mapping[str, Service] = field(default_factory=dict)
    """What each active request is given."""

    def service_of(self, request: Request) -> Service | None:
        """None if it is not served, though an earlier request of its name may be."""
        booking = self.bookings.get(request.name)
        return self.services.get(request.name) if booking and booking.request == request else None


@dataclass(eq=False)
class ActiveRequests:
    """The requests that are active from some moment until the next one starts or ends."""

    book: Book
    numbering: Numbering
    since: float
    generation: object = field(default_factory=object)
    ready: dict[frozenset[str], Delivery] = field(default_factory=dict)
    """Answers worked out ahead, by the links that are down."""


class _Answer(NamedTuple):
    planned: Allocation
    """The plan's own answer."""
    installed: Allocation
    changes: Changes


class Responder:
    def __init__(
        self, plan: Plan, promises: tuple[Promise, ...], earlier: Numbering | None = None
    ) -> None:
        self.plan, self.promises = plan, promises
        self.compiler = compiler_for(plan, earlier)
        self.generation = object()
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
        answer = self._looked_up(outage) or self._work_out(outage)
        return Response(answer.installed, self.compiler.whole(answer.changes))

    def respond_beside(self, outage: frozenset[str], active: ActiveRequests) -> Response:
        book = active.book
        delivery = active.ready.get(outage) or self.deliver(outage, book, active.since)
        standing = with_room_for_peaks(delivery.standing, delivery.requests.values())
        pieces = request_pieces(self.network, book, active.numbering, delivery.requests, outage)
        intents = self.compiler.whole(self.compiler.changing(standing, pieces))
        return Response(standing, intents, book.bookings, delivery.requests)

    def deliver(self, outage: frozenset[str], book: Book | None, now: float) -> Delivery:
        """What the standing flows and the book's requests get. There is always an answer."""
        answer = self._looked_up(outage)
        planned = answer.planned if answer else self.plan.respond_or_fall_back(outage)
        if book is None:
            return Delivery({}, planned)
        try:
            return recover(book, outage, now, planned=planned)
        except Exception as error:  # Whatever it was, the failure must not go unanswered.
            log.debug("cannot share capacity with the requests", exc_info=True)
            reason = f"cannot share capacity with the requests: {error}"
            return within_reservations(book.active(now), planned, reason)

    def precompute(self, budget: int) -> Iterator[tuple[frozenset[str], bytes]]:
        """Packed answers to the scenarios, most probable first, in at most ``budget`` bytes."""
        outages = (self.outage(scenario.failed) for scenario in self.plan.problem.scenarios)
        for outage in dict.fromkeys([frozenset[str](), *outages]):
            packed = zlib.compress(pickle.dumps(self._work_out(outage)), level=1)
            if (budget := budget - len(packed)) < 0:
                return
            yield outage, packed

    def _looked_up(self, outage: frozenset[str]) -> _Answer | None:
        if outage not in self.ready:
            return None
        answer: _Answer = pickle.loads(zlib.decompress(self.ready[outage]))
        answer.planned.attach(self.plan.problem)
        answer.installed.attach(self.plan.problem)
        return answer

    def _work_out(self, outage: frozenset[str]) -> _Answer:
        planned = self.plan.respond_or_fall_back(outage)
        installed = with_room_for_peaks(planned)
        return _Answer(planned, installed, self.compiler.changing(installed))
