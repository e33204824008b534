import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest

from nines import InputError, Link, Network, evaluate, load_network, make_plan
from nines.admission import Bandwidth, RefundTier, Request, cancel, decide, prepare, recover
from tests.bookings import (
    ask,
    assert_delivery_fits,
    book_of,
    carried,
    every_scenario,
    figure_one,
    random_requests,
)
from tests.networks import random_network

TENTH = (RefundTier(0.9, 0.1),)


def whole(delivery):
    return {name for name, service in delivery.requests.items() if service.whole}


@pytest.mark.parametrize(
    ("seed", "scheme"),
    list(enumerate(["bate", "flexile", "smore", "teavar", "ffc", "swan-throughput", "bate"])),
)
@pytest.mark.slow
def test_everyone_gets_their_promise_in_the_end(scheme, seed):
    network = random_network(seed, sites=4, classes=2, flows=3, load=0.8, cutoff=1e-5)
    book = book_of(network, scheme=scheme)
    for request in random_requests(network, seed, 20, dated=False):
        book = decide(book, request, 0, offers=False).book
    assert 2 <= len(book.bookings) < 20

    plan = book.supply.plan
    if scheme == "bate":
        promised = np.array([p.percentile_loss for p in plan.promises])[plan.problem.flow_class]
    else:
        promised = evaluate(plan).percentile_losses
    flows, requests = np.zeros(len(promised)), dict.fromkeys(book.bookings, 0.0)
    for failed, probability in every_scenario(network):
        delivery = recover(book, failed, 0)
        assert_delivery_fits(network, delivery, failed)
        flows += probability * (delivery.standing.losses <= promised + 1e-6)
        for name, service in delivery.requests.items():
            booking = book.booking(name)
            assert service.whole == carried(booking.request, service.pairs, failed)
            assert service.whole >= service.critical
            assert service.critical == carried(booking.request, booking.reserved, failed)
            requests[name] += probability * service.whole
    assert np.all(flows >= plan.problem.availability[plan.problem.flow_class] - 1e-12)
    assert all(requests[name] >= b.request.availability for name, b in book.bookings.items())


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("refunds", [TENTH, ()])
def test_the_dearer_request_is_kept_but_never_at_the_cost_of_a_promise(exact, refunds):
    book = book_of(
        figure_one(),
        ask("promised", 5, 0.99),
        ask("filler", 5, 0.99),
        ask("cheap", 4, 0.9, price=10, refunds=refunds),
        ask("dear", 4, 0.9, price=20, refunds=refunds),
    )
    assert whole(recover(book, ["DC1-DC2"], 0, exact=exact)) == {"promised", "filler"}
    delivery = recover(cancel(book, "filler"), ["DC1-DC2"], 0, exact=exact)
    assert whole(delivery) == {"promised", "dear"}
    assert sum(delivery.requests["cheap"].pairs[0].rates) == pytest.approx(1000)


def knapsack(items):
    """Requests on a link that fails, with a spare of 10 Mbit/s beside it."""
    links = (
        Link("main", "A", "B", 1e4, failure_probability=0.01),
        Link("spare", "A", "B", 10, failure_probability=0.5),
    )
    requests = (
        Request(str(number), 0.9, (Bandwidth("A", "B", rate),), price=price, refunds=TENTH)
        for number, (rate, price) in enumerate(items)
    )
    return book_of(Network(name="knapsack", links=links), *requests)


@pytest.mark.parametrize("seed", range(8))
def test_recovery_against_every_subset(seed):
    items = np.random.default_rng(seed).integers(1, [11, 50], (7, 2)).tolist()
    subsets = (s for size in range(8) for s in itertools.combinations(items, size))
    best = max(sum(p for _, p in s) for s in subsets if sum(rate for rate, _ in s) <= 10)
    book = knapsack(items)
    greedy, exact = (
        sum(items[int(name)][1] for name in whole(recover(book, ["main"], 0, exact=exact)))
        for exact in (False, True)
    )
    assert best / 2 <= greedy <= exact == best


def test_one_large_request_outweighs_a_small_dense_one():
    assert whole(recover(knapsack([(1, 2), (10, 10)]), ["main"], 0)) == {"1"}


def test_a_link_that_loses_a_sublink_is_not_overloaded():
    links = (Link("A-B", "A", "B", 10, failure_probability=0.01, sublinks=2),)
    network = Network(name="bundle", links=links)
    book = book_of(network, *(Request(n, 0.9, (Bandwidth("A", "B", 4),)) for n in "ab"))
    delivery = recover(book, ["A-B#1"], 0)
    assert_delivery_fits(network, delivery, {"A-B#1"})
    assert whole(delivery) == {"a"}


def test_backups_are_looked_up_until_anything_changes():
    book = book_of(figure_one(), ask("a", 6, 0.99), ask("later", 1, 0.9, start=10))
    ready = pickle.loads(pickle.dumps(prepare(book, 0)))
    found = recover(ready, ["DC3-DC1"], 5)
    assert found is recover(ready, ["DC1-DC3"], 6)
    assert found.requests == recover(book, ["DC1-DC3"], 5).requests
    assert len(list(found.standing.link_loads())) == 8
    assert whole(recover(ready, ["DC1-DC3"], 10)) == {"a", "later"}
    assert not decide(ready, ask("b", 1, 0.9), 0).book.backups
    with pytest.raises(InputError, match="unknown link"):
        recover(ready, ["nowhere"], 0)


def test_without_requests_the_scheme_answers_as_ever():
    network = load_network("example:triangle")
    alone = make_plan(network).respond(["A-B"])
    beside = recover(book_of(network, scheme="flexile"), ["A-B"], 0).standing
    assert list(beside.tunnels()) == list(alone.tunnels())


def test_a_flow_that_is_promised_nothing_is_not_starved():
    network = load_network("example:triangle")
    network = replace(network, classes=(replace(network.classes[0], availability=1.0),))
    for scheme in ("bate", "flexile"):
        book = book_of(network, scheme=scheme)
        book = decide(book, Request("a", 0.9, (Bandwidth("A", "B", 10),)), 0, offers=False).book
        assert not recover(book, [], 0).standing.losses.any()
