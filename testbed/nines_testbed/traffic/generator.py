"""Constant-rate UDP between the emulated hosts, counted where it arrives.

One thread sends and receives for every host, so all counters can be read at one instant. Every
packet has new ports, which spreads a flow over its tunnels as many connections would, and a serial
number, under which the kernel's timestamps of its departure and its arrival are kept.
"""

import heapq
import math
import random
import select
import socket
import struct
import threading
import time
from array import array
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from nines_testbed.emulation.linux import drops, enlarge_buffers, use_realtime_priority
from nines_testbed.emulation.wan import Wan
from nines_testbed.errors import EmulationError
from nines_testbed.traffic.trace import Trace

__all__ = ["LARGEST_FRAME", "SMALLEST_FRAME", "Counts", "Stream", "TrafficGenerator"]

Result = TypeVar("Result")

SMALLEST_FRAME, LARGEST_FRAME = 64, 1514

_SOURCE_PORTS = range(1024, 65536)
_ETHERNET_HEADER = 14
_IP_HEADER = struct.Struct("!BBH4xBB2x4s4s")
# Source and destination port, length, checksum; then our own mark, stream and serial number.
_UDP = struct.Struct("!HHH2xIIQ")
_PAYLOAD = struct.Struct("!IIQ")
_PAYLOAD_OFFSET = _ETHERNET_HEADER + _IP_HEADER.size + _UDP.size - _PAYLOAD.size
_SO_TIMESTAMPING = 37
_STAMP_DEPARTURES, _STAMP_ARRIVALS = 0x12, 0x18
_TIMESPEC = struct.Struct("ll")
_ANCILLARY_BYTES = 128
# A packet is overdue after this many times the longest transit, and this many seconds more.
_OVERDUE_FACTOR, _OVERDUE_MARGIN = 1.5, 0.5
# The userspace datapath pays mostly per wake-up, so packets are sent in small batches.
_TICK_SECONDS, _SMOOTH_TICK_SECONDS = 0.01, 0.0005
# After a longer stall, sending the whole backlog at once would overflow the queues.
_LONGEST_CATCH_UP = 0.1


class Stream(NamedTuple):
    source: str
    target: str
    dscp: int
    rate: float
    """Mbit/s of Ethernet frames."""
    frame_size: int = 1000
    port: int = 9999

    @property
    def packet_rate(self) -> float:
        return self.rate * 1e6 / 8 / self.frame_size


@dataclass(frozen=True)
class Counts:
    """Packets, with an entry for each stream. Subtract two to get what happened in between."""

    seconds: float
    sent: tuple[int, ...]
    received: tuple[int, ...]
    lost_by_machine: int
    """Not sent in time, or not read in time by a switch or a receiver."""

    def __sub__(self, earlier: "Counts") -> "Counts":
        return Counts(
            self.seconds - earlier.seconds,
            tuple(now - then for now, then in zip(self.sent, earlier.sent, strict=True)),
            tuple(now - then for now, then in zip(self.received, earlier.received, strict=True)),
            self.lost_by_machine - earlier.lost_by_machine,
        )


