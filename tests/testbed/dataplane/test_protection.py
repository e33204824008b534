"""Link protection and segment routing on real switches, under the real controller."""

import os
import time
from functools import partial

import pytest

from nines import Flow, Link, Network, Site, TrafficClass, load_network, make_plan
from nines_testbed.testbed import Testbed as Deployment
from nines_testbed.traffic.generator import TrafficGenerator
from nines_testbed.traffic.scaling import streams_of
from tests.testbed.lab import expect_delivery, expect_steady, lost_since, sent_by_end

pytestmark = pytest.mark.emulation

# Packets are sent in batches this far apart, so an outage may be that much longer than its losses.
TICK = 0.01


def outage(wan, traffic, link):
    """Cut a link. Returns an upper bound on the seconds for which packets were lost."""
    start = time.time()
    wan.fail([link])
    traffic.measure(0.3)
    lost = lost_since(traffic, start)
    return max(lost, default=0) - min(lost, default=0) + 2 * TICK


def loads(wan, seconds):
    """Mbit/s on each link from each of its ends."""
    start, before = time.monotonic(), sent_by_end(wan, "bytes")
    time.sleep(seconds)
    elapsed, after = time.monotonic() - start, sent_by_end(wan, "bytes")
    return {end: 8e-6 * (after[end] - before[end]) / elapsed for end in after}


def load_error(wan, plan, failed, seconds):
    """The largest gap between a link's measured and modelled load, as a share of its capacity."""
    allocation, network = plan.respond(failed), plan.network
    offered, _ = allocation.carry(allocation.passing)
    measured = loads(wan, seconds)
    ends = [(link, site) for link in network.links for site in (link.source, link.target)]
    return max(
        abs(measured[link.id, site] - load) / link.capacity
        for (link, site), load in zip(ends, offered * allocation.passing, strict=True)
    )


def test_lancet_survives_one_failure_alone_and_two_that_r3_does_not():
    network = load_network("example:detours")
    with (
        Deployment.start(network, "lancet", f"lancet-{os.getpid()}") as testbed,
        TrafficGenerator(testbed.wan, streams_of(network, 2000)) as traffic,
    ):
        wan = testbed.wan
        testbed.daemons.stop("controller")
        outages = []
        for link in [link for (link, _), load in loads(wan, 0.3).items() if load > 1]:
            outages.append(outage(wan, traffic, link))
            expect_delivery(traffic, [1, 1], tolerance=0.05, seconds=0.5)
            wan.restore([link])
            traffic.measure(0.3)
        assert min(outages) < 0.05, "a busy machine may delay some, but hardly all"

        testbed.daemons.restart("controller")
        testbed.settle("the controller's return")
        for first, second in (("A-B", "A-C"), ("A-C", "A-B")):
            testbed.time_failure([first])
            testbed.daemons.stop("controller")
            testbed.set_down([first, second])
            traffic.measure(0.2)
            # The first answer protects against the second failure.
            expect_delivery(traffic, [1, 1], tolerance=0.05, seconds=0.5)
            testbed.daemons.restart("controller")
            testbed.settle("the answer to both")
            expect_delivery(traffic, [1, 1], tolerance=0.05, seconds=0.5)
            testbed.restore(testbed.down)

        testbed.change_scheme("r3")
        testbed.time_failure(["A-B"])
        expect_delivery(traffic, [1, 1], tolerance=0.05, seconds=0.5)
        testbed.time_failure(["A-C"])
        expect_delivery(traffic, [0, 0], tolerance=0, seconds=0.5)


def test_sruf_loads_the_links_as_its_model_says():
    demands = {"AF": 4, "DC": 3, "AB": 3, "EB": 2, "FA": 2}
    network = Network(
        name="grid",
        sites=tuple(map(Site, "ABCDEF")),
        links=tuple(
            Link(f"{a}-{b}", a, b, 8, failure_probability=0.01)
            for a, b in ("AB", "BC", "DE", "EF", "AD", "BE", "CF")
        ),
        classes=(TrafficClass("gold", 0.99),),
        flows=tuple(Flow(a, b, "gold", demand) for (a, b), demand in demands.items()),
    )
    plan = make_plan(network, "sruf")
    routes, sites = plan.routes, len(network.sites)
    assert (routes.second // sites != routes.second % sites).any(), "some route has two segments"
    with (
        Deployment.start(network, "sruf", f"sruf-{os.getpid()}") as testbed,
        TrafficGenerator(testbed.wan, streams_of(network, 3000)) as traffic,
    ):
        for failed in ([], ["B-E"], ["B-C"]):
            testbed.set_down(failed)
            testbed.settle("the shortest paths")
            traffic.measure(0.3)
            error = partial(load_error, testbed.wan, plan, failed, 2)
            expect_steady(error, pytest.approx(0, abs=0.05))
