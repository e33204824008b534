import math
import pickle
from dataclasses import replace

import pytest

from nines import Flow, InputError, Link, Policy, TrafficClass
from nines.admission import (
    Admission,
    Admitted,
    Bandwidth,
    Cause,
    Ports,
    Refused,
    Request,
    cancel,
    decide,
    expire,
)
from tests.bookings import ask, assert_sound, book_of, figure_one, random_requests
from tests.networks import random_network

USER1, USER2 = ask("user1", 6, 0.99), ask("user2", 12, 0.9)


@pytest.mark.parametrize("order", [(USER1, USER2), (USER2, USER1)])
@pytest.mark.parametrize("factor", [1e-6, 1, 1e6])
def test_figure_one(order, factor):
    def scaled(request):
        (pair,) = request.bandwidth
        return replace(request, bandwidth=(pair._replace(rate=pair.rate * factor),))

    book = book_of(figure_one().scaled(factor), *map(scaled, order))
    assert book.booking("user1").availability == pytest.approx(0.998999, abs=1e-7)
    assert book.booking("user2").availability == pytest.approx(0.959038, abs=1e-7)
    assert_sound(book)
    refusal = decide(book, scaled(ask("user3", 3, 0.9)), 0)
    assert refusal.cause is Cause.CAPACITY
    assert refusal.lower_rate.total_rate == pytest.approx(2000 * factor)
    assert refusal.lower_availability is None


def test_both_counter_offers_for_what_needs_both_paths():
    refusal = decide(book_of(figure_one()), ask("a", 12, 0.99), 0)
    assert refusal.lower_rate == ask("a", 10, 0.99)
    assert refusal.lower_availability == ask("a", 12, 0.959)


def test_an_absurd_rate_is_still_offered_what_there_is():
    assert decide(book_of(figure_one()), ask("a", 1e12, 0.9), 0).lower_rate == ask("a", 20, 0.9)


def test_more_nines_than_the_links_have():
    refusal = decide(book_of(figure_one()), ask("a", 1, 0.99999), 0)
    assert (refusal.cause, refusal.lower_rate) == (Cause.RELIABILITY, None)
    assert refusal.lower_availability.availability == 0.999959


@pytest.mark.parametrize("rule", Admission)
def test_only_fixed_admission_leaves_a_reservation_in_the_way(rule):
    book = book_of(figure_one(), ask("a", 10, 0.9), ask("b", 10, 0.9))
    book = cancel(book, min("ab", key=lambda name: book.booking(name).availability))
    decision = decide(book, ask("strict", 5, 0.99), 0, admission=rule)
    assert isinstance(decision, Refused) == (rule is Admission.FIXED)
    assert_sound(decision.book)


def test_both_directions_share_their_failures():
    both = Request("a", 0.9989, (Bandwidth("DC1", "DC4", 9000), Bandwidth("DC4", "DC1", 9000)))
    book = book_of(figure_one(), both, ask("b", 11, 0.9))
    assert book.booking("a").availability == pytest.approx(0.998999)


def test_a_request_with_several_pairs_moves_aside_too():
    both = (Bandwidth("DC1", "DC4", 10_000), Bandwidth("DC4", "DC1", 10_000))
    book = book_of(figure_one(), Request("a", 0.9, both), Request("b", 0.9, both))
    book = cancel(book, min("ab", key=lambda name: book.booking(name).availability))
    decision = decide(book, Request("strict", 0.99, both), 0)
    assert isinstance(decision, Admitted)
    assert_sound(decision.book)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_promises_hold_and_counter_offers_are_good(seed):
    network = random_network(seed, flows=0)
    book, refused = book_of(network), 0
    for request in random_requests(network, seed, 24, pairs=3 + seed % 3):
        decision = decide(book, request, 0, offers=refused < 2)
        if isinstance(decision, Refused):
            refused += 1
            for offer in filter(None, (decision.lower_rate, decision.lower_availability)):
                assert isinstance(decide(book, offer, 0), Admitted)
        book = decision.book
    assert refused
    assert_sound(book)


def test_few_refusals_are_false():
    refused = false = 0
    for seed in range(3):
        network = random_network(seed, flows=0)
        book = book_of(network)
        for request in random_requests(network, seed, 22, pairs=1, dated=False):
            decision = decide(book, request, 0, offers=False)
            if isinstance(decision, Refused):
                refused += 1
                exact = decide(book, request, 0, admission=Admission.OPTIMAL, offers=False)
                false += isinstance(exact, Admitted)
            book = decision.book
    assert refused >= 10
    assert false <= 1


