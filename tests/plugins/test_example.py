"""The example package, installed by pip, in the commands, the controller and on packets."""

import os
import signal
from pathlib import Path

import pytest

from nines import load_network, make_plan
from nines.conformance.networks import standard_networks
from nines_protos.v1 import operator_pb2 as api
from nines_protos.v1.intent_pb2 import ENCAPSULATION_VXLAN
from nines_testbed.testbed import Testbed as Deployment
from nines_testbed.traffic.generator import TrafficGenerator
from nines_testbed.traffic.scaling import streams_of
from tests.controller.intents.packets import Fabric
from tests.testbed.lab import expect_delivery

pytestmark = pytest.mark.usefixtures("example")

TRIANGLE, FOUR = "example:triangle", "example:four-datacenters"
REQUESTS = Path(__file__).parents[2] / "examples" / "requests" / "two-users.yaml"
NAMES = ["cspf", "in-turn", "primary-backup"]


def first_links(broker):
    """Of the site's flows. Other traffic has routes too, which name no class."""
    routes = [route for route in broker.held.routes if route.destination.HasField("dscp")]
    return {bucket.link for route in routes for bucket in route.forwarding.buckets}


@pytest.mark.parametrize("scheme", NAMES)
def test_it_conforms(command, scheme):
    assert command("nines", "check-scheme", scheme, "--json") == {"scheme": scheme, "faults": []}


def test_completion(command):
    typed = {"COMP_WORDS": "nines plan --scheme in", "COMP_CWORD": "3"}
    settings = os.environ | typed | {"_NINES_COMPLETE": "complete_bash"}
    assert command("nines", env=settings).stdout.split() == ["in-turn"]


def test_a_saved_plan_answers_and_names_the_package_that_it_needs(command, tmp_path, monkeypatch):
    saved = tmp_path / "plan.json"
    made = command("nines", "plan", TRIANGLE, "--scheme=primary-backup", "-o", saved, "--json")
    assert made["classes"][0]["percentile_loss"] == 0.5
    flows = command("nines", "what-if", saved, "--fail", "A-B", "--json")["flows"]
    assert [flow["loss"] for flow in flows] == [0.5, 0.5]
    assert command("nines", "explain", saved, "--json")["flows"][0]["percentile_loss"] == 0.5
    monkeypatch.delenv("PYTHONPATH")
    error = command("nines", "evaluate", saved, status=2).stderr
    assert "plan.json: the scheme 'primary-backup' needs the package example-schemes" in error


def test_a_comparison_and_its_report(command, tmp_path):
    line = "nines", "compare", TRIANGLE, "--scheme", ",".join(NAMES), "--scales=none"
    rows = command(*line, "--report", page := tmp_path / "page.html", "--json")["schemes"]
    losses = {row["scheme"]: row["classes"][0]["percentile_loss"] for row in rows}
    assert losses == {"cspf": 1, "in-turn": 0.5, "primary-backup": 0.5}
    assert all(name in page.read_text() for name in NAMES)


def test_requests(command):
    rows = command("nines", "admit", FOUR, REQUESTS, "--scheme=primary-backup", "--json")
    assert [row["admitted"] for row in rows["requests"]] == [True, True, False]
    line = "nines", "simulate", FOUR, "--requests=6", *(f"--scheme={name}" for name in NAMES)
    assert [row["scheme"] for row in command(*line, "--json")["results"]] == NAMES


def test_paths_without_tunnels_are_compiled_as_they_are_listed(example, monkeypatch):
    monkeypatch.syspath_prepend(example)
    from example_schemes.cspf import CspfPlan

    for network in standard_networks():
        plan = make_plan(network, CspfPlan)
        for failed in ([], *([link.id] for link in network.links)):
            allocation = plan.respond(failed)
            expected = {}
            for flow, links, _ in allocation.tunnels():
                for link in links:
                    expected[link] = expected.get(link, 0) + flow.demand
            loads, delivered = Fabric(plan, failed).carry(failed)
            assert [rate > 0 for rate in delivered] == (allocation.rates > 0).tolist()
            for link in network.links:
                both_ways = loads[link.id, link.source] + loads[link.id, link.target]
                assert both_ways == pytest.approx(expected.get(link.id, 0))


@pytest.mark.parametrize(
    ("scheme", "encapsulation"), [("primary-backup", "vxlan"), ("cspf", "mpls")]
)
async def test_the_controller_answers_a_failure_and_restarts(controllers, scheme, encapsulation):
    options = "--scheme", scheme, "--encapsulation", encapsulation
    controller = await controllers("example:detours", *options).start()
    brokers = await controller.attach()
    assert (await controller.settled()).scheme == scheme
    assert "A-C" in first_links(brokers["A"])
    brokers["A"].report(["A-C"])
    assert not (await controller.settled(["A-C"])).fallback
    assert first_links(brokers["A"]) == {"A-B"}
    assert (brokers["A"].held.encapsulation == ENCAPSULATION_VXLAN) == (encapsulation == "vxlan")

    controller.stop(signal.SIGKILL)
    await controller.start()
    again = await controller.attach(down=["A-C"])
    await controller.settled(["A-C"])
    assert all(again[site].held == brokers[site].held for site in brokers)
    assert "planning afresh" not in controller.log.read_text()

    if scheme == "primary-backup":  # Requests need tunnels.
        pair = {"source": "D", "target": "E", "rate": 1}
        request = api.BandwidthRequest(name="extra", availability=0.9, bandwidth=[pair])
        assert (await controller.operator.SubmitRequest(request)).status.planned_availability > 0.9


def test_vxlan_needs_tunnels(command, tmp_path):
    line = TRIANGLE, "--scheme=cspf", "--encapsulation=vxlan", "--state", tmp_path
    assert "--encapsulation mpls" in command("nines-controller", *line, status=2).stderr


@pytest.mark.emulation
def test_on_packets():
    network = load_network(TRIANGLE).with_demands_scaled(0.8)
    with (
        Deployment.start(network, "primary-backup", f"plugin-{os.getpid()}") as testbed,
        TrafficGenerator(testbed.wan, streams_of(network, 2000)) as traffic,
    ):
        testbed.time_failure(["A-B"])
        expect_delivery(traffic, [5 / 8, 5 / 8], tolerance=0.05)
        testbed.change_scheme("cspf")
        testbed.restore(["A-B"])
        expect_delivery(traffic, [1, 1], tolerance=0.05)
        testbed.time_failure(["A-C"])
        expect_delivery(traffic, [1, 2 / 8], tolerance=0.05)
