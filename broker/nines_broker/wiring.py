"""What is plugged into which port number: the settings, resolved against the switch's ports."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import NamedTuple

from nines_broker.rules import LOCAL
from nines_broker.settings import BrokerSettings, port_number

__all__ = ["Port", "WiredHost", "WiredTunnel", "Wiring", "find_port", "wire"]


class Port(NamedTuple):
    number: int
    name: str
    carrier: bool
    mac: str


class WiredHost(NamedTuple):
    address: str
    mac: str
    port: int


class WiredTunnel(NamedTuple):
    link: str
    port: int
    local: str
    remote: str


@dataclass(frozen=True)
class Wiring:
    """Links and hosts whose ports the switch does not have are left out."""

    links: tuple[tuple[str, int], ...]
    hosts: tuple[WiredHost, ...] = ()
    gateway: IPv4Address | None = None
    # Differs from site to site, or a packet's choices at successive switches would correlate.
    hash_basis: int = 1
    # None at a site that is wired for MPLS. Otherwise there is one for each of `links`.
    tunnels: tuple[WiredTunnel, ...] | None = None
    # Of the bridge's own interface, where tunnels end.
    mac: str = "00:00:00:00:00:00"


def find_port(name: str, ports: Mapping[int, Port]) -> Port | None:
    """By its name, or else by its number."""
    named = (port for port in ports.values() if port.name == name)
    return next(named, None) or ports.get(port_number(name) or 0)


def wire(settings: BrokerSettings, ports: Mapping[int, Port]) -> Wiring:
    numbers = {name: port.number for name in settings.ports if (port := find_port(name, ports))}
    links = {link: numbers[port] for link, port in settings.links.items() if port in numbers}
    tunnels = None
    if settings.tunnels:
        tunnels = tuple(
            WiredTunnel(link, numbers[tunnel.port], str(tunnel.local), str(tunnel.remote))
            for link, tunnel in settings.tunnels.items()
            if link in links and tunnel.port in numbers
        )
        links = {tunnel.link: links[tunnel.link] for tunnel in tunnels}
    return Wiring(
        links=tuple(links.items()),
        tunnels=tunnels,
        mac=ports[LOCAL].mac if LOCAL in ports else Wiring.mac,
        hosts=tuple(
            WiredHost(str(host.address), host.mac, numbers[host.port])
            for host in settings.hosts
            if host.port in numbers
        ),
        gateway=settings.gateway,
        hash_basis=zlib.crc32(settings.site.encode()),
    )