class TrafficGenerator:
    """Sends the streams for the length of a `with` block, and remembers `memory` seconds' worth."""

    def __init__(self, wan: Wan, streams: Sequence[Stream], memory: float = 30) -> None:
        self.streams = list(streams)
        self.smooth = False
        """Send in far smaller batches, at a cost in processor time. A full queue then treats
        streams alike, and not better for reaching it early in a batch."""
        self._wan = wan
        self._sent = [0] * len(streams)
        self._received = [0] * len(streams)
        self._skipped = self._serial = 0
        # Rings, indexed by serial number.
        self._ring_size = size = (
            math.ceil(memory * sum(stream.packet_rate for stream in streams)) + 1
        )
        self._stream_of = array("q", [0]) * size
        self._sent_at, self._left_at, self._arrived_at = (array("d", [0]) * size for _ in range(3))
        # Tells these packets from late ones of an earlier run.
        self._mark = random.getrandbits(32)
        self._rng = random.Random(0)
        self._due: list[tuple[float, int, float]] = []
        self._senders: dict[str, socket.socket] = {}
        self._sockets: dict[int, socket.socket] = {}
        self._receivers: list[socket.socket] = []
        self._calls: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._stopping = threading.Event()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._readable = stack.enter_context(select.epoll())
            for site in {stream.source for stream in self.streams}:
                sender = self._wan.open_socket(site, socket.SOCK_RAW, socket.IPPROTO_RAW)
                self._senders[site] = self._watch(stack.enter_context(sender), _STAMP_DEPARTURES)
            for site, port in {(stream.target, stream.port) for stream in self.streams}:
                receiver = stack.enter_context(self._wan.open_socket(site, socket.SOCK_DGRAM))
                receiver.bind((self._wan.layout.stations[site].address, port))
                self._receivers.append(self._watch(receiver, _STAMP_ARRIVALS))
            self._started = time.monotonic()
            self._schedule()
            self._sending = stack.enter_context(ThreadPoolExecutor(1)).submit(self._send_loop)
            stack.callback(self._sending.result)
            stack.callback(self._stopping.set)
            self._resources = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def set_rates(self, rates: Sequence[float]) -> None:
        """From now on, send these Mbit/s."""
        streams = [s._replace(rate=rate) for s, rate in zip(self.streams, rates, strict=True)]
        if streams != self.streams:
            self.streams = streams
            self._between_ticks(self._schedule)

    def measure(self, seconds: float) -> Counts:
        """What is sent and received over the coming `seconds`."""
        datapath_drops = self._wan.datapath_drops()
        before = self.counts()
        time.sleep(seconds)
        window = self.counts() - before
        lost = window.lost_by_machine + self._wan.datapath_drops() - datapath_drops
        return Counts(window.seconds, window.sent, window.received, lost)

    def counts(self) -> Counts:
        """The totals so far, read between two ticks, when the fewest packets are in flight."""

        def read() -> Counts:
            seconds = time.monotonic() - self._started
            lost = self._skipped + sum(map(drops, self._sockets.values()))
            return Counts(seconds, tuple(self._sent), tuple(self._received), lost)

        return self._between_ticks(read)

    def trace(self) -> Trace:
        """The remembered packets, as they stand."""

        def read() -> Trace:
            rings = self._sent_at, self._left_at, self._arrived_at
            return Trace(unrolled(self._stream_of), *map(unrolled, rings))

        def unrolled(ring: "array[Any]") -> Any:
            return np.roll(np.asarray(ring)[: self._serial], -self._serial)

        return self._between_ticks(read)

    def final_trace(self, start: float) -> tuple[Trace, float]:
        """Wait until each packet that has left its host since `start` has arrived or is overdue.

        Also returns the time of this call, up to which that holds.
        """
        end = time.time()
        while True:
            now, trace = time.time(), self.trace()
            overdue = end + _OVERDUE_FACTOR * trace.longest_transit(start, now) + _OVERDUE_MARGIN
            if now > overdue or not trace.lost(start, end).any():
                return trace, end
            time.sleep(_LONGEST_CATCH_UP)

    def _watch(self, target: socket.socket, stamps: int) -> socket.socket:
        target.setblocking(False)
        target.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPING, stamps)
        enlarge_buffers(target)
        self._sockets[target.fileno()] = target
        self._readable.register(target, select.EPOLLIN)
        return target

    def _between_ticks(self, call: Callable[[], Result]) -> Result:
        outcome: Future[Result] = Future()
        self._calls.put(lambda: outcome.set_result(call()))
        either: list[Future[Any]] = [outcome, self._sending]
        wait(either, return_when=FIRST_COMPLETED)
        if not outcome.done():
            raise EmulationError(f"the traffic has stopped: {self._sending.exception()}")
        return outcome.result()

    def _schedule(self) -> None:
        """Out of phase, or all streams would start with one burst."""
        now = time.monotonic()
        periods = {i: 1 / s.packet_rate for i, s in enumerate(self.streams) if s.rate > 0}
        self._due = sorted(
            (now + period * self._rng.uniform(0.01, 1), index, period)
            for index, period in periods.items()
        )

    def _send_loop(self) -> None:
        # A packet that is sent late would be measured as lost.
        use_realtime_priority()
        templates = list(map(self._template, self.streams))
        while not self._stopping.wait(_SMOOTH_TICK_SECONDS if self.smooth else _TICK_SECONDS):
            self._receive()
            while not self._calls.empty():
                self._calls.get()()
            batch = list(self._take_due(time.monotonic()))
            # A full queue drops the end of a batch, which must not always be the same streams.
            self._rng.shuffle(batch)
            for index in batch:
                self._send(index, *templates[index])

    def _take_due(self, now: float) -> Iterator[int]:
        while self._due and self._due[0][0] <= now:
            when, index, period = self._due[0]
            heapq.heapreplace(self._due, (when + period, index, period))
            if now - when > _LONGEST_CATCH_UP:
                self._skipped += 1
            else:
                yield index

    def _send(self, index: int, packet: bytearray, address: tuple[str, int]) -> None:
        stream, slot = self.streams[index], self._serial % self._ring_size
        ports = self._rng.choice(_SOURCE_PORTS), stream.port
        length = len(packet) - _IP_HEADER.size
        _UDP.pack_into(packet, _IP_HEADER.size, *ports, length, self._mark, index, self._serial)
        self._stream_of[slot], self._sent_at[slot] = index, time.time()
        self._left_at[slot] = self._arrived_at[slot] = math.nan
        # A host that cannot send has still been offered the packet.
        with suppress(OSError):
            self._senders[stream.source].sendto(packet, address)
        self._sent[index] += 1
        self._serial += 1

    def _receive(self) -> None:
        """A sender gets each frame back on its error queue, stamped as it passed the rate limit."""
        for descriptor, events in self._readable.poll(0):
            departures = events & select.EPOLLERR
            offset, flags = (_PAYLOAD_OFFSET, socket.MSG_ERRQUEUE) if departures else (0, 0)
            times, size = self._left_at if departures else self._arrived_at, offset + _PAYLOAD.size
            read = self._sockets[descriptor].recvmsg
            with suppress(BlockingIOError):
                while True:
                    data, ancillary, _, _ = read(size, _ANCILLARY_BYTES, flags)
                    mark, index, serial = _PAYLOAD.unpack_from(data.ljust(size), offset)
                    if mark != self._mark:
                        continue
                    self._received[index] += not departures
                    if self._serial - serial <= self._ring_size:
                        times[serial % self._ring_size] = _stamp(ancillary)

    def _template(self, stream: Stream) -> tuple[bytearray, tuple[str, int]]:
        """The kernel fills in the IP checksum. UDP may go without one."""
        stations = self._wan.layout.stations
        source, target = stations[stream.source].address, stations[stream.target].address
        size = stream.frame_size - _ETHERNET_HEADER
        addresses = socket.inet_aton(source), socket.inet_aton(target)
        ip = _IP_HEADER.pack(0x45, stream.dscp << 2, size, 64, socket.IPPROTO_UDP, *addresses)
        return bytearray(ip.ljust(size, b"\0")), (target, 0)


def _stamp(ancillary: list[tuple[int, int, bytes]]) -> float:
    """The kernel takes a moment to start stamping, so the first packets may have none."""
    for level, kind, data in ancillary:
        if (level, kind) == (socket.SOL_SOCKET, _SO_TIMESTAMPING):
            seconds, nanoseconds = _TIMESPEC.unpack_from(data)
            return float(seconds + nanoseconds / 1e9)
    return time.time()
