import asyncio
import signal

import pytest

from nines_agent import tc

HARMLESS = ["qdisc show dev lo"]
ABSENT = "qdisc show dev nines-absent"


@pytest.fixture
async def runner(tc_on_path):
    yield (runner := tc.Tc())
    await runner.close()


async def test_a_listing_is_whole_however_tc_buffers_it(unflushing_tc):
    one = await tc.listing(HARMLESS)

    assert one.startswith("qdisc")
    assert await tc.listing(HARMLESS * 500) == one * 500
    with pytest.raises(OSError, match=r'tc failed: Cannot find device "nines-absent"$'):
        await tc.listing([ABSENT])


async def test_one_process_runs_batch_after_batch_but_not_for_ever(runner):
    process = (await runner.prepare()).process

    await runner.run(HARMLESS)
    await runner.run(HARMLESS)
    assert (await runner.prepare()).process is process

    await runner.run(HARMLESS * 2500)
    assert process.returncode == -signal.SIGKILL, "or its memory would grow for ever"


@pytest.mark.parametrize("before", [0, 3, 1500])
async def test_a_refused_command_is_named_and_does_not_spoil_the_next_batch(runner, before):
    await runner.run(HARMLESS * 2)

    with pytest.raises(tc.CommandError, match="tc failed: Cannot find device") as refusal:
        await runner.run([*HARMLESS * before, ABSENT, *HARMLESS])

    assert refusal.value.command == ABSENT
    await runner.run(HARMLESS)


async def test_a_command_that_makes_tc_exit_is_reported(runner):
    with pytest.raises(OSError, match=r"tc failed: .*not complete"):
        await runner.run(["qdisc show dev"])

    await runner.run(HARMLESS)


async def test_a_process_that_dies_or_hangs_is_replaced_once_it_has_gone(runner, monkeypatch):
    dead = (await runner.prepare()).process
    dead.kill()
    dead.wait()
    await runner.run(HARMLESS)

    hung = (await runner.prepare()).process
    hung.send_signal(signal.SIGSTOP)
    with monkeypatch.context() as patch:
        patch.setattr(tc, "_TIMEOUT_SECONDS", 0.05)
        with pytest.raises(OSError, match="has not answered"):
            await runner.run(HARMLESS)

    assert hung.returncode == -signal.SIGKILL
    await runner.run(HARMLESS)


async def test_a_cancelled_batch_leaves_no_tc_at_work(runner):
    process = (await runner.prepare()).process
    process.send_signal(signal.SIGSTOP)

    with pytest.raises(TimeoutError):
        await asyncio.wait_for(runner.run(HARMLESS), 0.05)

    assert process.returncode == -signal.SIGKILL
