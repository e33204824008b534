"""Run batches of commands in one long-lived `tc`, which takes longer to start than to obey."""

import asyncio
import socket
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

__all__ = ["Tc"]

_PATIENCE_SECONDS = 10
# It leaks some kilobytes with each change.
_MOST_COMMANDS = 1000
# `tc` says nothing when a command succeeds. Its complaint at this one shows that it is done.
_END = "end-of-batch"
_FAILED = "Command failed"


class _Session(NamedTuple):
    process: subprocess.Popen[bytes]
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter


class Tc:
    """Takes one batch at a time. `tc` ends when its input closes, however this process ends."""

    def __init__(self) -> None:
        self._session: _Session | None = None
        self._obeyed = 0

    async def run(self, batch: Sequence[str]) -> str:
        """What the commands print. Raises OSError with what `tc` said if any of them failed."""
        if self._session and self._session.process.poll() is not None:
            self.close()
        self._session = self._session or await _start()
        try:
            output = await _converse(self._session, batch)
        except BaseException:
            # It may be midway, or remember the number of an interface that has been replaced.
            self.close()
            raise
        self._obeyed += len(batch)
        if self._obeyed > _MOST_COMMANDS:
            self.close()
        return output

    def close(self) -> None:
        if session := self._session:
            self._session, self._obeyed = None, 0
            session.writer.close()
            session.process.kill()


async def _start() -> _Session:
    ours, theirs = socket.socketpair()
    with theirs:
        command, both_ways = ["tc", "-statistics", "-force", "-batch", "-"], theirs.fileno()
        process = await asyncio.to_thread(
            lambda: subprocess.Popen(command, stdin=both_ways, stdout=both_ways, stderr=both_ways)
        )
    return _Session(process, *await asyncio.open_connection(sock=ours, limit=1 << 28))


async def _converse(session: _Session, batch: Sequence[str]) -> str:
    session.writer.write("\n".join([*batch, _END, ""]).encode())
    try:
        async with asyncio.timeout(_PATIENCE_SECONDS):
            said = await session.reader.readuntil(f'Object "{_END}"'.encode())
            await session.reader.readuntil(_FAILED.encode())
            await session.reader.readline()
    except TimeoutError:
        raise OSError(f"tc has not answered in {_PATIENCE_SECONDS} s") from None
    except asyncio.IncompleteReadError as ended:
        said = ended.partial + _FAILED.encode()
    output, failed, _ = said.decode(errors="replace").partition(_FAILED)
    if failed:
        raise OSError(f"tc failed: {' '.join(output.split())}")
    return output.rpartition("Object")[0]
