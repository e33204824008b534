import json
from dataclasses import replace

import pytest

from nines import Flow, FlowKey, InputError, Link, TrafficClass, make_plan
from nines.admission import (
    Bandwidth,
    Cause,
    Request,
    book_data,
    cancel,
    decide,
    recover,
    reschedule,
    restore_book,
)
from tests.bookings import (
    ask,
    assert_delivery_fits,
    assert_sound,
    book_of,
    figure_one,
    random_requests,
)
from tests.meshes import sketch
from tests.networks import random_network


def busy_book(seed, scheme="bate"):
    network = random_network(seed, flows=3, load=0.4)
    book = book_of(network, scheme=scheme)
    for request in random_requests(network, seed, 16):
        book = decide(book, request, 0, offers=False).book
    return book


def with_link(network, name, **changes):
    links = tuple(replace(k, **changes) if k.id == name else k for k in network.links)
    return replace(network, links=links)


def held(book):
    return sum(reservation.load.sum() for reservation in book.held())


def test_the_timer_frees_a_detour():
    def direct(name):
        return Request(name, 0.9, (Bandwidth("DC1", "DC3", 10_000),))

    book = cancel(book_of(figure_one(), direct("a"), direct("b")), "a")
    assert (held(book), held(reschedule(book, 0).book)) == (30_000, 10_000)


@pytest.mark.parametrize("seed", range(4))
def test_the_timer_breaks_nothing(seed):
    book = busy_book(seed)
    schedule = reschedule(book, 0)
    assert (schedule.broken, schedule.squeezed) == ((), ())
    assert held(schedule.book) <= held(book)
    assert_sound(schedule.book)


def test_a_link_that_gets_worse_moves_a_request():
    book = book_of(figure_one(), ask("a", 6, 0.99))
    network = with_link(figure_one(), "DC1-DC3", failure_probability=0.05)
    schedule = reschedule(book, 0, plan=make_plan(network, "bate"))
    assert not schedule.broken
    assert schedule.book.booking("a").reserved[0].rates == (6000, 6000)


def test_the_later_promise_breaks_and_is_restored():
    book = book_of(figure_one(), ask("a", 6, 0.99), ask("b", 12, 0.9))
    smaller = make_plan(with_link(figure_one(), "DC1-DC2", capacity=5000), "bate")
    schedule = reschedule(book, 0, plan=smaller)
    assert schedule.broken == ("b",)
    assert_sound(schedule.book)
    assert sum(recover(schedule.book, [], 0).requests["b"].pairs[0].rates) == pytest.approx(9000)
    assert not reschedule(schedule.book, 0, plan=book.supply.plan).broken
    assert not reschedule(cancel(schedule.book, "a"), 0).broken


def test_a_drained_link_makes_way_for_another_tunnel():
    """Of five ways round, a request has four. It needs them all, so it must take up the fifth."""
    network = sketch("AC CB AD DB AE EB AF FB AG GB", {})
    book = book_of(network, Request("a", 0.9, (Bandwidth("A", "B", 40),)))
    plan = make_plan(network.without_capacity(frozenset({"A-C"})), "bate")
    for schedule in (reschedule(book, 0, plan=plan), restore_book(book_data(book), plan)):
        assert not schedule.broken
        assert_sound(schedule.book)


def test_a_request_stays_on_a_tunnel_that_is_no_longer_chosen_though_a_spare_one_goes():
    request = Request("a", 0.97, (Bandwidth("A", "B", 5),))
    book = book_of(with_link(sketch("AB AC CB", {}), "A-B", failure_probability=0.5), request)
    network = sketch("AC CB", {})
    thin = [Link(f"thin{number}", "A", "B", 1) for number in range(4)]
    schedule = reschedule(
        book, 0, plan=make_plan(replace(network, links=(*network.links, *thin)), "bate")
    )
    (pair,) = schedule.book.booking("a").reserved
    assert (pair.tunnels, pair.rates) == ((("A-C", "C-B"),), (5,))


