"""The one socket through which the userspace datapath sends to every port.

A packet counts against that socket's buffer for as long as it waits in a port's queue. If the
queues can hold more than the buffer, one full link leaves no room for the others' packets.
"""

import asyncio
import json
import re
import socket
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from nines_broker import codec, openflow
from nines_broker.bridge import Bridge, BridgeConfig
from nines_broker.static_flows import OWN_PROBE
from nines_daemon import checks
from nines_daemon.checks import Interface
from nines_daemon.sockets import SO_SNDBUFFORCE, packet_sockets

__all__ = ["needed", "size", "widen"]

# The kernel doubles what it is asked for, in a signed 32-bit number.
_LARGEST = 2**30 - 1
# The kernel charges a frame with a power of two that also holds its headers, and with a descriptor.
_HEADERS, _DESCRIPTOR, _SMALLEST_FRAME = 350, 256, 60
_USUAL_QUEUE = 1000
# These have no queue to speak of, other than those of their children.
_QUEUELESS = {"clsact", "htb", "ingress", "mq", "mqprio", "noqueue", "prio", "tbf"}


def needed(ports: Iterable[Interface]) -> int:
    """Bytes enough for all of these ports' queues to be full at once."""
    return min(_LARGEST, sum(held for port in ports for held in _queues(port)))


def size(pid: int) -> int:
    """Of the buffer in this `ovs-vswitchd`, or what it will be once the first packet opens it."""
    for each in _senders(pid):
        return each.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF)
    with socket.socket(type=socket.SOCK_DGRAM) as fresh:
        return fresh.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF)


def widen(address: str) -> int:
    """Make the buffer large enough, until `ovs-vswitchd` restarts. Returns its size. Raises
    OSError unless the switch is a userspace bridge on this machine, and we are root."""
    if not (bridge := Bridge.at(address)) or not (config := bridge.read()) or not config.userspace:
        raise OSError(f"{address} is not the management socket of a userspace bridge")
    pid, present = bridge.switch_pid(), checks.interfaces()
    wanted = needed(present[name] for name in config.members if name in present)
    if wanted > size(pid):
        asyncio.run(_send_something(address, config))
        for each in _senders(pid):
            each.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, wanted)
    if wanted > (actual := size(pid)):
        raise OSError("the switch has yet to open its socket; bring its ports up first")
    return actual


async def _send_something(address: str, config: BridgeConfig) -> None:
    ports = (each.number for each in config.members.values() if each.number > 0)
    async with openflow.connect(address) as connection, connection.answering():
        await connection.apply([codec.packet_out(port, OWN_PROBE) for port in ports])


def _senders(pid: int) -> Iterator[socket.socket]:
    """Those that receive are each bound to a port."""
    return (each for each in packet_sockets(pid) if not each.getsockname()[0])


def _queues(port: Interface) -> Iterator[int]:
    """The most that each of a port's queues can be charged with, its NIC's own ring included."""
    listing = checks.output_of("tc", "-json", "qdisc", "show", "dev", port.name, "invisible")
    qdiscs: list[dict[str, Any]] = json.loads(listing)
    for qdisc in qdiscs:
        limit = qdisc.get("options", {}).get("limit", _USUAL_QUEUE)
        if qdisc["kind"] == "bfifo":
            yield limit // _SMALLEST_FRAME * _charge(_SMALLEST_FRAME)
        elif qdisc["kind"] not in _QUEUELESS:
            yield limit * _charge(port.mtu)
    with suppress(OSError):
        rings = checks.output_of("ethtool", "--show-ring", port.name).partition("Current")[2]
        if ring := re.search(r"^TX:\s+(\d+)", rings, re.MULTILINE):
            yield int(ring[1]) * _charge(port.mtu)


def _charge(frame: int) -> int:
    return max(1024, 1 << (frame + _HEADERS).bit_length()) + _DESCRIPTOR
