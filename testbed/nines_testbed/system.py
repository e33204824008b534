"""The Linux calls that the testbed needs and Python's standard library lacks."""

import ctypes
import os
import socket
import subprocess
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from nines_testbed.errors import EmulationError

__all__ = ["borrow_socket", "drops", "enlarge_buffers", "favour", "run", "within"]

Result = TypeVar("Result")

_SYS_PIDFD_GETFD = 438
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_MEMINFO = 32, 33, 55
_MEMINFO_DROPS = 8
_BUFFER_BYTES = 16 << 20
_NICENESS = -10


def run(*command: str, script: Iterable[str] = ()) -> str:
    """Run a command without a shell, feeding it the lines of `script`. Returns its output."""
    text = "".join(f"{line}\n" for line in script)
    result = subprocess.run(command, input=text, capture_output=True, text=True)
    if result.returncode:
        raise EmulationError(f"{command[0]} failed: {result.stderr.strip()}")
    return result.stdout


def within(namespaces: Iterable[Path], action: Callable[[], Result]) -> Result:
    """Call `action` on a thread that has joined the namespaces. The sockets that it opens and the
    processes that it starts stay in them, and the rest of this process never enters."""

    def join_and_act() -> Result:
        for path in namespaces:
            with path.open("rb") as namespace:
                _checked(_libc().setns(namespace.fileno(), 0))
        return action()

    with ThreadPoolExecutor(max_workers=1) as thread:
        return thread.submit(join_and_act).result()


def favour(pid: int) -> None:
    """Put a process ahead of the machine's other work, whose delays would be measured as ours."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, _NICENESS)
        # Where Linux shares the processor by session, it is the session's niceness that counts.
        Path(f"/proc/{pid}/autogroup").write_text(str(_NICENESS))


def borrow_socket(pid: int, descriptor: int) -> socket.socket:
    """A second handle on a socket of another process."""
    process = os.pidfd_open(pid)
    try:
        copy = _checked(_libc().syscall(_SYS_PIDFD_GETFD, process, descriptor, 0))
    finally:
        os.close(process)
    return socket.socket(fileno=copy)


def enlarge_buffers(target: socket.socket) -> None:
    """Go past the machine's limits on buffers without changing them."""
    for option in (_SO_SNDBUFFORCE, _SO_RCVBUFFORCE):
        target.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)


def drops(target: socket.socket) -> int:
    """How many packets the socket has lost because they were not read in time."""
    info = target.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 4 * (_MEMINFO_DROPS + 1))
    return memoryview(info).cast("I")[_MEMINFO_DROPS]


def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
