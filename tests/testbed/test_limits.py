"""Agents hold real traffic to the limits in an intent."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.testbed.lab import AC, UPPER, A, B, C, limit, over, route, transfer, udp

pytestmark = pytest.mark.emulation

ROUTES = route(B, over(UPPER)), route(C, over(AC))


def test_each_destination_and_class_has_its_own_limit(lab):
    limits = [limit(B, 0.4, dscp=46), limit(B, 0, dscp=10), limit(B, 0.2), limit(C, 0.6, dscp=46)]
    lab.install(A, *ROUTES, limits=limits)
    offered = [(B, 46), (B, 10), (B, 0), (C, 46), (C, 0)]

    shares = lab.delivered(*(udp(A, to, 500, dscp) for to, dscp in offered), seconds=2)

    assert shares == pytest.approx([0.5, 0, 0.25, 0.75, 1], abs=0.04)


def test_a_limit_is_raised_from_nothing_or_a_crawl_and_then_lifted(lab):
    stream = udp(A, B, 100, size=1500)
    for low in (0, 0.0001):
        lab.install(A, *ROUTES, limits=[limit(B, low)])
        assert lab.delivered(stream, seconds=0.3) == [0]
        lab.install(A, *ROUTES, limits=[limit(B, 0.6)])
        assert lab.delivered(stream) == pytest.approx([0.5], abs=0.06)
    lab.install(A, *ROUTES)
    assert lab.delivered(stream) == pytest.approx([1], abs=0.04)


def test_limits_change_in_place_under_a_tcp_transfer(lab):
    def queue():
        listing = lab.wan.run(A, "tc", "-json", "-statistics", "qdisc", "show", "dev", "eth0")
        (found,) = (qdisc for qdisc in json.loads(listing) if qdisc["kind"] == "pfifo")
        return found

    lab.install(A, *ROUTES, limits=[limit(B, 4)])
    lab.install(B, route(A, over(UPPER)))
    payload = os.urandom(1_000_000)

    with lab.connection(A, B) as (client, server), ThreadPoolExecutor(1) as thread:
        transferring = thread.submit(transfer, client, server, payload)
        for rate in (3, 5, 2, 6, 4):
            lab.install(A, *ROUTES, limits=[limit(B, rate)])
        received, seconds = transferring.result()

    assert received == payload
    assert 8 / 6 < seconds < 15
    assert queue()["bytes"] > len(payload), "one queue has carried all of it"


def test_offered_and_sent_bytes_are_reported(lab):
    lab.install(A, *ROUTES, limits=[limit(B, 0.2, dscp=34)])

    def totals():
        sources = lab.controller.telemetry[A].sources if A in lab.controller.telemetry else []
        return next((s for s in sources if s.destination.dscp == 34), None)

    with lab.traffic(udp(A, B, 500, dscp=34)):
        first = lab.wait_for("counters", lambda: (now := totals()) and now.sent_bytes and now)
        second = lab.wait_for("more", lambda: (now := totals()) != first and now)

    sent, offered = second.sent_bytes - first.sent_bytes, second.offered_bytes - first.offered_bytes
    assert sent / offered == pytest.approx(0.25, abs=0.03)


def test_an_agent_mends_a_tree_that_was_removed(lab):
    lab.install(A, *ROUTES, limits=[limit(B, 0.4)])

    lab.wan.run(A, "tc", "qdisc", "del", "dev", "eth0", "root")

    lab.wait_for(
        "a filter", lambda: "match" in lab.wan.run(A, "tc", "filter", "show", "dev", "eth0")
    )
    assert lab.delivered(udp(A, B, 500)) == pytest.approx([0.5], abs=0.04)
