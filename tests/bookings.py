"""Requests for tests, and checks of a book that share no arithmetic with the library."""

import itertools
import math
import random
from collections import Counter
from dataclasses import replace

from nines import load_network, make_plan
from nines.admission import Admitted, Bandwidth, RefundTier, Request, decide, open_book
from tests.networks import arcs_of


def figure_one(**changes):
    return replace(load_network("example:four-datacenters"), **changes)


def ask(name, gigabits, availability, **terms):
    return Request(name, availability, (Bandwidth("DC1", "DC4", gigabits * 1000),), **terms)


def book_of(network, *requests, scheme="bate"):
    book = open_book(make_plan(network, scheme))
    for request in requests:
        decision = decide(book, request, 0)
        assert isinstance(decision, Admitted), decision.reason
        book = decision.book
    return book


def random_requests(network, seed, count, *, pairs=2, dated=True):
    rng = random.Random(seed)
    every = list(itertools.permutations([site.name for site in network.sites], 2))
    for number in range(count):
        start, target = rng.randrange(4), rng.choice([0.8, 0.9, 0.96, 0.98, 0.995])
        chosen = rng.sample(every, rng.randint(1, pairs))
        yield Request(
            f"r{number}",
            target,
            tuple(Bandwidth(*pair, rng.uniform(1, 7) / len(chosen)) for pair in chosen),
            price=rng.randrange(100),
            refunds=(RefundTier(target, 0.1),),
            start=start if dated else None,
            end=start + rng.randint(1, 4) if dated else None,
        )


def every_scenario(network):
    """All 2^n states of independently failing links."""
    for downs in itertools.product((False, True), repeat=len(network.links)):
        states = list(zip(network.links, downs, strict=True))
        yield (
            frozenset(link.id for link, down in states if down),
            math.prod(
                link.failure_probability if down else 1 - link.failure_probability
                for link, down in states
            ),
        )


def carried(request, pairs, failed):
    return all(
        sum(rate for links, rate in zip(*pair[2:], strict=True) if failed.isdisjoint(links))
        >= asked.rate * (1 - 1e-8)
        for asked, pair in zip(request.bandwidth, pairs, strict=True)
    )


def assert_fits(network, paths, failed=frozenset()):
    """``paths`` are (source, links, rate)."""
    loads = Counter()
    for source, links, rate in paths:
        assert rate >= 0
        for arc in arcs_of(network, source, links):
            loads[arc] += rate
    down = network.sublinks_down(failed)
    for (name, _), load in loads.items():
        link = network.link(name)
        assert load <= link.capacity * (1 - down.get(link, 0) / link.sublinks + 1e-8)


def paths_of(pairs):
    return [(p.source, *entry) for p in pairs for entry in zip(p.tunnels, p.rates, strict=True)]


def assert_delivery_fits(network, delivery, failed):
    pairs = [pair for service in delivery.requests.values() for pair in service.pairs]
    standing = [(flow.source, links, rate) for flow, links, rate in delivery.standing.tunnels()]
    assert_fits(network, paths_of(pairs) + standing, failed)


def assert_sound(book):
    """Each promise holds by §3.1, and the reservations fit at every time."""
    network = book.supply.network
    scenarios = list(every_scenario(network))
    for booking in book.bookings.values():
        pairs = booking.reserved
        exact = math.fsum(p for failed, p in scenarios if carried(booking.request, pairs, failed))
        assert abs(exact - booking.availability) < 1e-12
        assert booking.promised == (exact >= booking.request.availability - 1e-12)
        together = [pair for other in book.active(booking.start) for pair in other.reserved]
        assert_fits(network, paths_of(together))