def test_a_site_that_is_removed_breaks_its_requests():
    book = book_of(figure_one(), ask("a", 6, 0.99))
    network = figure_one(links=figure_one().links[:1], sites=())
    schedule = reschedule(book, 0, plan=make_plan(network, "bate"))
    assert schedule.broken == ("a",)
    assert not recover(schedule.book, [], 0).requests["a"].whole
    assert restore_book(book_data(schedule.book), schedule.book.supply.plan).broken == ("a",)


@pytest.mark.parametrize("scheme", ["bate", "flexile"])
def test_standing_flows_that_grow_yield_to_earlier_promises(scheme):
    key = FlowKey("DC1", "DC4", "gold")
    network = figure_one(classes=(TrafficClass("gold", 0.9),), flows=(Flow(*key, 1000),))
    book = book_of(network, ask("a", 8, 0.99), scheme=scheme)
    grown = network.with_demands({key: 18_000})
    schedule = reschedule(book, 0, plan=make_plan(grown, scheme))
    assert (schedule.broken, schedule.squeezed) == ((), (key,))
    delivery = recover(schedule.book, [], 0)
    assert_delivery_fits(grown, delivery, ())
    assert delivery.requests["a"].whole
    assert delivery.standing.rates == pytest.approx([12_000])
    assert not reschedule(cancel(schedule.book, "a"), 0).squeezed


@pytest.mark.parametrize("seed", range(4))
def test_any_change_of_network_leaves_a_sound_book(seed):
    book = busy_book(seed)
    other = random_network(seed + 10, flows=3, load=0.4)
    schedule = reschedule(book, 0, plan=make_plan(other, "bate"))
    assert list(schedule.book.bookings) == list(book.bookings)
    assert_sound(schedule.book)
    assert_delivery_fits(other, recover(schedule.book, ["A-B"], 2), {"A-B"})


@pytest.mark.parametrize("scheme", ["bate", "smore"])
def test_a_book_survives_a_restart(scheme):
    book = busy_book(1, scheme)
    text = json.dumps(book_data(book), allow_nan=False)
    restored = restore_book(json.loads(text), book.supply.plan).book
    assert json.dumps(book_data(restored)) == text
    assert recover(restored, ["A-B"], 2).requests == recover(book, ["A-B"], 2).requests
    request = next(iter(book.bookings.values())).request
    assert decide(restored, request, 0).book is restored


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"version": 1', '"version": 2', "version 1, not 2"),
        ("nines-book", "other", "not a book"),
        ('"shares"', '"shoes"', "'shares' is missing"),
        ("[[0.0, 1.0", "[[0.0, -1.0", "a share"),
        ("0.99", '"high"', "damaged"),
    ],
)
def test_a_damaged_book_is_refused(old, new, complaint):
    book = book_of(figure_one(), ask("a", 6, 0.99))
    with pytest.raises(InputError, match=complaint):
        restore_book(json.loads(json.dumps(book_data(book)).replace(old, new)), book.supply.plan)


def test_a_broken_request_is_admitted_again_only_if_it_fits():
    late = ask("b", 12, 0.9)
    smaller = make_plan(with_link(figure_one(), "DC1-DC2", capacity=5000), "bate")
    before = book_of(figure_one(), ask("a", 6, 0.99), late, ask("c", 0.001, 0.9))
    book = reschedule(before, 0, plan=smaller).book
    refusal = decide(book, late, 5)
    assert (refusal.cause, refusal.book) == (Cause.BROKEN, book)
    assert "can no longer be kept" in refusal.reason

    again = decide(cancel(book, "a"), late, 5)
    assert again.booking.promised
    assert (again.booking.start, again.booking.ports) == (0, before.booking("b").ports)
    assert list(again.book.bookings) == ["b", "c"]
    assert_sound(again.book)
