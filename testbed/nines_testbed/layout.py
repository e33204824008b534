"""Where each part of a network goes in the emulation: names, ports and addresses.

Sites and links are numbered, because their own names may be any text at all.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import IPv4Network

from nines import InputError, Network

__all__ = ["HOST_INTERFACE", "Cable", "End", "Layout", "Station", "lay_out"]

HOST_INTERFACE = "eth0"
_HOST_PORT = 1


@dataclass(frozen=True)
class End:
    """A port of a site's switch."""

    site: str
    switch: str
    port: int

    @property
    def interface(self) -> str:
        return f"{self.switch}-eth{self.port}"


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
        return End(self.site, self.switch, _HOST_PORT)


@dataclass(frozen=True)
class Cable:
    link: str
    ends: tuple[End, End]
    capacity: float
    delay: float


@dataclass(frozen=True)
class Layout:
    """Keyed by site name and by link id."""

    stations: dict[str, Station]
    cables: dict[str, Cable]

    def ends_at(self, site: str) -> dict[str, End]:
        """The site's end of each of its links."""
        cables = self.cables.values()
        return {cable.link: end for cable in cables for end in cable.ends if end.site == site}


def lay_out(network: Network) -> Layout:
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

    def plug(site: str) -> End:
        return End(site, stations[site].switch, next(ports[site]))

    cables = {
        link.id: Cable(
            link.id, (plug(link.source), plug(link.target)), link.capacity, link.delay or 0.0
        )
        for link in network.links
    }
    return Layout(stations, cables)
