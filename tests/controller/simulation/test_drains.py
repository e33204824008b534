"""Drains, given the links that are down."""

import asyncio

import pytest

from nines_protos.v1 import operator_pb2 as api
from tests.controller.simulation.networks import asking, network

PARALLEL = {"AB1": 10, "AB2": 10}


@pytest.mark.parametrize("dry_run", [False, True])
@pytest.mark.parametrize("fails", ["before", "while it is planned"])
def test_the_last_link_that_is_up_is_not_drained(play, dry_run, fails):
    @play(network(PARALLEL, {"AB": 5}))
    async def _(wan):
        if fails == "before":
            wan.set_down("AB1")
            await wan.settled()
        call = asyncio.create_task(wan.call("Drain", api.DrainRequest(link="AB2", dry_run=dry_run)))
        await asyncio.sleep(0.1)
        wan.set_down("AB1")
        verdict = await call
        (gold,) = verdict.classes
        assert (verdict.drained, verdict.down) == (False, ["AB1"])
        assert (gold.worst_loss_before, gold.worst_loss_after) == (0, 1)
        assert "with AB1 down" in verdict.broken[0]
        await wan.settled()
        assert wan.loads() == {("AB2", "A"): 5}


def test_a_request_that_would_be_cut_off_stops_a_drain(play):
    @play(network(PARALLEL, {}))
    async def _(wan):
        await wan.call("SubmitRequest", asking("r", 5))
        assert not (await wan.call("Drain", api.DrainRequest(link="AB2", dry_run=True))).broken
        wan.set_down("AB1")
        verdict = await wan.call("Drain", api.DrainRequest(link="AB2"))
        assert not verdict.drained
        assert verdict.broken == [
            "with AB1 down, the request 'r' would at once go from 5 Mbit/s to 0"
        ]


def test_a_flow_that_is_cut_off_already_hides_no_other(play):
    @play(network(PARALLEL | {"AC": 10}, {"AB": 5, "AC": 5}))
    async def _(wan):
        wan.set_down("AB1", "AC")
        verdict = await wan.call("Drain", api.DrainRequest(link="AB2"))
        assert not verdict.drained
        assert "A → B (gold): from 0% to 100%" in verdict.broken[0]


@pytest.mark.parametrize("link", ["AB1", "AB2"])
def test_a_link_that_is_down_or_spare_is_drained(play, link):
    @play(network(PARALLEL | {"AB3": 10}, {"AB": 5}))
    async def _(wan):
        wan.set_down("AB1")
        verdict = await wan.call("Drain", api.DrainRequest(link=link))
        assert (verdict.drained, verdict.broken) == (True, [])
