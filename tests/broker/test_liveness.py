"""Verdicts from counters that lag, against a link whose true state is known."""

import math
import random

import pytest

from nines_broker.liveness import Count, Liveness
from nines_broker.wiring import Port, Wiring

LINK, BEAT = "a-b", 0.15


def verdict(liveness):
    seen = liveness.observe([LINK], Wiring(((LINK, 1),)), {1: Port(1, "eth1", True, "")})
    return seen[0].up if seen else None


def first_time_down(refresh, phase, cut_at=math.inf, agents=1, probing=True):
    """Every probe is lost, and the far site's arrive until the cut. A refresh counts the probes
    that left some time before it counts the arrivals."""

    def refreshed(now):
        return (now - phase) // refresh * refresh + phase

    liveness, now = Liveness(), 10.0
    while now < 20:
        arrived = min(refreshed(now - 0.03), cut_at) // BEAT
        sent = agents * ((refreshed(now) + phase) // BEAT) if probing else 0
        liveness.read({LINK: Count(arrived, sent)}, {LINK}, agents, now)
        if not verdict(liveness):
            return now
        now += liveness.pause({LINK})
    return math.inf


@pytest.mark.parametrize("agents", [1, 8])
@pytest.mark.parametrize("refresh", [0.01, 0.1, 0.5, 1, 2])
def test_only_a_cut_link_is_found_silent_however_seldom_counters_are_refreshed(refresh, agents):
    chance = random.Random(0)
    for _ in range(50):
        phase, cut_at = chance.uniform(0, refresh), chance.uniform(12, 14)

        assert first_time_down(refresh, phase, agents=agents) == math.inf
        assert 0 < first_time_down(refresh, phase, cut_at, agents) - cut_at < 2 * refresh + 0.65


def test_a_cut_is_found_in_the_end_even_if_no_probe_reaches_the_switch():
    assert first_time_down(0.5, 0, probing=False) == math.inf
    assert first_time_down(0.5, 0, cut_at=12, probing=False) == pytest.approx(17.1, abs=0.1)


def test_packets_that_were_only_counted_late_do_not_show_that_a_link_is_up():
    liveness, verdicts = Liveness(), []
    liveness.mark_unknown([LINK])

    for now, arrived in enumerate([5, 9, 9, 10]):
        liveness.read({LINK: Count(arrived, 0)}, set(), 0, now)
        verdicts.append(verdict(liveness))

    assert verdicts == [None, None, None, True]


def test_counters_that_start_again_or_are_missing_show_nothing():
    liveness = Liveness()
    for now in range(10):
        liveness.read({}, {LINK}, 1, now)
    assert verdict(liveness)

    for now, count in enumerate([Count(7, 0), Count(7, 3), Count(7, 3), Count(0, 0)], start=10):
        liveness.read({LINK: count}, {LINK}, 1, now)
    assert verdict(liveness) is False
