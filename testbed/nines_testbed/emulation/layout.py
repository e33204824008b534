"""Where each part of a network goes in the emulation: names, ports and addresses.

Sites and links are numbered, because their own names may be any text at all.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network

from nines import InputError, Network

__all__ = ["HOST_INTERFACE", "Cable", "End", "Layout", "Station", "lay_out"]

HOST_INTERFACE = "eth0"
_HOST_PORT = 1
# Each link has a /30 of this for its VxLAN tunnel. No host sees these addresses.
_UNDERLAY = IPv4Network("100.64.0.0/10")


@dataclass(frozen=True)
class End:
    """A port of a site's switch."""

    site: str
    switch: str
    port: int
    address: str
    """Of this end of the link's VxLAN tunnel, if it has one."""

    @property
    def interface(self) -> str:
        return f"{self.switch}-eth{self.port}"

    @property
    def tunnel(self) -> str:
        return f"{self.switch}-vx{self.port}"


@dataclass(frozen=True)
class Station:
    """A site's one switch and one host."""

    site: str
    switch: str
    host: str
    address: str
    prefix_length: int
    gateway: str
    mac: str

    @property
    def access(self) -> End:
        return End(self.site, self.switch, _HOST_PORT, self.gateway)


@dataclass(frozen=True)
class Cable:
    link: str
    ends: tuple[End, End]
    capacity: float
    delay: float
    """One way, in milliseconds."""

    def opposite(self, end: End) -> End:
        return self.ends[end == self.ends[0]]


@dataclass(frozen=True)
class Layout:
    """Keyed by site name and by link id."""

    stations: dict[str, Station]
    cables: dict[str, Cable]
    vxlan: bool = False

    def ends_at(self, site: str) -> dict[str, End]:
        """The site's end of each of its links."""
        cables = self.cables.values()
        return {cable.link: end for cable in cables for end in cable.ends if end.site == site}

    def broker_flags(self, site: str) -> list[str]:
        """What tells a broker its site's name and wiring."""
        station = self.stations[site]
        host = f"{station.address},{station.mac},{station.access.interface}"
        flags = [f"--site={site}", f"--host={host}"]
        for link, end in self.ends_at(site).items():
            flags.append(f"--link={link}={end.interface}")
            if self.vxlan:
                far = self.cables[link].opposite(end)
                flags.append(f"--tunnel={link}={end.tunnel},{end.address},{far.address}")
        return flags


def lay_out(network: Network, vxlan: bool = False) -> Layout:
    stations = {}
    ports: dict[str, Iterator[int]] = {}
    for number, site in enumerate(network.sites, start=1):
        prefix = IPv4Network(site.prefix)
        if prefix.num_addresses < 4:
            raise InputError(f"site {site.name}: {prefix} has no room for a gateway and a host")
        stations[site.name] = Station(
            site=site.name,
            switch=f"s{number}",
            host=f"h{number}",
            address=str(prefix[2]),
            prefix_length=prefix.prefixlen,
            gateway=str(prefix[1]),
            mac=(b"\x02\x00" + number.to_bytes(4)).hex(":"),
        )
        ports[site.name] = itertools.count(_HOST_PORT + 1)

    def plug(site: str, address: IPv4Address) -> End:
        return End(site, stations[site].switch, next(ports[site]), str(address))

    cables = {}
    for link, subnet in zip(network.links, _UNDERLAY.subnets(new_prefix=30), strict=False):
        ends = plug(link.source, subnet[1]), plug(link.target, subnet[2])
        cables[link.id] = Cable(link.id, ends, link.capacity, link.delay or 0.0)
    return Layout(stations, cables, vxlan)
