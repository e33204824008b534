"""A machine for the real controller to run on, in simulated time: its loop, clocks, processes and
disk. Every delay is drawn from a seed, so a run can be repeated."""

import asyncio
import pickle
import selectors
from contextlib import ExitStack, contextmanager
from unittest import mock

from nines_controller.clock import Clock
from nines_controller.store import Store, StoreError

QUICKEST_PROCESS = 0.3


class _Selector(selectors.DefaultSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "every task waits for another"
        self.now += timeout
        return []


class Loop(asyncio.SelectorEventLoop):
    """It skips to the next timer instead of sleeping. A thread's work is done in one piece."""

    def __init__(self, random):
        self._timer, self._random = _Selector(), random
        super().__init__(self._timer)

    def time(self):
        return self._timer.now

    def run_in_executor(self, executor, work, *arguments):
        async def thread():
            await asyncio.sleep(self._random.uniform(0, 0.005))
            result = work(*arguments)
            await asyncio.sleep(self._random.uniform(0, 0.005))
            return result

        return self.create_task(thread())


class FakeClock(Clock):
    """The loop's time is the true one."""

    def __init__(self):
        self.wall_at_start, self._booted_at = 1_800_000_000.0, -1000.0

    def wall(self):
        return self.wall_at_start + asyncio.get_running_loop().time()

    def monotonic(self):
        return asyncio.get_running_loop().time() - self._booted_at

    def boot(self):
        return str(self._booted_at)

    def step(self, seconds):
        self.wall_at_start += seconds

    def reboot(self):
        self._booted_at = asyncio.get_running_loop().time()


class Disk(Store):
    """A write takes a moment, and is durable a moment before its caller learns so."""

    def __init__(self):
        super().__init__()
        self.documents, self.full = {}, False

    def __str__(self):
        return "the disk"

    async def campaign(self):
        return 0

    async def deposed(self):
        await asyncio.Event().wait()

    async def aclose(self):
        pass

    async def _read(self, key):
        return self.documents.get(key)

    async def _write(self, key, packed):
        await asyncio.sleep(0.005)
        if self.full:
            raise StoreError("the disk is full")
        self.documents[key] = packed
        await asyncio.sleep(0.005)

    def after_a_crash(self):
        """What a new process finds. The old one's writes no longer reach it."""
        disk = Disk()
        disk.documents = dict(self.documents)
        return disk


@contextmanager
def processes(random):
    """Do the work of child processes here, on copies of its arguments."""

    def copied(value):
        return pickle.loads(pickle.dumps(value))

    async def from_child(work, *arguments):
        arguments = copied(arguments)
        await asyncio.sleep(random.uniform(QUICKEST_PROCESS, 1.0))
        for result in work(*arguments):
            yield copied(result)
            await asyncio.sleep(random.uniform(0, 1.0))

    with ExitStack() as stack:
        for module in ("subprocesses", "planning.planner", "controller"):
            stack.enter_context(mock.patch(f"nines_controller.{module}.from_child", from_child))
        yield
