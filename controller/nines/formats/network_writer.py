"""From a ``Network`` to a file that a person can read and edit: one line an entry, no defaults."""

import json
import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import fields
from decimal import Decimal
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml

from nines.formats.network_reader import HOP, network_from
from nines.formats.schema import VERSION
from nines.formats.text import replacing
from nines.model import Flow, FlowKey, Link, Network, Outcome, RiskGroup, Site, TrafficClass
from nines.validation import check_network
from nines_input.document import Document
from nines_input.parsers import is_json

__all__ = ["check_storable", "network_data", "save_network"]

_PLAIN = re.compile(r"\w[\w.%/#-]*(?: (?:> )?\w[\w.%/-]*)*")


def save_network(
    network: Network, path: str | os.PathLike[str], *, notes: Iterable[str] = ()
) -> None:
    """Write YAML, or JSON if the name says so. YAML keeps the notes as a comment at the top.

    A network that ``load_network`` would refuse raises ``InputError``, and nothing is written.
    """
    path = Path(path)
    data = check_storable(network, path)
    with replacing(path) as file:
        if is_json(path):
            json.dump(data, file, indent=1, ensure_ascii=False)
            file.write("\n")
            return
        for line in (line for note in notes for line in note.splitlines()):
            file.write(f"# {''.join(filter(str.isprintable, line))}\n")
        for key, value in data.items():
            if value and isinstance(value, list):
                file.write(f"{key}:\n")
                file.writelines(f"  - {_inline(entry)}\n" for entry in value)
            else:
                file.write(f"{key}: {_inline(value)}\n")


def check_storable(network: Network, path: Path) -> dict[str, Any]:
    """The data of a network's file, once the reader has taken it. ``path`` is for messages."""
    check_network(network)
    data = network_data(network)
    as_read = json.loads(json.dumps(data), parse_float=str, parse_int=str, parse_constant=str)
    network_from(Document(path, "", as_read), as_read)
    return data


def network_data(network: Network) -> dict[str, Any]:
    """The plain data of a network's file."""
    bare = Network(name="", links=network.links)
    unnumbered = Network(
        name="", links=(), sites=tuple(Site(site.name) for site in network.sites)
    ).sites
    default_prefixes = [site.prefix for site in unnumbered] == [s.prefix for s in network.sites]
    parallel = Counter(frozenset((link.source, link.target)) for link in network.links)
    data = {
        "version": VERSION,
        "name": network.name,
        "policy": _changed(network.policy),
        "sites": [_site(site, default_prefixes) for site in network.sites]
        if network.sites != bare.sites
        else [],
        "links": [_link(link) for link in network.links],
        "classes": [_class(traffic_class) for traffic_class in network.classes],
        "flows": [_flow(network, flow, parallel) for flow in network.flows],
        "risk_groups": [_risk_group(group) for group in network.risk_groups],
        "matrices": [
            {"name": matrix.name, "probability": _plain(matrix.probability)}
            | {"scale": _plain(matrix.scale)}
            | ({"flows": [_demand(*entry) for entry in matrix.demands]} if matrix.demands else {})
            for matrix in network.matrices
        ],
    }
    data = {key: value for key, value in data.items() if value or key == "links"}
    if network.scenarios is not None:
        data["scenarios"] = [_outcome(outcome) for outcome in network.scenarios]
    return data


def _changed(value: Any) -> dict[str, Any]:
    """The keyword fields of a dataclass that are not at their defaults."""
    return {
        field.name: given
        for field in fields(value)
        if field.kw_only and (given := _plain(getattr(value, field.name))) != field.default
    }


def _plain(value: Any) -> Any:
    """Python's own numbers in place of numpy's, which JSON does not take."""
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def _rate(megabits: float) -> str | float:
    """With a unit where that is short and exact; else as a bare number of Mbit/s."""
    exact = Decimal(repr(float(megabits)))
    if len(exact.normalize().as_tuple().digits) > 6 or megabits < 1e-3:
        return float(megabits)
    exponent, unit = (3, "Gbps") if megabits >= 1000 else (0, "Mbps")
    return f"{exact.scaleb(-exponent).normalize():f}{unit}"


def _site(site: Site, default_prefixes: bool) -> dict[str, Any]:
    data = {"name": site.name} | _changed(site)
    if default_prefixes:
        del data["prefix"]
    return data


def _link(link: Link) -> dict[str, Any]:
    data: dict[str, Any] = {} if link.id == f"{link.source}-{link.target}" else {"id": link.id}
    data |= {"between": [link.source, link.target], "capacity": _rate(link.capacity)}
    data |= _changed(link)
    if link.delay is not None:
        data["delay"] = f"{link.delay}ms"
    return data


def _class(traffic_class: TrafficClass) -> dict[str, Any]:
    percent = (Decimal(repr(float(traffic_class.availability))) * 100).normalize()
    data = {"name": traffic_class.name, "availability": f"{percent:f}%"} | _changed(traffic_class)
    if traffic_class.tunnels:
        data["tunnels"] = _changed(traffic_class.tunnels)
    return data


def _demand(key: FlowKey, rate: float) -> dict[str, Any]:
    source, target, traffic_class = key
    return {"from": source, "to": target, "class": traffic_class, "demand": _rate(rate)}


def _flow(network: Network, flow: Flow, parallel: Counter[frozenset[str]]) -> dict[str, Any]:
    def spelled(tunnel: tuple[str, ...]) -> str | list[str]:
        sites = [flow.source]
        for link in map(network.link, tunnel):
            ends = link.source, link.target
            if parallel[frozenset(ends)] > 1 or HOP.strip() in "".join(ends):
                return list(tunnel)
            sites.append(ends[sites[-1] == link.source])
        return HOP.join(sites)

    data = _demand(flow.key, flow.demand)
    if flow.tunnels is not None:
        data["tunnels"] = [spelled(tunnel) for tunnel in flow.tunnels]
    return data


def _outcome(outcome: Outcome) -> dict[str, Any]:
    return {"failed": sorted(outcome.failed), "probability": _plain(outcome.probability)}


def _risk_group(group: RiskGroup) -> dict[str, Any]:
    first, *others = outcomes = group.outcomes or (Outcome(frozenset(), 0.0),)
    if others or not first.failed:
        return {"name": group.name, "outcomes": [_outcome(outcome) for outcome in outcomes]}
    links = sorted(first.failed)
    return {"name": group.name, "links": links, "failure_probability": _plain(first.probability)}


def _inline(value: Any) -> str:
    """A value in YAML's flow style, which any YAML reader takes the way Nines does."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    if isinstance(value, str):
        return _text(value)
    return re.sub(r"^(-?\d+)e", r"\1.0e", json.dumps(value).removesuffix(".0"))


@lru_cache(maxsize=4096)
def _text(value: str) -> str:
    resolver: Any = yaml.resolver.Resolver()
    tag = resolver.resolve(yaml.ScalarNode, value, (True, False))
    if _PLAIN.fullmatch(value) and tag == resolver.DEFAULT_SCALAR_TAG:
        return value
    return yaml.dump(value, default_style='"', allow_unicode=True, width=1 << 30).rstrip("\n")
