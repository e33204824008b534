"""Requests through restarts, new flags, lost capacity and a failing solver."""

import asyncio

import pytest

from nines import SolverError
from nines.admission import supply
from nines.schemes.flexile.plan import FlexilePlan
from nines_protos.v1 import operator_pb2 as api
from nines_protos.v1.intent_pb2 import ENCAPSULATION_VXLAN
from tests.controller.simulation.networks import asking, network
from tests.controller.simulation.wan import RefusedError

PARALLEL = network({"AB1": 10, "AB2": 10}, {"AB": 6})


async def listed(wan, *fields):
    return [tuple(getattr(status, field) for field in fields) for status in await wan.requests()]


@pytest.mark.parametrize("crash", [False, True])
def test_a_name_that_is_used_again_keeps_its_refund_and_gets_a_new_account(play, crash):
    @play(PARALLEL)
    async def _(wan):
        await wan.call("SubmitRequest", asking("r", 2))
        wan.set_down("AB1", "AB2")
        await asyncio.sleep(10)
        wan.set_down()
        await wan.settled()
        await wan.call("CancelRequest", api.CancelRequestRequest(name="r"))
        await wan.call("SubmitRequest", asking("r", 3))
        await (wan.restart() if crash else wan.settled())
        assert await listed(wan, "state", "sla", "refund") == [
            ("cancelled", "missed", 25),
            ("active", "met", 0),
        ]
        assert await wan.metric("nines_refunds_owed") == 25


def test_a_request_that_can_no_longer_be_kept_says_so_until_it_can(play):
    @play(network({"AB1": 10, "AB2": 10}, {}))
    async def _(wan):
        request = asking("r", 15, start=wan.clock.wall() + 1000)
        assert (await wan.call("SubmitRequest", request)).admitted
        await wan.call("Drain", api.DrainRequest(link="AB1", force=True))
        for status in (await wan.settled(), await wan.restart()):
            assert status.warnings == ["these requests can no longer be promised: 'r'"]
        assert await listed(wan, "sla", "unkept") == [("broken", True)]
        assert await wan.metric("nines_requests_unkept") == 1
        verdict = await wan.call("SubmitRequest", request)
        assert (verdict.admitted, verdict.cause) == (False, "broken")

        await wan.call("Undrain", api.UndrainRequest(link="AB1"))
        assert not (await wan.settled()).warnings
        assert await listed(wan, "sla", "unkept") == [("met", False)]
        assert await wan.metric("nines_requests_unkept") == 0


def test_a_restart_answers_without_evaluating_the_plan(play, monkeypatch):
    @play(PARALLEL, scheme="smore")
    async def _(wan):
        port = (await wan.call("SubmitRequest", asking("r", 7))).status.ports.first
        await wan.settled()
        await wan.crash()
        wan.set_down("AB1")
        monkeypatch.setattr("nines_controller.planning.jobs.promises_of", None)
        monkeypatch.setattr(supply.Floors, "of", None)
        await wan.start()
        await wan.until(lambda: ("AB1", "A") not in wan.loads())
        assert wan.limits() == pytest.approx({("A", "B", 0): 3, ("A", "B", port): 7})


@pytest.mark.parametrize("scheme", ["lancet", "ecmp"])
def test_a_stored_plan_that_the_new_flags_cannot_use_is_made_afresh(play, caplog, scheme):
    @play(PARALLEL, scheme=scheme)
    async def _(wan):
        wan.set_down("AB1", "AB2")
        await asyncio.sleep(10)
        budget = (await wan.status()).classes[0].error_budget
        await asyncio.sleep(2)
        wan.set_down()
        status = await wan.restart(scheme="flexile", vxlan=True)
        assert (status.scheme, status.error) == ("flexile", "")
        assert status.classes[0].error_budget <= budget < 1
        assert wan.switches["A"].encapsulation == ENCAPSULATION_VXLAN
        assert "planning afresh" in caplog.text


def test_requests_outlast_a_plan_that_cannot_be_read(play):
    @play(PARALLEL)
    async def _(wan):
        await wan.call("SubmitRequest", asking("r", 2))
        await wan.settled()
        limits, record = wan.limits(), await wan.disk.load("plan", dict)
        text = record["text"].replace('"flexile"', '"uninstalled"')
        await wan.disk.put("plan", record | {"text": text})
        await wan.restart()
        assert (await listed(wan, "state", "sla"), wan.limits()) == ([("active", "met")], limits)


def test_requests_outlast_a_scheme_that_cannot_serve_them(play):
    @play(PARALLEL)
    async def _(wan):
        for name in ("kept", "cancelled"):
            await wan.call("SubmitRequest", asking(name, 2))
        status = await wan.restart(scheme="ecmp")
        assert (status.scheme, status.error) == ("ecmp", "")
        assert "requests need a scheme that uses tunnels" in status.warnings[0]
        with pytest.raises(RefusedError, match="uses tunnels"):
            await wan.call("SubmitRequest", asking("another", 1))
        await wan.call("CancelRequest", api.CancelRequestRequest(name="cancelled"))
        await wan.restart(scheme="bate")
        assert await listed(wan, "state", "unkept") == [("cancelled", False), ("active", False)]
        assert (await wan.requests())[1].achieved_availability < 0.99
        assert wan.limits()["A", "B", 16384] == 2


@pytest.mark.parametrize("failing", ["the plan", "recovery"])
def test_a_failure_is_answered_when_the_solver_fails(play, monkeypatch, caplog, failing):
    def fail(*_, **__):
        raise SolverError("HiGHS gave up")

    @play(network(dict.fromkeys(["AB1", "AB2", "AB3", "AB4"], 5), {"AB": 12}), cache_bytes=0)
    async def _(wan):
        port = (await wan.call("SubmitRequest", asking("r", 4))).status.ports.first
        await wan.settled()
        spare = [
            k
            for k in wan.ports["A"]
            if k not in (await wan.requests())[0].flows[0].tunnels[0].links
        ]
        with monkeypatch.context() as patch:
            if failing == "recovery":
                patch.setattr("nines_controller.failover.responder.recover", fail)
            else:
                patch.setattr(FlexilePlan, "allocate", fail)
            wan.set_down(*spare[:2])
            status = await wan.settled()
        assert "HiGHS gave up" in status.fallback
        assert status.fallback in status.warnings[0]
        assert status.fallback in caplog.text
        assert await wan.metric("nines_allocation_fallback") == 1
        assert not any(link in wan.down for link, _ in wan.loads())
        assert max(wan.loads().values()) == pytest.approx(5, rel=1e-5)
        assert wan.limits()["A", "B", port] > 0 < wan.limits()["A", "B", 0]

        wan.set_down()
        assert not (await wan.settled()).fallback
        assert await wan.metric("nines_allocation_fallbacks_total") == 1
