"""Run `tc`: changes in one long-lived process, and listings in a process of their own.

`tc` takes longer to start than to run a command, so one is kept for changes. Only its errors are
read, since nothing but its exit makes every version of it flush a listing.
"""

import asyncio
import re
import socket
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

__all__ = ["CommandError", "Tc", "listing"]

_TIMEOUT_SECONDS = 10
# That timeout is for this many commands. Beside thousands of filters, each takes milliseconds.
_COMMANDS_AT_ONCE = 100
# It leaks some kilobytes with each change.
_MOST_COMMANDS = 1000
# `tc` says nothing when a command succeeds. Its error at this one shows that it is done.
_END = "end-of-batch"
_FAILED = re.compile(r"^Command failed -:(\d+)\n", re.MULTILINE)


class CommandError(OSError):
    """`tc` or the kernel refused `command`."""

    def __init__(self, command: str, cause: str) -> None:
        super().__init__(f"tc failed: {cause} (in: {command})")
        self.command = command


class _Session(NamedTuple):
    process: subprocess.Popen[bytes]
    stderr: asyncio.StreamReader
    commands: asyncio.StreamWriter


class Tc:
    """Takes one batch at a time. `tc` ends when its input closes, however this process ends."""

    def __init__(self) -> None:
        self._session: _Session | None = None
        self._lines_sent = 0

    async def run(self, batch: Sequence[str]) -> None:
        """Raises OSError if a command fails. Some of those after it may have been run."""
        for start in range(0, len(batch), _COMMANDS_AT_ONCE):
            await self._run_part(batch[start : start + _COMMANDS_AT_ONCE])

    async def prepare(self) -> _Session:
        """Have a fresh enough `tc` running, so that the next batch does not wait for one."""
        if self._session and (
            self._session.process.poll() is not None or self._lines_sent > _MOST_COMMANDS
        ):
            await self.close()
        self._session = self._session or await _start()
        return self._session

    async def close(self) -> None:
        """Returns once `tc` has gone, and can change nothing more."""
        if session := self._session:
            self._session, self._lines_sent = None, 0
            session.commands.close()
            session.process.kill()
            await asyncio.to_thread(session.process.wait)

    async def _run_part(self, batch: Sequence[str]) -> None:
        session = await self.prepare()
        try:
            stderr = await _exchange(session, batch)
            if failure := _FAILED.search(stderr):
                command = batch[int(failure[1]) - self._lines_sent - 1]
                raise CommandError(command, _one_line(stderr[: failure.start()]))
        except BaseException:
            # It may be midway, or remember the number of an interface that has been replaced.
            await self.close()
            raise
        self._lines_sent += len(batch) + 1


async def listing(queries: Sequence[str], *options: str) -> str:
    """What the queries print. Raises OSError with what `tc` said if one of them fails."""
    try:
        result = await asyncio.to_thread(
            subprocess.run,
            ["tc", *options, "-batch", "-"],
            input="".join(f"{query}\n" for query in queries),
            capture_output=True,
            errors="replace",
            timeout=_TIMEOUT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise _unanswered() from None
    if result.returncode:
        raise OSError(f"tc failed: {_one_line(_FAILED.sub('', result.stderr))}")
    return str(result.stdout)


async def _start() -> _Session:
    ours, theirs = socket.socketpair()
    with theirs:
        command, both_ways = ["tc", "-force", "-batch", "-"], theirs.fileno()
        process = await asyncio.to_thread(
            lambda: subprocess.Popen(
                command, stdin=both_ways, stdout=subprocess.DEVNULL, stderr=both_ways
            )
        )
    return _Session(process, *await asyncio.open_connection(sock=ours, limit=1 << 24))


async def _exchange(session: _Session, batch: Sequence[str]) -> str:
    """The errors that `tc` prints for the batch."""
    session.commands.write("\n".join([*batch, _END, ""]).encode())
    try:
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            said = await session.stderr.readuntil(f'Object "{_END}"'.encode())
            await session.stderr.readuntil(b"Command failed")
            await session.stderr.readline()
    except TimeoutError:
        raise _unanswered() from None
    except asyncio.IncompleteReadError as ended:
        output = _one_line(ended.partial.decode(errors="replace"))
        raise OSError(f"tc failed: {output or 'it exited'}") from None
    return said.decode(errors="replace")


def _unanswered() -> OSError:
    return OSError(f"tc has not answered in {_TIMEOUT_SECONDS} s")


def _one_line(text: str) -> str:
    return " ".join(text.split())
