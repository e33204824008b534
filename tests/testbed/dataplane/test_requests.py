"""Requests for bandwidth, from the controller down to packets."""

import os

import pytest

from nines import Link, Network
from nines_controller.intents import Numbering
from nines_protos.v1 import operator_pb2 as api
from nines_testbed.emulation.layout import HOST_INTERFACE
from nines_testbed.testbed import Testbed as Deployment
from nines_testbed.traffic.generator import Stream, TrafficGenerator
from tests.testbed.lab import A, B, C, capture, expect_delivery

pytestmark = pytest.mark.emulation

RATE = 2.4
# Two requests fit on the direct link. Only one fits on the detour, which is too frail to promise.
NETWORK = Network(
    name="narrow detour",
    links=(
        Link("direct", A, B, 5.5, failure_probability=0.01),
        Link("out", A, C, 2.5, failure_probability=0.2),
        Link("in", C, B, 2.5),
    ),
)


def submit(testbed, name, price, rate=RATE, **life):
    request = api.BandwidthRequest(
        name=name,
        availability=0.95,
        bandwidth=[{"source": A, "target": B, "rate": rate}],
        price=price,
        refunds=[{"below": 0.95, "refund": 0.5}],
        **life,
    )
    verdict = testbed.operator.SubmitRequest(request)
    assert verdict.admitted
    return verdict.status.ports.first


@pytest.mark.parametrize("encapsulation", ["mpls", "vxlan"])
def test_requests_are_delivered_kept_by_value_metered_and_removed(encapsulation):
    name = f"requests-{os.getpid()}"
    with Deployment.start(NETWORK, "bate", name, encapsulation=encapsulation) as testbed:
        wan, daemons = testbed.wan, testbed.daemons
        ports = [submit(testbed, "cheap", 10), submit(testbed, "dear", 1000)]
        brief = submit(testbed, "brief", 1, rate=0.1, duration=4)

        def has_rule(port):
            dump = "ovs-ofctl", "-O", "OpenFlow15", "dump-flows", wan.openflow_address(A)
            return f"tp_dst={port:#x}/" in wan.run(None, *dump)

        daemons.wait_for("the brief request's rules", lambda: has_rule(brief))
        with TrafficGenerator(wan, [Stream(A, B, 0, RATE, port=port) for port in ports]) as traffic:
            testbed.settle("the requests")
            expect_delivery(traffic, [1, 1])
            if encapsulation == "vxlan":
                tunnel = "tunnel", A, "direct"
                demands = [("demand", name, A, B) for name in ("cheap", "dear")]
                numbering = Numbering(vxlan=True, for_requests=True).covering([tunnel], demands)
                stamps = {numbering.stamp(demand, tunnel) for demand in demands}
                assert set(capture(wan, "direct", 100)) == stamps
            daemons.wait_for("the brief request to end", lambda: not has_rule(brief))

            testbed.time_failure(["direct"])
            leftover = [0.1 / RATE, 1]
            expect_delivery(traffic, leftover, tolerance=0.08)

            daemons.stop(daemons.agent(A))
            wan.run(A, "tc", "qdisc", "del", "dev", HOST_INTERFACE, "root")
            traffic.measure(0.6)  # For a queue to fill, if the meter should let it.
            expect_delivery(traffic, leftover, tolerance=0.08)
