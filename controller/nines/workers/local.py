"""Work in the calling thread, or on this machine's cores."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import ExitStack
from typing import Any, Self, TypeVar

from nines.errors import SolverError
from nines.pickling import dumps
from nines.threads import single_threaded_blas

__all__ = [
    "Item",
    "ProcessWorkers",
    "Progress",
    "Result",
    "Shared",
    "Workers",
    "chunks_of",
    "follow_parent",
    "usable_cores",
]

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

Progress = Callable[[str, int, int], None]
"""Is told what is being done, how much of it is, and the total (0 when that is not known)."""

_CHUNKS_PER_WORKER = 8


class Workers:
    """Does the work in the calling thread."""

    def __init__(self, *, progress: Progress | None = None) -> None:
        self.progress: Progress = progress or (lambda activity, done, total: None)
        self._limits = ExitStack()

    def map(
        self,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Sequence[Item],
        activity: str | None = None,
    ) -> Iterator[Result]:
        """Yield ``function(shared, item)`` for each item, in order."""
        for done, result in enumerate(self._run(function, shared, items), start=1):
            if activity:
                self.progress(activity, done, len(items))
            yield result

    def _run(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> Iterator[Result]:
        return (function(shared, item) for item in items)

    def close(self) -> None:
        """Stop whatever is running."""

    def __enter__(self) -> Self:
        self._limits.enter_context(single_threaded_blas())
        return self

    def __exit__(self, *exception: object) -> None:
        with self._limits:
            self.close()


class ProcessWorkers(Workers):
    """Uses this machine's cores, once the work on a shared value has outlasted ``patience``
    seconds: most plans are done before a new process could have imported numpy."""

    def __init__(
        self, count: int | None = None, progress: Progress | None = None, patience: float = 1.0
    ) -> None:
        super().__init__(progress=progress)
        self._count = count or usable_cores()
        self._patience = patience
        self._shared: object = None
        self._spent = 0.0
        self._pool: ProcessPoolExecutor | None = None

    def _run(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> Iterator[Result]:
        if shared is not self._shared:
            self.close()
            self._shared, self._spent = shared, 0.0
        for index, item in enumerate(items):
            if self._count > 1 and self._spent >= self._patience and index + 1 < len(items):
                yield from self._run_in_pool(function, items[index:])
                return
            started = time.monotonic()
            result = function(shared, item)
            self._spent += time.monotonic() - started
            yield result

    def _run_in_pool(
        self, function: Callable[[Any, Item], Result], items: Sequence[Item]
    ) -> Iterator[Result]:
        if self._pool is None:
            context = multiprocessing.get_context("spawn")  # HiGHS does not survive a fork.
            pickled = dumps(self._shared)
            self._pool = ProcessPoolExecutor(self._count, context, _start_worker, (pickled,))
        tasks = [dumps((function, chunk)) for chunk in chunks_of(items, self._count)]
        try:
            for results in self._pool.map(_run_chunk, tasks):
                yield from pickle.loads(results)
        except BrokenExecutor:
            self.close()  # The next call starts a new pool.
            raise SolverError("a worker process died, perhaps for lack of memory") from None

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self._pool = self._shared = None


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunks_of(items: Sequence[Item], workers: int) -> list[Sequence[Item]]:
    size = min(max(len(items) // (workers * _CHUNKS_PER_WORKER), 1), 16)
    return [items[start : start + size] for start in range(0, len(items), size)]


def follow_parent() -> None:
    """Make this child process leave Ctrl-C to its parent, and end when the parent does."""

    def watch(parent: multiprocessing.process.BaseProcess) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, args=(multiprocessing.parent_process(),), daemon=True).start()


_shared_value: object = None


def _start_worker(pickled: bytes) -> None:
    global _shared_value
    follow_parent()
    _shared_value = pickle.loads(pickled)


def _run_chunk(pickled: bytes) -> bytes:
    function, items = pickle.loads(pickled)
    with single_threaded_blas():
        return dumps([function(_shared_value, item) for item in items])
