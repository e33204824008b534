import asyncio

import pytest

from nines_agent import tc

LISTING = ["qdisc show dev lo"]


@pytest.fixture
def started(program, monkeypatch):
    """Every `tc` so far."""
    monkeypatch.setenv("PATH", "/usr/sbin:/sbin", prepend=":")
    program("tc")
    processes, start = [], tc._start
    monkeypatch.setattr(tc, "_RESPITE_SECONDS", 0)
    monkeypatch.setattr(tc, "_start", lambda: processes.append(start()) or processes[-1])
    yield processes
    for process in processes:
        if not process.stdin.closed:
            process.communicate()


async def waiting(started):
    while started[-1].returncode is not None:  # noqa: ASYNC110
        await asyncio.sleep(0)
    return started[-1]


async def test_a_batch_goes_to_the_process_that_was_waiting_for_it(started):
    runner = tc.Tc()
    listing = await runner.run(LISTING)
    ready = await waiting(started)

    assert listing.startswith("qdisc")
    assert (await runner.run(LISTING)).startswith("qdisc")
    assert ready.returncode == 0


async def test_neither_a_bad_batch_nor_a_killed_process_spoils_the_next(started):
    runner = tc.Tc()
    with pytest.raises(OSError, match=r"tc failed: .*nines-absent"):
        await runner.run(["qdisc show dev nines-absent"])
    ready = await waiting(started)
    ready.kill()
    ready.wait()

    assert (await runner.run(LISTING)).startswith("qdisc")
