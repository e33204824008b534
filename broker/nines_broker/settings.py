"""What a broker must be told about its site: where its peers are, and what is plugged in where."""

import re
from ipaddress import IPv4Address
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints, model_validator

from nines_daemon.settings import Address, Section, Settings

__all__ = ["BrokerSettings", "Host", "Tunnel", "port_number"]

Name = Annotated[str, StringConstraints(min_length=1)]


def port_number(port: str) -> int | None:
    """The OpenFlow number that a port's name can be read as."""
    if re.fullmatch(r"0x[0-9a-fA-F]{1,8}", port):
        return int(port, 16)
    return int(port) if re.fullmatch(r"[0-9]{1,10}", port) else None


def _checked_mac(text: str) -> str:
    if not re.fullmatch(r"([0-9a-f]{2}:){5}[0-9a-f]{2}", text.lower()):
        raise ValueError("expected a MAC address, such as 02:00:00:00:00:01")
    return text.lower()


def _listed(value: object) -> object:
    """One address, a list, or either with commas."""
    items = [value] if isinstance(value, str) else value
    if not (isinstance(items, list | tuple) and all(isinstance(item, str) for item in items)):
        return value
    return list(dict.fromkeys(part.strip() for item in items for part in item.split(",")))


class Tunnel(Section):
    """The VxLAN port that sends over a link, and the addresses of the tunnel's two ends."""

    port: Name
    local: IPv4Address
    remote: IPv4Address


class Host(Section):
    address: IPv4Address
    mac: Annotated[str, AfterValidator(_checked_mac)]
    port: Name


class BrokerSettings(Settings):
    """Ports are given by name or by OpenFlow number."""

    site: Name
    controller: Annotated[tuple[Address, ...], BeforeValidator(_listed)] = Field(min_length=1)
    switch: Address
    listen: Address
    links: dict[Name, Name]
    tunnels: dict[Name, Tunnel] = Field(default_factory=dict)
    hosts: tuple[Host, ...] = ()
    gateway: IPv4Address | None = None
    report_interval: float = Field(default=2.0, gt=0)

    @property
    def ports(self) -> list[str]:
        """Of links, then of tunnels, then of hosts."""
        tunnels, hosts = (t.port for t in self.tunnels.values()), (h.port for h in self.hosts)
        return list(dict.fromkeys([*self.links.values(), *tunnels, *hosts]))

    @model_validator(mode="after")
    def _all_links_have_tunnels_or_none(self) -> Self:
        for link in sorted(self.tunnels.keys() - self.links.keys()):
            raise ValueError(f"there is a tunnel for {link!r}, but no such link")
        for link in sorted(self.links.keys() - self.tunnels.keys()) if self.tunnels else ():
            raise ValueError(f"link {link!r} has no tunnel, though others have")
        return self

    @model_validator(mode="after")
    def _nothing_is_claimed_twice(self) -> Self:
        ports = [*self.links.values(), *(tunnel.port for tunnel in self.tunnels.values())]
        claims: dict[str, list[object]] = {
            "port": [
                *(port_number(port) or port for port in ports),
                *{port_number(host.port) or host.port for host in self.hosts},
            ],
            "remote address": [tunnel.remote for tunnel in self.tunnels.values()],
            "address": [self.gateway, *(host.address for host in self.hosts)],
        }
        for kind, values in claims.items():
            for value in values:
                if values.count(value) > 1:
                    raise ValueError(f"{kind} {value} is used twice")
        return self
