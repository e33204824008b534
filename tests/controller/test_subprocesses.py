import asyncio
import os
import signal
import time
from pathlib import Path

import pytest

from nines import InputError, SolverError
from nines.subprocesses import ChildProcess
from nines_controller.subprocesses import first_from_child, from_child
from tests.controller.rig import eventually


class Filling:
    """Adds to a cache while that is being pickled, as another thread would."""

    def __init__(self, cache):
        self.cache = cache

    def __reduce__(self):
        self.cache["late"] = 1
        return int, ()


async def test_a_cache_that_grows_while_it_is_sent_to_a_child_arrives_whole():
    cache = {}
    cache |= {"first": Filling(cache), "second": 2}
    assert await first_from_child(iter, [cache]) == {"first": 0, "second": 2, "late": 1}


def children():
    tasks = Path("/proc/self/task").glob("*/children")
    return {pid for task in tasks for pid in task.read_text().split()}


async def test_a_childs_error_is_raised_here_and_its_death_is_an_error():
    def refuse():
        raise InputError("no such link")

    with pytest.raises(InputError, match="no such link"):
        await first_from_child(refuse)
    with pytest.raises(SolverError, match="died"):
        await first_from_child(os._exit, 3)


async def test_a_child_that_is_closed_unwinds(tmp_path):
    def work(mark):
        try:
            yield "started"
            time.sleep(600)
        finally:
            mark.touch()

    results = from_child(work, mark := tmp_path / "unwound")
    assert await anext(results) == "started"
    await results.aclose()
    assert mark.exists()


async def test_a_child_that_is_cancelled_as_it_starts_does_not_stay():
    before = children()
    call = asyncio.create_task(first_from_child(time.sleep, 600))
    await asyncio.sleep(0)
    call.cancel()
    await asyncio.wait([call])
    await eventually(lambda: children() <= before)


def test_a_child_that_is_stopped_inside_a_finaliser_prints_nothing(capfd):
    def work():
        class Lingering:
            def __del__(self):
                os.kill(os.getpid(), signal.SIGTERM)
                time.sleep(60)

        Lingering()
        yield "the exit was swallowed"

    child = ChildProcess(work)
    assert child.receive(60) == "the exit was swallowed"
    child.close()
    assert capfd.readouterr().err == ""
