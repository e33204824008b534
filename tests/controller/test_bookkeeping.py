"""The controller's pure parts, on a clock that the test turns."""

import pytest

from nines import FlowKey, TrafficClass, load_network, make_plan
from nines_controller.failover.responder import Responder
from nines_controller.intents.labels import assign_labels
from nines_controller.rollout.link_state import LinkState
from nines_controller.rollout.telemetry import measured_rates
from nines_controller.sla.error_budget import ErrorBudgets
from nines_protos.v1.site_pb2 import LinkObservation, Telemetry

TRIANGLE = load_network("example:triangle")
DAY = 86_400


def see(watch, now, up, site="A"):
    watch.hear(site, [LinkObservation(link="A-B", up=up, cause="carrier")])
    watch.update(TRIANGLE.links, now)
    return watch.down


def test_a_link_is_up_only_when_both_ends_say_so():
    watch = LinkState(10)
    see(watch, 0, up=False, site="A")
    see(watch, 0, up=False, site="B")
    assert see(watch, 1, up=True, site="A") == {"A-B": "carrier at B"}
    assert see(watch, 2, up=True, site="B") == {}
    assert watch.failures == {"A-B": 1}


def test_a_flapping_link_is_held_until_it_has_stayed_up():
    watch = LinkState(10)
    for second in (0, 2):
        see(watch, second, up=False)
        assert not see(watch, second + 1, up=True)
    see(watch, 4, up=False)
    assert see(watch, 5, up=True) == {"A-B": "held down after flapping"}
    see(watch, 14, up=False)
    see(watch, 30, up=True)
    assert watch.next_release == 40
    assert see(watch, 39.9, up=True)
    assert not see(watch, 40, up=True)


def test_failures_far_apart_are_no_flap():
    watch = LinkState(10)
    for second in range(0, 60, 6):
        see(watch, second, up=False)
        assert not see(watch, second + 1, up=True)


def test_the_error_budget_is_the_worst_flows_and_comes_back_after_30_days():
    gold, one, other = (
        TrafficClass("gold", 0.999),
        FlowKey("A", "B", "gold"),
        FlowKey("A", "C", "gold"),
    )
    accounts = ErrorBudgets()
    accounts.note(DAY, [one])
    accounts.note(DAY + 1296, [other])
    accounts.note(DAY + 1396, [])
    rows, accounts = accounts.data(past=False), ErrorBudgets()
    accounts.restore(rows + rows)
    accounts.note(30 * DAY)
    assert accounts.error_budget(gold) == pytest.approx(0.5)
    assert accounts.error_budget(TrafficClass("gold", 0.9999)) == pytest.approx(-4)
    accounts.note(31 * DAY)
    assert accounts.error_budget(gold) == 1


def test_a_stored_day_that_lies_ahead_lapses_like_today():
    gold, accounts = TrafficClass("gold", 0.999), ErrorBudgets()
    accounts.restore([[10, "A", "B", "gold", 648], [9000, "A", "B", "gold", 648]])
    accounts.note(10 * DAY)
    assert accounts.error_budget(gold) == pytest.approx(0.5)
    accounts.note(40 * DAY)
    assert accounts.error_budget(gold) == 1


def test_a_counter_that_restarts_gives_no_rate():
    def report(time, *totals):
        links = [{"link": k, "sent_bytes": n} for k, n in zip(("A-B", "A-C"), totals, strict=True)]
        return Telemetry(time=time, links=links)

    rates = measured_rates(TRIANGLE, {"A": (report(1, 500, 9000), report(3, 250_500, 10))})
    assert rates.links == {("A-B", "A"): 1.0}


def test_labels_are_distinct_and_keep_their_values_whatever_else_is_labelled():
    meanings = [("tunnel", str(number)) for number in range(5000)]
    labels = assign_labels(meanings)
    assert len(set(labels.values())) == 5000
    assert all(16 <= label < 1 << 20 for label in labels.values())
    assert assign_labels(reversed(meanings)) == labels
    assert len(assign_labels(meanings[100:]).items() - labels.items()) < 5


def test_precomputed_answers_are_the_likeliest_fit_their_budget_and_equal_fresh_ones():
    plan = make_plan(load_network("example:wan12"))
    fresh, responder = Responder(plan, plan.promises), Responder(plan, plan.promises)
    responder.ready = dict(responder.precompute(30_000))
    assert 26_000 < sum(map(len, responder.ready.values())) <= 30_000
    assert list(responder.ready) == [
        s.failed for s in plan.problem.scenarios[: len(responder.ready)]
    ]
    for outage in responder.ready:
        assert responder.respond(outage).intents == fresh.respond(outage).intents
