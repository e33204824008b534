"""A live network with several traffic matrices."""

import asyncio

import pytest

from nines_protos.v1 import operator_pb2 as api
from nines_protos.v1.site_pb2 import SiteReport
from tests.controller.simulation.networks import asking, network

MATRICES = [
    {
        "name": "quiet",
        "probability": 0.6,
        "scale": 0.5,
        "flows": [{"from": "B", "to": "A", "demand": 1}],
    },
    {"name": "busy", "probability": 0.4, "scale": 4},
]
PAIR = network({"AB": 10}, {"AB": 2, "BA": 2}, matrices=MATRICES)


def test_an_override_is_the_demand_under_every_matrix(play):
    @play(PAIR)
    async def _(wan):
        demands = [{"source": a, "target": b, "rate": 6} for a, b in ("AB", "BA")]
        await wan.call("SetDemands", api.SetDemandsRequest(demands=demands))
        for status in (await wan.settled(), await wan.restart()):
            assert status.classes[0].percentile_loss == 0
            assert [flow.demand for flow in (await wan.flows()).values()] == pytest.approx([6, 6])
            assert list(wan.limits().values()) == [6, 6]


def test_a_measured_demand_is_too(play):
    @play(PAIR, measured_demand=True, replan_interval=2)
    async def _(wan):
        to_b = {"prefix": wan.switches["B"].prefix, "dscp": 0}
        for second in range(2):
            counters = {"destination": to_b, "offered_bytes": second * 625_000}
            wan.send("A", SiteReport(telemetry={"time": second, "sources": [counters]}))
        await asyncio.sleep(25)
        assert (await wan.flows())["A", "B", "gold"].demand == pytest.approx(5 * 1.2, rel=1e-3)
        assert (await wan.status()).classes[0].percentile_loss == 0


def test_idle_capacity_lets_a_flow_reach_its_peak(play):
    @play(
        network(
            {"AB1": 5, "AB2": 5}, {"AB": 2}, matrices=[MATRICES[0] | {"flows": []}, MATRICES[1]]
        )
    )
    async def _(wan):
        assert wan.limits() == {("A", "B", 0): 8}
        wan.set_down("AB1")
        await wan.settled()
        assert wan.loads() == {("AB2", "A"): 5}


def test_a_request_comes_before_a_peak(play):
    @play(network({"AB1": 10, "AB2": 10}, {"AB": 2, "BA": 2}, matrices=MATRICES))
    async def _(wan):
        port = (await wan.call("SubmitRequest", asking("r", 6))).status.ports.first
        wan.set_down("AB1")
        await wan.settled()
        assert wan.limits() == pytest.approx(
            {("A", "B", 0): 4, ("A", "B", port): 6, ("B", "A", 0): 8}
        )