def test_a_promise_for_later_is_kept_free():
    book = book_of(figure_one(), ask("later", 10, 0.99, start=100, duration=100))
    answers = [
        isinstance(decide(book, ask("a", 1, 0.99, **life), 0, offers=False), Admitted)
        for life in ({"end": 100}, {"end": 101}, {}, {"start": 199}, {"start": 200})
    ]
    assert answers == [True, False, False, False, True]
    assert [book.next_change(now) for now in (0, 100, 200)] == [100, 200, math.inf]


def test_a_retry_changes_nothing_and_a_name_is_not_shared():
    request = ask("a", 10, 0.99, duration=50)
    book = book_of(figure_one(), request)
    again = decide(book, request, 20)
    assert again.book is book
    assert again.booking.end == 50
    assert decide(book, ask("a", 1, 0.9), 20).cause is Cause.NAME
    assert decide(book, ask("a", 1, 0.9), 50).book.booking("a").start == 50
    assert decide(book, ask("b", 1, 0.9, end=5), 20).cause is Cause.ENDED


def test_cancelling_and_expiry_free_the_capacity():
    book = book_of(figure_one(), ask("a", 10, 0.99, end=10))
    assert cancel(book, "nobody") is book
    assert expire(book, 9) == (book, ())
    after, (ended,) = expire(book, 10)
    assert (ended.request.name, after.bookings) == ("a", {})
    assert isinstance(decide(cancel(book, "a"), ask("b", 10, 0.99), 0), Admitted)
    assert isinstance(decide(book, ask("b", 10, 0.99), 0), Refused)


def test_ports_never_collide():
    own = ask("own", 1, 0.9, ports=Ports(16390, 16400), end=10)
    book = book_of(figure_one(), own, ask("a", 1, 0.9), ask("b", 1, 0.9))
    assert [str(b.ports) for b in book.bookings.values()][1:] == ["16416-16431", "16432-16447"]
    assert decide(book, replace(own, name="c"), 0).cause is Cause.PORTS
    assert isinstance(decide(book, replace(own, name="c", start=10, end=20), 0), Admitted)
    full = book_of(figure_one(), ask("all", 1, 0.9, ports=Ports(1, 65535)))
    assert decide(full, ask("a", 1, 0.9), 0).cause is Cause.PORTS


def test_no_path():
    network = figure_one(links=(Link("back", "DC4", "DC1", 10, directed=True),))
    assert decide(book_of(network), ask("a", 1, 0.9), 0).cause is Cause.NO_PATH


def test_the_margin_raises_the_target():
    book = book_of(figure_one(policy=Policy(margin=0.5)), ask("a", 1, 0.9989))
    assert book.booking("a").availability > 0.9999


def test_a_standing_flow_moves_aside_under_bate_but_keeps_its_promise():
    def beside(availability):
        flow = Flow("DC1", "DC4", "gold", 10_000)
        return book_of(figure_one(classes=(TrafficClass("gold", availability),), flows=(flow,)))

    assert isinstance(decide(beside(0.9), ask("a", 10, 0.99), 0), Admitted)
    assert decide(beside(0.99), ask("a", 10, 0.99), 0).lower_availability == ask("a", 10, 0.959)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"availability": math.nan}, "availability"),
        ({"bandwidth": ()}, "pairs"),
        ({"bandwidth": (Bandwidth("DC1", "DC9", 1),)}, "unknown site"),
        ({"bandwidth": (Bandwidth("DC1", "DC4", math.inf),)}, "kbit"),
        ({"start": 5, "end": 5}, "after the start"),
        ({"end": 5, "duration": 5}, "cannot go with"),
        ({"ports": Ports(9, 8)}, "ports"),
    ],
)
def test_nonsense_is_an_error_and_no_refusal(changes, complaint):
    with pytest.raises(InputError, match=complaint):
        decide(book_of(figure_one()), replace(USER1, **changes), 0)


def test_a_pickled_book_decides_alike():
    book = book_of(figure_one(), USER2)
    here, there = (decide(b, USER1, 0).book for b in (book, pickle.loads(pickle.dumps(book))))
    assert here.booking("user2").reserved == there.booking("user2").reserved
