"""Reach the packet sockets of a running Open vSwitch, which has no setting for their buffers."""

import ctypes
import os
import socket
from collections.abc import Iterator
from pathlib import Path

__all__ = ["SO_RCVBUFFORCE", "SO_SNDBUFFORCE", "packet_sockets"]

# These go past the machine's limits on buffers without changing them.
SO_SNDBUFFORCE, SO_RCVBUFFORCE = 32, 33

_SYS_PIDFD_GETFD = 438


def packet_sockets(pid: int) -> Iterator[socket.socket]:
    """A second handle on each packet socket of a process, open until the next is asked for.
    It takes Linux 5.6, and the right to trace that process."""
    _, *rows = Path(f"/proc/{pid}/net/packet").read_text().splitlines()
    names = {f"socket:[{row.split()[-1]}]" for row in rows}
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        if Path(os.path.realpath(descriptor)).name in names:
            with _borrow(pid, int(descriptor.name)) as borrowed:
                yield borrowed


def _borrow(pid: int, descriptor: int) -> socket.socket:
    process = os.pidfd_open(pid)
    try:
        copy = ctypes.CDLL(None, use_errno=True).syscall(_SYS_PIDFD_GETFD, process, descriptor, 0)
    finally:
        os.close(process)
    if copy < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return socket.socket(fileno=copy)
