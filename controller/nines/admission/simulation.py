"""Schemes and admission rules, side by side on the same arrivals and failures (BATE §5.2)."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Protocol

from nines.admission.accounting import Account, SlaStatus, statement
from nines.admission.arrivals import Arrivals, outages, requests
from nines.admission.book import Book, expire, open_book
from nines.admission.decisions import Admitted, decide
from nines.admission.recovery import recover
from nines.admission.request import Request
from nines.admission.scheduling import reschedule
from nines.model import Flow, Network, TrafficClass
from nines.schemes import Plan, make_plan
from nines.schemes.bate.placing import Admission
from nines.workers import Workers

__all__ = ["Candidate", "Result", "simulate"]

_SERVED = 0.99  # The paper counts a request as served if it is within 1% of its rate.
_RESCHEDULE_EVERY = 10  # Arrivals.


class Candidate(NamedTuple):
    scheme: str
    admission: Admission | None
    """None accepts every request. Only a scheme other than ``bate`` can do that."""


class Result(NamedTuple):
    candidate: Candidate
    requests: int
    admitted: int
    slas_met: int
    """The admitted requests whose availability over their own life reached their target."""
    revenue: float
    refunds: float

    @property
    def profit(self) -> float:
        return self.revenue - self.refunds


@dataclass(frozen=True)
class _Trace:
    empty: Book
    requests: Sequence[Request]
    outages: dict[float, frozenset[str]]


def simulate(
    network: Network,
    drawn: Arrivals,
    candidates: Sequence[Candidate],
    workers: Workers | None = None,
) -> list[Result]:
    """Play until the last request ends. The network's flows only shape the requests, which have
    the links to themselves. Every scheme reacts at once, and uses the same tunnels."""
    candidates = [Candidate(scheme, rule and Admission.named(rule)) for scheme, rule in candidates]
    arriving = requests(network, drawn)
    until = max((request.life(0)[1] for request in arriving), default=0.0)
    empty = open_book(make_plan(replace(network, flows=(), matrices=()), "bate"))
    trace = _Trace(empty, arriving, outages(network, drawn, until))
    return list((workers or Workers()).map(_play, trace, candidates, "Simulating"))


class _Allocator(Protocol):
    def served(self, book: Book, failed: frozenset[str], now: float) -> set[str]:
        """The names of the active requests that get their rates."""

    def changed(self, active: Sequence[Request]) -> None:
        """A request has come or gone."""


def _play(trace: _Trace, candidate: Candidate) -> Result:
    book, rule = trace.empty, candidate.admission
    allocator: _Allocator = (
        _Bate() if candidate.scheme == "bate" else _OtherScheme(book, candidate, trace)
    )
    arriving: defaultdict[float, list[tuple[int, Request]]] = defaultdict(list)
    for number, request in enumerate(trace.requests, 1):
        arriving[request.life(0)[0]].append((number, request))
    ends = {request.name: request.life(0)[1] for request in trace.requests}

    accounts: dict[str, Account] = {}
    active: list[Request] = []
    failed = frozenset[str]()
    for now, then in pairwise(sorted({*arriving, *ends.values(), *trace.outages})):
        failed, before = trace.outages.get(now, failed), active
        book, _ = expire(book, now)
        active = [request for request in active if ends[request.name] > now]
        for number, request in arriving.get(now, ()):
            if rule is not None:
                if rule is not Admission.FIXED and number % _RESCHEDULE_EVERY == 0:
                    book = reschedule(book, now).book
                decision = decide(book, request, now, admission=rule, offers=False)
                book = decision.book
            if rule is None or isinstance(decision, Admitted):
                active.append(request)
                accounts[request.name] = Account()
        if active != before:
            allocator.changed(active)
        served = allocator.served(book, failed, now) if active else set()
        for request in active:
            accounts[request.name] = accounts[request.name].after(
                then - now, request.name in served
            )

    admitted = [request for request in trace.requests if request.name in accounts]
    statements = [statement(request, accounts[request.name]) for request in admitted]
    return Result(
        candidate,
        len(trace.requests),
        len(admitted),
        sum(each.status is SlaStatus.MET for each in statements),
        math.fsum(request.price for request in admitted),
        math.fsum(each.refund for each in statements),
    )


class _Bate:
    def __init__(self) -> None:
        self._book: Book | None = None
        self._answers: dict[frozenset[str], set[str]] = {}

    def changed(self, active: Sequence[Request]) -> None:
        self._book = None

    def served(self, book: Book, failed: frozenset[str], now: float) -> set[str]:
        if book is not self._book:
            self._book, self._answers = book, {}
        if failed not in self._answers:
            self._answers[failed] = {
                name
                for name, service in recover(book, failed, now).requests.items()
                if all(
                    sum(got.rates) >= _SERVED * asked.rate
                    for got, asked in zip(
                        service.pairs, book.bookings[name].request.bandwidth, strict=True
                    )
                )
            }
        return self._answers[failed]


class _OtherScheme:
    """A scheme that knows only flows and one availability, the highest that anyone asks for.

    It plans anew whenever a request comes or goes. What it delivers between two sites goes to
    whole requests, the most demanding first, which is kinder to it than sharing the loss.
    """

    def __init__(self, empty: Book, candidate: Candidate, trace: _Trace) -> None:
        self._supply, self._scheme = empty.supply, candidate.scheme
        self._class = TrafficClass("requests", max(r.availability for r in trace.requests))
        self._active: Sequence[Request] = ()
        self._plan: Plan | None = None
        self._answers: dict[frozenset[str], set[str]] = {}

    def changed(self, active: Sequence[Request]) -> None:
        self._active = sorted(active, key=lambda request: -request.availability)
        self._plan, self._answers = None, {}

    def served(self, book: Book, failed: frozenset[str], now: float) -> set[str]:
        self._plan = plan = self._plan or self._make_plan()
        if failed not in self._answers:
            pairs = (flow.key[:2] for flow in plan.network.flows)
            left = dict(zip(pairs, plan.respond(failed).delivered.tolist(), strict=True))
            self._answers[failed] = served = set()
            for request in self._active:
                if all(left[pair[:2]] >= _SERVED * pair.rate for pair in request.bandwidth):
                    served.add(request.name)
                    for pair in request.bandwidth:
                        left[pair[:2]] -= _SERVED * pair.rate
        return self._answers[failed]

    def _make_plan(self) -> Plan:
        demands: defaultdict[tuple[str, str], float] = defaultdict(float)
        for request in self._active:
            for pair in request.bandwidth:
                demands[pair[:2]] += pair.rate
        flows = tuple(
            Flow(*pair, self._class.name, demand, tunnels=self._supply.tunnels(*pair))
            for pair, demand in demands.items()
        )
        network = replace(self._supply.network, classes=(self._class,), flows=flows)
        return make_plan(network, self._scheme)
