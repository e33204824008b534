"""What a broker must be told about its site: where its peers are, and what is plugged in where."""

import re
from ipaddress import IPv4Address
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints, model_validator

from nines_protos.daemon import Address, Section, Settings

__all__ = ["BrokerSettings", "Host", "Tunnel"]

Name = Annotated[str, StringConstraints(min_length=1)]


def _checked_mac(text: str) -> str:
    # Unquoted, YAML reads some MAC addresses as numbers in base 60.
    if not re.fullmatch(r"([0-9a-f]{2}:){5}[0-9a-f]{2}", text.lower()):
        raise ValueError('expected a MAC address in quotes, such as "02:00:00:00:00:01"')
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

    @model_validator(mode="after")
    def _all_links_have_tunnels_or_none(self) -> Self:
        for link in sorted(self.tunnels.keys() - self.links.keys()):
            raise ValueError(f"there is a tunnel for {link!r}, but no such link")
        for link in sorted(self.links.keys() - self.tunnels.keys()) if self.tunnels else ():
            raise ValueError(f"link {link!r} has no tunnel, though others have")
        return self

    @model_validator(mode="after")
    def _nothing_is_claimed_twice(self) -> Self:
        claims: dict[str, list[object]] = {
            "port": [
                *self.links.values(),
                *(tunnel.port for tunnel in self.tunnels.values()),
                *{host.port for host in self.hosts},
            ],
            "remote address": [tunnel.remote for tunnel in self.tunnels.values()],
            "address": [self.gateway, *(host.address for host in self.hosts)],
        }
        for kind, values in claims.items():
            for value in values:
                if values.count(value) > 1:
                    raise ValueError(f"{kind} {value} is used twice")
        return self
