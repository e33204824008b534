"""Probe the site's WAN links with Ethernet frames that the far switches send back."""

import fcntl
import socket
import struct
from collections.abc import Mapping
from contextlib import suppress

from nines_protos import PROBE_ETHERTYPE

__all__ = ["INTERVAL_SECONDS", "MissedEchoes", "Prober"]

INTERVAL_SECONDS = 0.15
_MISSED_ROUNDS = 3

_SIOCGIFFLAGS = 0x8913
_IFF_RUNNING = 0x40
_IFREQ_FLAGS = struct.Struct("16sH22x")
_SMALLEST_PAYLOAD = 46


class MissedEchoes:
    """Counts rounds without an echo rather than seconds, so a stalled agent blames no link."""

    def __init__(self) -> None:
        self._quiet_rounds: dict[str, int] = {}

    @property
    def unanswered(self) -> list[str]:
        return [link for link, rounds in self._quiet_rounds.items() if rounds >= _MISSED_ROUNDS]

    def record(self, answered: Mapping[str, bool]) -> None:
        """One round's results. Links that were not probed are forgotten."""
        self._quiet_rounds = {
            link: 0 if echoed else self._quiet_rounds.get(link, 0) + 1
            for link, echoed in answered.items()
        }


class Prober:
    """A probe's payload is the MAC that it was sent to, which tells the echoes apart."""

    def __init__(self, interface: str) -> None:
        self._interface = interface
        self._in_flight: dict[str, bytes] = {}
        try:
            protocol = socket.htons(PROBE_ETHERTYPE)
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, protocol)
        except PermissionError:
            raise OSError("the agent needs root, or CAP_NET_RAW and CAP_NET_ADMIN") from None
        self._socket.setblocking(False)

    def close(self) -> None:
        self._socket.close()

    def interface_is_up(self) -> bool:
        try:
            request = _IFREQ_FLAGS.pack(self._interface.encode(), 0)
            _, flags = _IFREQ_FLAGS.unpack(fcntl.ioctl(self._socket, _SIOCGIFFLAGS, request))
        except OSError:
            return False
        return bool(flags & _IFF_RUNNING)

    def exchange(self, targets: Mapping[str, bytes]) -> dict[str, bool]:
        """Probe each link by its MAC. Returns whether each link of the last round has echoed."""
        echoes = set()
        with suppress(BlockingIOError):
            while True:
                payload, (interface, *_) = self._socket.recvfrom(6)
                if interface == self._interface:
                    echoes.add(payload)
        answered = {link: mac in echoes for link, mac in self._in_flight.items()}
        self._in_flight = {}
        for link, mac in targets.items():
            # A probe that never left says nothing about the link.
            with suppress(OSError):
                payload = mac.ljust(_SMALLEST_PAYLOAD, b"\0")
                self._socket.sendto(payload, (self._interface, PROBE_ETHERTYPE, 0, 0, mac))
                self._in_flight[link] = mac
        return answered
