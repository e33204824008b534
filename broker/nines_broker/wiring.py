"""What is plugged into which port number: the settings, resolved against the switch's ports."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import NamedTuple

from nines_broker.settings import BrokerSettings

__all__ = ["Port", "WiredHost", "Wiring", "wire"]


class Port(NamedTuple):
    number: int
    name: str
    carrier: bool


class WiredHost(NamedTuple):
    address: str
    mac: str
    port: int


@dataclass(frozen=True)
class Wiring:
    """Links and hosts whose ports the switch does not have are left out."""

    links: tuple[tuple[str, int], ...]
    hosts: tuple[WiredHost, ...] = ()
    gateway: IPv4Address | None = None
    # Differs from site to site, or a packet's choices at successive switches would correlate.
    hash_basis: int = 1


def wire(settings: BrokerSettings, ports: Iterable[Port]) -> Wiring:
    numbers = {alias: port.number for port in ports for alias in (str(port.number), port.name)}
    return Wiring(
        links=tuple(
            (link, numbers[port]) for link, port in settings.links.items() if port in numbers
        ),
        hosts=tuple(
            WiredHost(str(host.address), host.mac, numbers[host.port])
            for host in settings.hosts
            if host.port in numbers
        ),
        gateway=settings.gateway,
        hash_basis=zlib.crc32(settings.site.encode()),
    )
