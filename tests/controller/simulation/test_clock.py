"""Steps of the wall clock."""

import asyncio
import re
from pathlib import Path

import pytest

import nines_controller
from tests.controller.simulation.networks import asking, network

PAIR = network({"AB": 10}, {"AB": 5})
DAY, YEAR = 86_400, 365 * 86_400
STEPS = [3600, -3600, 40 * YEAR, -40 * YEAR]


async def spent(wan):
    return (1 - (await wan.status()).classes[0].error_budget) * 0.01 * 30 * DAY


async def outage(wan, seconds, step=0):
    wan.set_down("AB")
    await asyncio.sleep(seconds / 2)
    wan.clock.step(step)
    await asyncio.sleep(seconds / 2)
    wan.set_down()
    await wan.settled()


@pytest.mark.parametrize("step", STEPS)
def test_accounts_count_true_seconds_through_a_step_and_back(play, step):
    @play(PAIR)
    async def _(wan):
        await wan.call("SubmitRequest", asking("r", 1, duration=100))
        await outage(wan, 20, step)
        await outage(wan, 10, -step)
        assert await spent(wan) == pytest.approx(30, abs=0.1)
        assert await wan.metric("nines_clock_steps_total") == 2
        assert await wan.metric("nines_plan_age_seconds") == pytest.approx(43, abs=2)
        assert [status.state for status in await wan.requests()] == ["active"]
        await asyncio.sleep(65)
        (status,) = await wan.requests()
        assert (status.state, status.achieved_availability) == (
            "ended",
            pytest.approx(0.7, abs=0.002),
        )


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("reboot", [False, True])
def test_a_step_between_two_controllers_erases_no_account(play, step, reboot):
    @play(PAIR)
    async def _(wan):
        await wan.call("SubmitRequest", asking("open", 1))
        await wan.call("SubmitRequest", asking("timed", 1, duration=1000))
        await outage(wan, 20)
        for seconds in (step, -step):
            await wan.crash()
            wan.clock.step(seconds)
            if reboot:
                wan.clock.reboot()
            await wan.restart()
            assert await spent(wan) == pytest.approx(20, abs=0.1)
            states = {status.request.name: status.state for status in await wan.requests()}
            assert states["open"] == "active"
            # After a reboot, nothing tells a step forward from a long absence.
            assert reboot or states["timed"] == "active"


def test_time_without_a_controller_counts_towards_a_requests_end(play):
    @play(PAIR)
    async def _(wan):
        await wan.call("SubmitRequest", asking("r", 1, duration=1000))
        for state in ("active", "ended"):
            await wan.crash()
            await asyncio.sleep(600)
            wan.clock.reboot()
            await wan.restart()
            assert [status.state for status in await wan.requests()] == [state]


def test_dates_after_a_step_are_the_wall_clocks(play):
    @play(PAIR)
    async def _(wan):
        wan.clock.step(YEAR)
        start = wan.clock.wall() + 30
        refusal = await wan.call("SubmitRequest", asking("r", 50, start=start, end=start + 30))
        assert (refusal.lower_rate.start, refusal.lower_rate.end) == (start, start + 30)
        for _ in range(2):
            verdict = await wan.call("SubmitRequest", refusal.lower_rate)
            assert (verdict.admitted, verdict.status.start) == (
                True,
                pytest.approx(start, abs=1e-3),
            )
        for state in ("waiting", "active", "ended"):
            assert [status.state for status in await wan.requests()] == [state]
            await asyncio.sleep(32)


@pytest.mark.parametrize("step", [3600, -3600])
def test_reaction_times_and_hold_downs_ignore_a_step(play, step):
    @play(PAIR)
    async def _(wan):
        for down in (["AB"], []) * 3:
            wan.set_down(*down)
            await asyncio.sleep(0.003)
            wan.clock.step(step)
            await asyncio.sleep(0.3)
        assert (await wan.status()).links[0].cause == "held down after flapping"
        assert (await wan.settled()).links[0].state == "up"
        assert await wan.metric("nines_reaction_seconds_count") == 6
        assert 0 < await wan.metric("nines_reaction_seconds_sum") < 1


def test_only_the_clock_reads_the_time():
    sources = Path(nines_controller.__file__).parent.glob("*.py")
    reading = re.compile(r"^(import time|from time )", re.MULTILINE)
    assert [path.name for path in sources if reading.search(path.read_text())] == ["clock.py"]
