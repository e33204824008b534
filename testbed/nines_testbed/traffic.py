"""Constant-rate UDP between the emulated hosts, counted where it arrives.

One thread sends and receives for every host, so all counters can be read at one instant. Every
packet has new ports, which spreads a flow over its tunnels as many connections would.
"""

import heapq
import math
import random
import select
import socket
import struct
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from queue import SimpleQueue
from typing import NamedTuple, Self

from nines_testbed.system import drops, enlarge_buffers
from nines_testbed.wan import Wan

__all__ = ["LARGEST_FRAME", "SMALLEST_FRAME", "Counts", "Stream", "Traffic"]

SMALLEST_FRAME, LARGEST_FRAME = 64, 1514

_PORT = 9999
_SOURCE_PORTS = range(1024, 65536)
_ETHERNET_HEADER = 14
_IP_HEADER = struct.Struct("!BBH4xBB2x4s4s")
# The userspace datapath pays mostly per wake-up, so packets are sent in small batches.
_TICK_SECONDS = 0.01
# After a longer stall, sending the whole backlog at once would overflow the queues.
_LONGEST_CATCH_UP = 0.1


class Stream(NamedTuple):
    source: str
    target: str
    dscp: int
    rate: float
    """Mbit/s of Ethernet frames."""
    frame_size: int = 1000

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


class Traffic:
    """Sends the streams for the length of a `with` block."""

    def __init__(self, wan: Wan, streams: Sequence[Stream]) -> None:
        self._wan = wan
        self._streams = streams
        self._sent = [0] * len(streams)
        self._received = [0] * len(streams)
        self._skipped = 0
        # Tells these packets from stragglers of an earlier run.
        self._mark = random.getrandbits(32)
        self._senders: dict[str, socket.socket] = {}
        self._receivers: dict[int, socket.socket] = {}
        self._readings: SimpleQueue[Future[Counts]] = SimpleQueue()
        self._stopping = threading.Event()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._arrivals = stack.enter_context(select.epoll())
            for site in {stream.source for stream in self._streams}:
                sender = self._wan.open_socket(site, socket.SOCK_RAW, socket.IPPROTO_RAW)
                self._senders[site] = stack.enter_context(sender)
            for site in {stream.target for stream in self._streams}:
                receiver = stack.enter_context(self._wan.open_socket(site, socket.SOCK_DGRAM))
                receiver.bind((self._wan.layout.stations[site].address, _PORT))
                self._receivers[receiver.fileno()] = receiver
                self._arrivals.register(receiver, select.EPOLLIN)
            for each in (*self._senders.values(), *self._receivers.values()):
                each.setblocking(False)
                enlarge_buffers(each)
            thread = threading.Thread(target=self._pump, name="traffic")
            thread.start()
            stack.callback(thread.join)
            stack.callback(self._stopping.set)
            self._resources = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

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
        reading: Future[Counts] = Future()
        self._readings.put(reading)
        return reading.result(timeout=30)

    def _pump(self) -> None:
        chance = random.Random(0)
        templates = [self._template(index) for index in range(len(self._streams))]
        periods = [1 / s.packet_rate if s.rate > 0 else math.inf for s in self._streams]
        start = time.monotonic()
        # Out of phase, or all streams would start with one burst.
        due = [(start + period * chance.uniform(0.01, 1), i) for i, period in enumerate(periods)]
        heapq.heapify(due)
        while not self._stopping.wait(_TICK_SECONDS):
            now = time.monotonic()
            self._receive()
            while not self._readings.empty():
                lost = self._skipped + sum(map(drops, self._receivers.values()))
                counts = Counts(now - start, tuple(self._sent), tuple(self._received), lost)
                self._readings.get().set_result(counts)
            while due and due[0][0] <= now:
                when, index = due[0]
                heapq.heapreplace(due, (when + periods[index], index))
                if now - when > _LONGEST_CATCH_UP:
                    self._skipped += 1
                    continue
                sender, packet, address = templates[index]
                struct.pack_into("!H", packet, _IP_HEADER.size, chance.choice(_SOURCE_PORTS))
                # A host that cannot send has still been offered the packet.
                with suppress(OSError):
                    sender.sendto(packet, address)
                self._sent[index] += 1

    def _receive(self) -> None:
        for descriptor, _ in self._arrivals.poll(0):
            with suppress(BlockingIOError):
                while True:
                    mark, index = struct.unpack("!II", self._receivers[descriptor].recv(8).ljust(8))
                    if mark == self._mark:
                        self._received[index] += 1

    def _template(self, index: int) -> tuple[socket.socket, bytearray, tuple[str, int]]:
        """The kernel fills in the IP checksum. UDP may go without one."""
        stream, stations = self._streams[index], self._wan.layout.stations
        source, target = stations[stream.source].address, stations[stream.target].address
        size = stream.frame_size - _ETHERNET_HEADER
        addresses = socket.inet_aton(source), socket.inet_aton(target)
        ip = _IP_HEADER.pack(0x45, stream.dscp << 2, size, 64, socket.IPPROTO_UDP, *addresses)
        udp = struct.pack("!HHHHII", 0, _PORT, size - len(ip), 0, self._mark, index)
        return self._senders[stream.source], bytearray((ip + udp).ljust(size, b"\0")), (target, 0)
