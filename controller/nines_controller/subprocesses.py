"""Long work in a process of its own, where it can neither delay the event loop nor crash it."""

import asyncio
import multiprocessing
import os
import pickle
import signal
import sys
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing
from multiprocessing.connection import Connection
from typing import Any

from nines import InputError, SolverError
from nines.workers import follow_parent

__all__ = ["first_from_child", "from_child"]

_NICENESS = 10
_SECONDS_TO_EXIT = 1.0


async def from_child(work: Callable[..., Iterator[Any]], *arguments: object) -> AsyncGenerator[Any]:
    """Yield what the generator ``work(*arguments)`` yields in a new process.

    Its ``InputError`` is raised here; any other failure is a ``SolverError``. Closing this
    generator ends the process. What follows the first result is background work, at low priority.
    """
    context = multiprocessing.get_context("spawn")
    try:
        ours, theirs = context.Pipe()
        with theirs:
            process = context.Process(target=_serve, args=(theirs,))
            process.start()
    except OSError as error:
        raise SolverError(f"cannot start a planning process: {error.strerror}") from None
    try:
        await asyncio.to_thread(lambda: ours.send_bytes(_pickled((work, arguments))))
        while (message := await asyncio.to_thread(ours.recv)) is not None:
            if isinstance(message, Exception):
                raise message
            yield message
    except (EOFError, OSError):
        raise SolverError("the planning process died") from None
    finally:
        process.terminate()
        await asyncio.shield(asyncio.to_thread(_reap, process))


async def first_from_child(work: Callable[..., Iterator[Any]], *arguments: object) -> Any:
    async with aclosing(from_child(work, *arguments)) as results:
        return await anext(results)


def _pickled(value: object) -> bytes:
    """A plan in force fills its caches in other threads, and a failure must not wait for a lock.
    So pickling starts over if one grows meanwhile. There are only so many to fill."""
    while True:
        try:
            return pickle.dumps(value)
        except RuntimeError as error:
            if "during iteration" not in str(error):
                raise


def _reap(process: multiprocessing.process.BaseProcess) -> None:
    process.join(_SECONDS_TO_EXIT)
    process.kill()
    process.join()
    process.close()


def _serve(pipe: Connection) -> None:
    follow_parent()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # Unwind, so that workers are stopped.
    work, arguments = pipe.recv()
    try:
        for count, result in enumerate(work(*arguments)):
            pipe.send(result)
            if not count:
                os.nice(_NICENESS)
    except (InputError, SolverError) as error:
        pipe.send(error)
    else:
        pipe.send(None)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
