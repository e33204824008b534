"""Links from 1 kbit/s to 1 Tbit/s in one network, and a solver that gives no answer."""

import random
from dataclasses import replace

import pytest

from nines import Flow, Link, Network, SolverError, TrafficClass, make_plan
from nines.admission import Admission, Admitted, Bandwidth, Request, decide, recover, reschedule
from nines.solver import Program
from tests.bookings import (
    assert_delivery_fits,
    assert_fits,
    assert_sound,
    book_of,
    every_scenario,
    random_requests,
)
from tests.networks import random_network

TERABIT, KILOBIT = 1e6, 1e-3


def wide_network(seed, flows=0):
    rng, network = random.Random(seed), random_network(seed, sites=4, flows=flows)
    sizes = [TERABIT, TERABIT, 30, KILOBIT]
    links = tuple(replace(link, capacity=rng.choice(sizes)) for link in network.links)
    flows = tuple(replace(f, demand=rng.choice(sizes) * rng.uniform(0.2, 2)) for f in network.flows)
    return replace(network, links=links, flows=flows)


@pytest.mark.parametrize("scheme", ["bate", "flexile"])
def test_a_kilobit_beside_terabits(scheme):
    links = (
        *(Link(a + b, a, b, TERABIT, failure_probability=0.001) for a, b in ("AB", "AC", "BC")),
        Link("CD", "C", "D", KILOBIT),
    )
    flows = Flow("A", "B", "gold", TERABIT), Flow("C", "D", "gold", 2 * KILOBIT)
    network = Network(name="wide", links=links, classes=(TrafficClass("gold", 0.99),), flows=flows)
    book = book_of(network, scheme=scheme)
    assert book.supply.plan.promises[0].percentile_loss == pytest.approx(0.5)
    there, back = (Request("a", 0.9, (Bandwidth(*pair, KILOBIT),)) for pair in ("CD", "DC"))
    assert not isinstance(decide(book, there, 0), Admitted)
    assert isinstance(decide(book, back, 0), Admitted)


@pytest.mark.parametrize("seed", range(8))
def test_bate_reserves_no_more_than_a_thin_link_has(seed):
    network = wide_network(seed, flows=4)
    plan = make_plan(network, "bate")
    held = [
        (network.flows[flow].source, links, share * reservation.claim.rates[0])
        for flow, reservation in plan.reservations.items()
        for links, share in zip(
            reservation.claim.paths.tunnels[0], reservation.shares[0], strict=False
        )
    ]
    assert_fits(network, held)


@pytest.mark.parametrize("seed", range(8))
def test_requests_of_every_size(seed):
    rng, network, rule = random.Random(seed), wide_network(seed), list(Admission)[seed % 4]
    book = book_of(network)
    for request in random_requests(network, seed, 10, pairs=1, dated=False):
        rate = rng.choice([TERABIT, TERABIT / 2, 20, KILOBIT])
        request = replace(request, bandwidth=(request.bandwidth[0]._replace(rate=rate),))
        book = decide(book, request, 0, admission=rule, offers=False).book
    assert book.bookings
    assert_sound(book := reschedule(book, 0).book)
    for link in network.links:
        delivery = recover(book, [link.id], 0, exact=seed > 3)
        assert_delivery_fits(network, delivery, {link.id})
        assert all(service.whole for service in delivery.requests.values() if service.critical)


@pytest.mark.parametrize("scheme", ["bate", "flexile"])
def test_a_failure_is_answered_without_the_solver(scheme, monkeypatch):
    def give_up(*_):
        raise SolverError("HiGHS stopped with: Unknown")

    network = random_network(1, sites=4, classes=2, flows=3, load=0.8)
    book, refused = book_of(network, scheme=scheme), []
    for request in random_requests(network, 1, 20, dated=False):
        book = decide(book, request, 0, offers=False).book
        refused += [request] * (request.name not in book.bookings)
    monkeypatch.setattr(Program, "solve", give_up)
    fallbacks = 0
    for failed, _ in every_scenario(network):
        delivery = recover(book, failed, 0, exact=True)
        assert_delivery_fits(network, delivery, failed)
        assert all(service.whole for service in delivery.requests.values() if service.critical)
        fallbacks += "Unknown" in delivery.standing.fallback
    assert fallbacks
    assert_sound(decide(book, refused[0], 0, admission=Admission.OPTIMAL).book)
    assert not reschedule(book, 0).broken
