"""Agents hold real traffic to the limits in an intent."""

import json
import os
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from nines_protos.traffic import Traffic
from nines_protos.v1.intent_pb2 import RateLimit
from tests.testbed.lab import (
    AC,
    UPPER,
    VIA_C_TO_B,
    A,
    B,
    C,
    delivered,
    expect_steady,
    intent,
    limit,
    lost_since,
    over,
    route,
    transfer,
    udp,
)

pytestmark = pytest.mark.emulation

ROUTES = route(B, over(UPPER)), route(C, over(AC))


def test_each_destination_and_class_has_its_own_limit(lab):
    limits = [limit(B, 0.4, dscp=46), limit(B, 0, dscp=10), limit(B, 0.2), limit(C, 0.6, dscp=46)]
    lab.install(A, *ROUTES, limits=limits)
    shares = {(B, 46): 0.5, (B, 10): 0, (B, 0): 0.25, (C, 46): 0.75, (C, 0): 1}

    lab.expect_delivery({udp(A, to, 500, dscp): share for (to, dscp), share in shares.items()})


def test_a_limit_is_raised_from_nothing_or_next_to_nothing_and_then_lifted(lab):
    stream = udp(A, B, 100, size=1500)
    for low in (0, 0.0001):
        lab.install(A, *ROUTES, limits=[limit(B, low)])
        lab.expect_delivery({stream: 0}, tolerance=0, seconds=0.3)
        lab.install(A, *ROUTES, limits=[limit(B, 0.6)])
        lab.expect_delivery({stream: 0.5}, tolerance=0.06)
    lab.install(A, *ROUTES)
    lab.expect_delivery({stream: 1})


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
    assert seconds > 8 / 6
    assert queue()["bytes"] > len(payload), "one queue has carried all of it"


def test_offered_and_sent_bytes_are_reported(lab):
    lab.install(A, *ROUTES, limits=[limit(B, 0.2, dscp=34)])

    def totals():
        sources = lab.controller.telemetry[A].sources if A in lab.controller.telemetry else []
        return next((s for s in sources if s.destination.dscp == 34), None)

    def share_sent():
        first = lab.wait_for("counters", lambda: (now := totals()) and now.sent_bytes and now)
        second = lab.wait_for("more", lambda: (now := totals()) != first and now)
        return (second.sent_bytes - first.sent_bytes) / (second.offered_bytes - first.offered_bytes)

    with lab.traffic(udp(A, B, 500, dscp=34)):
        expect_steady(share_sent, pytest.approx(0.25, abs=0.03))


def test_a_range_of_ports_has_a_limit_and_counters_of_its_own(lab):
    limits = [limit(B, 0.4, ports=(5001, 5010)), limit(B, 0.2, dscp=0)]
    lab.install(A, *ROUTES, limits=limits)
    streams = [udp(A, B, 250, port=port) for port in (5001, 5010, 5000, 5011)]

    def inside_and_outside():
        shares = delivered(traffic.measure(1))
        return [sum(shares[:2]) / 2, sum(shares[2:]) / 2]

    def counted():
        return any(
            each.destination.ports.last == 5010 and 0 < each.sent_bytes < each.offered_bytes
            for each in lab.controller.telemetry[A].sources
        )

    with lab.traffic(*streams) as traffic:
        expect_steady(inside_and_outside, pytest.approx([0.5, 0.25], abs=0.04))
    lab.wait_for("the range's counters", counted)


def test_a_meter_spares_an_obedient_host_and_holds_one_that_has_no_agent(lab):
    ports = (5001, 5010)
    routes = route(B, over(UPPER), over(AC, push=[VIA_C_TO_B]), ports=ports), *ROUTES
    metered, other = udp(A, B, 1000, port=5003), udp(A, B, 200)

    def meter(mbps):
        lab.install(A, *routes, limits=[limit(B, mbps, ports=ports, metered=True)])

    def lost_in_a_second():
        start = time.time()
        traffic.measure(1)
        return lost_since(traffic, start)

    meter(0.8)
    with lab.traffic(metered, other) as traffic:
        expect_steady(lost_in_a_second, [])

    lab.daemons.stop(lab.agents[A])
    lab.wan.run(A, "tc", "qdisc", "del", "dev", "eth0", "root")
    for mbps in (0.4, 0):
        meter(mbps)
        lab.expect_delivery({metered: mbps / 1.6, other: 1}, tolerance=0.04)

    lab.start_agent(A)
    meter(1)
    lab.install(A, *routes)
    assert "meter=" not in lab.ofctl(A, "dump-meters")
    assert lab.split(A, metered, packets=100).keys() == {UPPER, AC}


def test_more_limits_than_a_host_holds_are_refused_and_the_agent_recovers(lab):
    def ranges(count):
        """Of 60 filters each."""
        selectors = (
            Traffic(f"172.16.{n // 256}.{n % 256}/32", 0, (1, 65534)) for n in range(count)
        )
        return [RateLimit(destination=each.selector(), bits_per_second=1e6) for each in selectors]

    lab.install(A, *ROUTES, limits=[limit(B, 0.4)])
    lab.controller.send(A, intent(A, ROUTES, limits=[limit(B, 0.2), *ranges(600)]))

    error = lab.wait_for("an answer", lambda: lab.controller.answer(A)).error
    assert error.startswith("host h: 601 limits need 36,001 filters, and a host holds 32,768")
    lab.expect_delivery({udp(A, B, 500): 0.5})
    lab.install(A, *ROUTES, limits=[limit(B, 0.2), *ranges(70)])
    lab.expect_delivery({udp(A, B, 500): 0.25})


@pytest.mark.parametrize(
    "tampering",
    [
        ["qdisc del dev eth0 root"],
        ["filter del dev eth0 parent 9999: pref 10 handle {handle} u32"],
        [
            "class change dev eth0 classid 9999:1 htb rate 7mbit",
            "qdisc change dev eth0 parent 9999:2 handle 2: pfifo limit 777",
            "class add dev eth0 parent 9999: classid 9999:77 htb rate 7mbit",
            "filter add dev eth0 parent 9999: pref 1 u32 match u32 0 0 flowid 9999:77",
        ],
    ],
    ids=["all removed", "a filter removed", "changed and added"],
)
def test_an_agent_repairs_its_tree(lab, tampering):
    def tree():
        script = [f"{kind} show dev eth0" for kind in ("qdisc", "class", "filter")]
        listing = lab.wan.run(A, "tc", "-batch", "-", script=script)
        return sorted(re.findall(r"limit \d+p|rate \w+|match .*", listing))

    lab.install(A, *ROUTES, limits=[limit(B, 0.4321, ports=(9990, 9999)), limit(C, 1.2345678)])
    sound = tree()
    listing = lab.wan.run(A, "tc", "filter", "show", "dev", "eth0")
    handle = re.findall(r"fh (\S+) .*flowid 9999:1 ", listing)[-1]

    lab.wan.run(A, "tc", "-batch", "-", script=[t.format(handle=handle) for t in tampering])

    lab.wait_for("the same tree", lambda: tree() == sound)
