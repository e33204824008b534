"""What is set aside for standing flows: that it is enough, and is worked out only once a plan."""

import json
from dataclasses import replace

import numpy as np
import pytest

from nines import evaluate, make_plan
from nines.admission import book_data, decide, open_book, recover, reschedule, restore_book
from nines.admission.floors import Floors
from nines.formats.plan_file import parse_plan, plan_text
from tests.bookings import assert_delivery_fits, every_scenario, random_requests
from tests.networks import random_network


def full_book(seed, scheme="flexile", load=0.4):
    network = random_network(seed, sites=4, classes=2, flows=4, load=load, cutoff=1e-5)
    book = open_book(make_plan(network, scheme))
    for request in random_requests(network, seed, 12, pairs=1, dated=False):
        book = decide(book, request, 0, offers=False).book
    assert book.bookings
    return book


def stored(book):
    return json.loads(json.dumps(book_data(book)))


@pytest.mark.parametrize("scheme", ["flexile", "scenario-best"])
@pytest.mark.parametrize(("seed", "load"), [(0, 0.1), (1, 0.2), (2, 0.3), (3, 0.6), (4, 1.2)])
def test_flows_keep_their_percentile_loss_when_requests_take_all_the_rest(seed, load, scheme):
    network = random_network(seed, sites=5, classes=2, flows=6, load=load, cutoff=1e-4)
    plan = make_plan(network, scheme)
    problem, supply = plan.problem, open_book(plan).supply
    promised, kept = evaluate(plan).percentile_losses, 0.0
    for index, probability in enumerate(problem.probability):
        state = problem.scenario_state(index)
        floors = supply.floors(state, plan.allocate(state)) * problem.unit
        slots, flows = np.nonzero(floors)
        load = problem.loads(slots, flows, floors[slots, flows])
        assert np.all(load <= supply.set_aside + 1e-7 * supply.capacity)
        owed = (1 - promised - 1e-7) * state.demand * problem.unit
        kept += probability * (floors.sum(axis=0) >= owed)
    assert np.all((kept >= problem.availability[problem.flow_class] - 1e-12) | (promised == 1))


@pytest.mark.parametrize("scheme", ["flexile", "teavar"])
def test_the_same_plan_read_from_its_file_is_not_evaluated_again(scheme, monkeypatch, tmp_path):
    book = full_book(1, scheme)
    plan = parse_plan(plan_text(book.supply.plan), tmp_path)
    monkeypatch.delattr(Floors, "of")
    for schedule in (restore_book(stored(book), plan), reschedule(book, 0, plan=plan)):
        assert schedule.book.checked
        assert not schedule.broken
        assert np.array_equal(schedule.book.supply.budget, book.supply.budget)


@pytest.mark.parametrize("change", ["demand", "none stored", "damaged"])
def test_an_unchecked_book_is_served_at_once_and_admits_only_after_its_check(change, monkeypatch):
    book = full_book(1)
    data, plan = stored(book), book.supply.plan
    if change == "demand":
        plan = make_plan(plan.network.with_demands_scaled(2))
    elif change == "damaged":
        data["floors"]["values"] = data["floors"]["values"][:-8]
    else:
        del data["floors"]

    with monkeypatch.context() as patch:
        patch.delattr(Floors, "of")
        quick = restore_book(data, plan, check=False).book
        assert not quick.checked
        assert "floors" not in book_data(quick)
        for failed, _ in list(every_scenario(plan.network))[:8]:
            delivery = recover(quick, failed, 0)
            assert_delivery_fits(plan.network, delivery, failed)
            assert all(s.whole for s in delivery.requests.values() if s.critical or not failed)

    request = replace(next(iter(book.bookings.values())).request, name="another")
    budget = open_book(plan).supply.budget
    for after in (decide(quick, request, 0, offers=False).book, reschedule(quick, 0).book):
        assert after.checked
        assert np.array_equal(after.supply.budget, budget)
