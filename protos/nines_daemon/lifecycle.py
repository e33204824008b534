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

from nines_daemon.settings_file import SettingsError

__all__ = ["exit_on_error", "serve"]


@contextmanager
def exit_on_error() -> Iterator[None]:
    """Turn what an operator can mend into a message and exit status 2."""
    try:
        yield
    except (SettingsError, OSError) as error:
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
