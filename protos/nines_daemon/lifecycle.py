"""How a daemon runs until it is signalled, and how it exits when it cannot start."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import uvloop

__all__ = ["exit_on_error", "serve"]


@contextmanager
def exit_on_error(*others: type[Exception]) -> Iterator[None]:
    """Turn an OSError, or one of the `others`, into a message and exit status 2."""
    expected: tuple[type[Exception], ...] = (OSError, *others)
    try:
        yield
    except expected as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(2) from None


def serve(work: Coroutine[Any, Any, object]) -> None:
    """Run `work` until SIGINT or SIGTERM."""

    async def until_signalled() -> None:
        task = asyncio.create_task(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    # A full collection would otherwise walk every imported module, in the middle of a reaction.
    gc.freeze()
    uvloop.run(until_signalled())
