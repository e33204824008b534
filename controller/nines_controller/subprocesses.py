"""Long work in a process of its own, where it can neither delay the event loop nor crash it."""

import asyncio
import os
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, suppress
from typing import Any

from nines import InputError, SolverError
from nines.subprocesses import ChildProcess

__all__ = ["first_from_child", "from_child"]

_Work = Callable[..., Iterator[Any]]

_NICENESS = 10
_SECONDS_TO_EXIT = 1.0


async def from_child(work: _Work, *arguments: object) -> AsyncGenerator[Any]:
    """Yield what the generator ``work(*arguments)`` yields in a new process.

    Its ``InputError`` is raised here; any other failure is a ``SolverError``. Closing this
    generator ends the process. What follows the first result is background work, at low priority.
    """
    starting = asyncio.create_task(asyncio.to_thread(_start, work, arguments))
    try:
        child = await asyncio.shield(starting)
        while (message := await asyncio.to_thread(child.receive)) is not None:
            if isinstance(message, Exception):
                raise message
            yield message
    except EOFError:
        raise SolverError("the planning process died") from None
    finally:
        await asyncio.shield(_stop(starting))


async def first_from_child(work: _Work, *arguments: object) -> Any:
    async with aclosing(from_child(work, *arguments)) as results:
        return await anext(results)


def _start(work: _Work, arguments: tuple[object, ...]) -> ChildProcess:
    """A plan in force fills its caches in other threads, and a failure must not wait for a lock.
    So if one grows while the arguments are pickled, that starts over. There are only so many."""
    while True:
        try:
            return ChildProcess(_messages, work, arguments)
        except OSError as error:
            raise SolverError(f"cannot start a planning process: {error.strerror}") from None
        except RuntimeError as error:
            if "during iteration" not in str(error):
                raise


async def _stop(starting: asyncio.Task[ChildProcess]) -> None:
    """A process that is still being started is stopped too."""
    with suppress(SolverError):
        await asyncio.to_thread((await starting).close, _SECONDS_TO_EXIT)


def _messages(work: _Work, arguments: tuple[object, ...]) -> Iterator[object]:
    """The child's side: the results, and then an error or None."""
    try:
        for count, result in enumerate(work(*arguments)):
            yield result
            if not count:
                os.nice(_NICENESS)
    except (InputError, SolverError) as error:
        yield error
    else:
        yield None
