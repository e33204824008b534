"""The Linux calls that the testbed needs and Python's standard library lacks."""

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from nines_daemon.sockets import SO_RCVBUFFORCE, SO_SNDBUFFORCE
from nines_testbed.errors import EmulationError

__all__ = [
    "backlog_drops",
    "drops",
    "enlarge_buffers",
    "in_namespaces",
    "raise_priority",
    "run",
    "set_interfaces",
    "use_realtime_priority",
]

Result = TypeVar("Result")

_SO_MEMINFO = 55
_MEMINFO_DROPS = 8
_SIOCGIFFLAGS, _SIOCSIFFLAGS, _IFF_UP = 0x8913, 0x8914, 1
_IFREQ_FLAGS = struct.Struct("16sH22x")
_BUFFER_BYTES = 16 << 20
_NICENESS = -10


def run(*command: str, script: Iterable[str] = ()) -> str:
    """Run a command without a shell, feeding it the lines of `script`. Returns its output."""
    text = "".join(f"{line}\n" for line in script)
    result = subprocess.run(command, input=text, capture_output=True, text=True)
    if result.returncode:
        raise EmulationError(f"{command[0]} failed: {result.stderr.strip()}")
    return result.stdout


def in_namespaces(namespaces: Iterable[Path], action: Callable[[], Result]) -> Result:
    """Call `action` on a thread that has joined the namespaces. The sockets that it opens and the
    processes that it starts stay in them, and the rest of this process never enters."""

    def join_and_act() -> Result:
        for path in namespaces:
            with path.open("rb") as namespace:
                _checked(_libc().setns(namespace.fileno(), 0))
        return action()

    with ThreadPoolExecutor(max_workers=1) as thread:
        return thread.submit(join_and_act).result()


def set_interfaces(names: Iterable[str], up: bool) -> None:
    """As `ip link set` does, without the milliseconds that it takes to start."""
    with socket.socket(type=socket.SOCK_DGRAM) as control:
        for name in map(str.encode, names):
            answer = fcntl.ioctl(control, _SIOCGIFFLAGS, _IFREQ_FLAGS.pack(name, 0))
            flags = _IFREQ_FLAGS.unpack(answer)[1] & ~_IFF_UP | (_IFF_UP if up else 0)
            fcntl.ioctl(control, _SIOCSIFFLAGS, _IFREQ_FLAGS.pack(name, flags))


def raise_priority(pid: int) -> None:
    """Put a process ahead of the machine's other work, whose delays would be measured as ours."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, _NICENESS)
        # Where Linux shares the processor by session, it is the session's niceness that counts.
        Path(f"/proc/{pid}/autogroup").write_text(str(_NICENESS))


def use_realtime_priority() -> None:
    """Let the calling thread, which must mostly sleep, run the moment that it can."""
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))


def enlarge_buffers(target: socket.socket) -> None:
    """Go past the machine's limits on buffers without changing them."""
    for option in (SO_SNDBUFFORCE, SO_RCVBUFFORCE):
        target.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)


def drops(target: socket.socket) -> int:
    """How many packets the socket has lost because they were not read in time."""
    info = target.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 4 * (_MEMINFO_DROPS + 1))
    return memoryview(info).cast("I")[_MEMINFO_DROPS]


def backlog_drops() -> int:
    """How many packets, of any interface, found their processor's queue full."""
    rows = Path("/proc/net/softnet_stat").read_text().splitlines()
    return sum(int(row.split()[1], 16) for row in rows)


def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
