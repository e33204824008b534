"""Run batches of `tc` commands."""

import asyncio
import subprocess
from collections.abc import Sequence
from contextlib import suppress

__all__ = ["Tc"]

# Whatever a batch was part of is over by then, and not slowed by the start of the next process.
_RESPITE_SECONDS = 0.25


class Tc:
    """Starting `tc` takes longer than most batches do, so the next one is kept waiting for its
    input. It ends when that closes, however this process ends."""

    def __init__(self) -> None:
        self._waiting: subprocess.Popen[str] | None = None
        self._preparation: asyncio.TimerHandle | None = None

    async def run(self, batch: Sequence[str]) -> str:
        """What the commands print. Raises OSError with what `tc` said of the first that failed."""
        process, self._waiting = self._waiting, None
        if process and process.poll() is not None:
            process.communicate()
            process = None
        process = process or _start()
        output, complaint = await asyncio.to_thread(process.communicate, "\n".join(batch) + "\n")
        if self._preparation is None:
            loop = asyncio.get_running_loop()
            self._preparation = loop.call_later(_RESPITE_SECONDS, self._prepare)
        if process.returncode:
            raise OSError(f"tc failed: {' '.join(complaint.split())}")
        return output

    def _prepare(self) -> None:
        self._preparation = None
        # The next batch tries again, and reports it.
        with suppress(OSError):
            self._waiting = self._waiting or _start()


def _start() -> subprocess.Popen[str]:
    pipe = subprocess.PIPE
    command = ["tc", "-statistics", "-batch", "-"]
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True)
