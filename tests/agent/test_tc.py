import signal

import pytest

from nines_agent import tc

LISTING = ["qdisc show dev lo"]


@pytest.fixture
async def runner(program, monkeypatch):
    monkeypatch.setenv("PATH", "/usr/sbin:/sbin", prepend=":")
    program("tc")
    yield (runner := tc.Tc())
    runner.close()


async def test_one_process_answers_each_batch_with_just_its_own_output(runner):
    listing = await runner.run(LISTING)
    process = runner._session.process

    assert listing.startswith("qdisc")
    assert await runner.run([]) == ""
    assert runner._session.process is process
    assert (await runner.run(LISTING * 5000)).count("qdisc") == 5000 * listing.count("qdisc")
    assert process.wait(10) == -signal.SIGKILL, "or its memory would grow for ever"


@pytest.mark.parametrize(
    ("command", "complaint"),
    [("qdisc show dev nines-absent", "nines-absent"), ("qdisc show dev", "not complete")],
    ids=["tc carries on", "tc exits"],
)
async def test_a_bad_batch_is_reported_and_does_not_spoil_the_next(runner, command, complaint):
    with pytest.raises(OSError, match=f"tc failed: .*{complaint}"):
        await runner.run([command])

    assert (await runner.run(LISTING)).startswith("qdisc")


async def test_a_process_that_dies_or_hangs_is_replaced(runner, monkeypatch):
    await runner.run([])
    runner._session.process.kill()
    runner._session.process.wait()
    assert (await runner.run(LISTING)).startswith("qdisc")

    runner._session.process.send_signal(signal.SIGSTOP)
    with monkeypatch.context() as patch:
        patch.setattr(tc, "_PATIENCE_SECONDS", 0.05)
        with pytest.raises(OSError, match="has not answered"):
            await runner.run(LISTING)
    assert (await runner.run(LISTING)).startswith("qdisc")
