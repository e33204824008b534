"""Changes to the network file that remove much of it."""

import asyncio
from itertools import permutations

import pytest

from nines_controller.planning.network_file import NetworkFile
from nines_protos.v1 import operator_pb2 as api
from tests.controller.simulation.networks import network
from tests.controller.simulation.wan import RefusedError

LINKS = dict.fromkeys(["AB", "BC", "CD", "DA", "AC", "BD"], 100)
PAIRS = list(permutations("ABCD", 2))


def with_flows(count):
    return network(LINKS, dict.fromkeys(PAIRS[:count], 1), policy={"cutoff": 1e-4})


async def live(wan, written=None):
    """How many flows are in force, and whether the file is held."""
    if written:
        wan.write(written)
    held = (await wan.settled()).file_held
    assert await wan.metric("nines_network_file_held") == held
    return len(await wan.flows()), held


@pytest.mark.parametrize("by", ["ninesctl reload", "SIGHUP"])
def test_a_cut_file_waits_for_a_confirmation_that_lasts(play, caplog, by):
    @play(with_flows(12))
    async def _(wan):
        assert await live(wan, with_flows(4)) == (12, True)
        assert "removes 8 of 12 flows" in (await wan.status()).error
        assert "removes 8 of 12 flows" in caplog.text
        await wan.restart()
        assert await live(wan) == (12, True)
        await (wan.replica.reload() if by == "SIGHUP" else wan.call("Reload", api.ReloadRequest()))
        await wan.restart()
        assert await live(wan) == (4, False)


def test_a_file_that_is_put_back_or_cut_while_nobody_runs(play):
    @play(with_flows(12))
    async def _(wan):
        await wan.crash()
        wan.write(with_flows(4))
        await wan.restart()
        assert await live(wan) == (12, True)
        assert await live(wan, with_flows(12)) == (12, False)


def test_small_cuts_add_up_across_restarts_until_confirmed(play):
    @play(with_flows(10))
    async def _(wan):
        for count in (12, 11, 10):
            assert await live(wan, with_flows(count)) == (count, False)
        await wan.restart()
        assert await live(wan, with_flows(9)) == (10, True)
        await wan.call("Reload", api.ReloadRequest())
        assert await live(wan, with_flows(8)) == (8, False)


def test_a_confirmation_that_cannot_be_stored_does_not_happen(play):
    @play(with_flows(12))
    async def _(wan):
        wan.write(with_flows(4))
        wan.disk.full = True
        with pytest.raises(RefusedError, match="not stored"):
            await wan.call("Reload", api.ReloadRequest())
        assert await live(wan) == (12, True)


@pytest.mark.parametrize(("confirmed", "flows"), [(False, 12), (True, 4)])
def test_a_standby_goes_by_what_the_leader_accepted(play, confirmed, flows):
    @play(with_flows(12))
    async def _(wan):
        standby = NetworkFile(wan.settings)
        wan.write(with_flows(4))
        assert not await standby.reload(confirmed=False)
        assert standby.held
        if confirmed:
            await wan.call("Reload", api.ReloadRequest())
        await standby.recover(wan.disk)
        assert (len(standby.network.flows), bool(standby.held)) == (flows, not confirmed)


def test_another_network_in_another_file_is_not_a_cut(play):
    @play(with_flows(12))
    async def _(wan):
        wan.path = wan.path.with_name("other.json")
        wan.write(with_flows(4))
        await wan.restart(source=str(wan.path))
        assert await live(wan) == (4, False)


def test_without_the_watcher_only_a_reload_reads_the_file(play):
    @play(with_flows(11), watch=False)
    async def _(wan):
        wan.write(with_flows(12))
        await asyncio.sleep(400)
        assert await live(wan) == (11, False)
        await wan.call("Reload", api.ReloadRequest())
        assert await live(wan) == (12, False)
