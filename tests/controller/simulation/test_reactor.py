"""The reactor's states, seen from the sites."""

import asyncio

from nines_controller.failover.responder import Responder
from nines_protos.v1 import operator_pb2 as api
from tests.controller.simulation.networks import network

PARALLEL = network({"AB1": 10, "AB2": 10}, {"AB": 15})


def test_an_answer_that_fails_is_tried_again(play, monkeypatch):
    @play(PARALLEL)
    async def _(wan):
        with monkeypatch.context() as patch:
            patch.setattr(Responder, "respond", None)
            wan.set_down("AB1")
            await asyncio.sleep(2.5)
            status = await wan.status()
        assert not status.settled
        assert "cannot allocate" in status.error
        assert not (await wan.settled()).error
        assert wan.loads() == {("AB2", "A"): 10}


def test_a_failure_cuts_a_planned_change_short(play):
    @play(PARALLEL)
    async def _(wan):
        demand = {"source": "B", "target": "A", "rate": 15}
        wan.on_install = lambda: wan.set_down("AB1")
        await wan.call("SetDemands", api.SetDemandsRequest(demands=[demand]))
        (reaction,) = (await wan.settled()).reactions
        assert reaction.lost == ["AB1"]
        assert wan.loads() == {("AB2", "A"): 10, ("AB2", "B"): 10}
