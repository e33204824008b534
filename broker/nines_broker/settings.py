"""What a broker must be told about its site: where its peers are, and what is plugged in where."""

import re
from ipaddress import IPv4Address
from typing import Annotated, Self

from pydantic import AfterValidator, Field, StringConstraints, model_validator

from nines_protos.daemon import Address, Section, Settings

__all__ = ["BrokerSettings", "Host"]

Name = Annotated[str, StringConstraints(min_length=1)]


def _checked_mac(text: str) -> str:
    # Unquoted, YAML reads some MAC addresses as numbers in base 60.
    if not re.fullmatch(r"([0-9a-f]{2}:){5}[0-9a-f]{2}", text.lower()):
        raise ValueError('expected a MAC address in quotes, such as "02:00:00:00:00:01"')
    return text.lower()


class Host(Section):
    address: IPv4Address
    mac: Annotated[str, AfterValidator(_checked_mac)]
    port: Name


class BrokerSettings(Settings):
    """Ports are given by name or by OpenFlow number."""

    site: Name
    controller: Address
    switch: Address
    listen: Address
    links: dict[Name, Name]
    hosts: tuple[Host, ...] = ()
    gateway: IPv4Address | None = None
    report_interval: float = Field(default=2.0, gt=0)

    @model_validator(mode="after")
    def _nothing_is_claimed_twice(self) -> Self:
        claims: dict[str, list[object]] = {
            "port": [*self.links.values(), *{host.port for host in self.hosts}],
            "address": [self.gateway, *(host.address for host in self.hosts)],
        }
        for kind, values in claims.items():
            for value in values:
                if values.count(value) > 1:
                    raise ValueError(f"{kind} {value} is used twice")
        return self
