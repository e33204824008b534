"""From a network file to a ``Network``, with every fault in it reported at once.

``nines.validation`` has the rules for any network. Here are those of a file: how it spells names,
how large it may be, and what the data plane needs of prefixes and DSCPs.
"""

import gc
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from ipaddress import IPv4Network
from itertools import pairwise
from typing import Any

from pydantic import ValidationError

from nines.errors import InputError, unknown
from nines.formats import limits, schema
from nines.formats.examples import resolve
from nines.formats.partial_validation import PartialSpec
from nines.model import (
    Flow,
    FlowKey,
    Link,
    Network,
    Outcome,
    Policy,
    RiskGroup,
    Site,
    TrafficClass,
    TrafficMatrix,
    Tunnel,
    TunnelChoice,
)
from nines.validation import Fault, Topology, check_path, network_faults, repeats
from nines_input.document import Document, read_document
from nines_input.errors import Place

__all__ = ["HOP", "load_network", "network_from"]

HOP = " > "
"""Stands between the sites of a tunnel."""

_DEFAULT_CLASS = TrafficClass("default", 0.999)


def load_network(path: str | os.PathLike[str]) -> Network:
    """Read a YAML or JSON network file, or a bundled one such as ``example:triangle``."""
    with _collector_paused():
        document = read_document(resolve(path))
        return network_from(document, document.data)


def network_from(document: Document, data: Any, within: Place = ()) -> Network:
    """Build the network whose data stands at some place in a document."""
    if not isinstance(data, dict):
        raise document.error([(within, "expected a network, with the keys version and links")])
    data = {key: value for key, value in data.items() if value is not None and key != "$schema"}
    if not (faults := list(_unreadable(data))):
        try:
            spec = schema.NetworkSpec.model_validate(data)
        except ValidationError as error:
            faults = [*schema.complaints(error), *_wrong_references(data, error)]
        else:
            network = _build(spec, document.path.stem, faults)
            if network and not faults:
                return network
    raise document.error(((*within, *place), message) for place, message in faults)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Loading makes many objects and no cycles, so collecting meanwhile is time lost."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _unreadable(data: dict[str, Any]) -> Iterator[Fault]:
    """Reasons not to look any further."""
    version = data.get("version", schema.VERSION)
    if data.get("format") == "nines-plan":
        yield ("format",), "this is a plan, where a network file is needed"
    elif isinstance(version, str | int) and str(version).strip().removesuffix(".0") != str(
        schema.VERSION
    ):
        yield ("version",), f"this Nines reads version {schema.VERSION}, not {version}"
    for section in limits.COUNTS:
        entries = data.get(section)
        if isinstance(entries, list) and (message := limits.excess(section, len(entries))):
            yield (section,), message


def _wrong_references(data: dict[str, Any], error: ValidationError) -> list[Fault]:
    if error.error_count() >= limits.FAULTS:
        return []
    readable = PartialSpec(data, (finding["loc"] for finding in error.errors()))
    faults: list[Fault] = []
    if readable.spec:
        _build(readable.spec, "", faults)
    return [(found, text) for place, text in faults if (found := readable.place_of(place))]


def _build(spec: schema.NetworkSpec, default_name: str, faults: list[Fault]) -> Network | None:
    with suppress(_TooManyFaultsError):
        return _Builder(spec, default_name, faults).network()
    return None


class _TooManyFaultsError(Exception):
    """Looking for more faults would only take time."""


class _Builder:
    """Resolves names, and notes each one that is wrong instead of stopping at it.

    Every entry of the file keeps its index in the network, so their faults have the same places.
    """

    def __init__(self, spec: schema.NetworkSpec, default_name: str, faults: list[Fault]) -> None:
        self._faults = faults
        self._spec = spec
        self._topology = Network(
            name=spec.name or default_name,
            sites=self._sites(),
            links=self._links(),
            classes=self._classes(),
        )
        self._site_names = {site.name for site in self._topology.sites}
        classes = self._topology.classes
        self._lone_class = classes[0].name if len(classes) == 1 else ""
        self._checks = Topology(self._topology)
        self._tunnels: dict[tuple[str, str, str], Tunnel] = {}
        self._joining: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
        for link in self._topology.links:
            self._joining[link.source, link.target].append(link.id)
            if not link.directed:
                self._joining[link.target, link.source].append(link.id)
        self._only_link = {hop: ids[0] for hop, ids in self._joining.items() if len(ids) == 1}

    def network(self) -> Network:
        spec = self._spec
        network = replace(
            self._topology,
            flows=tuple(self._flows()),
            risk_groups=tuple(self._risk_groups()),
            scenarios=None
            if spec.scenarios is None
            else tuple(self._outcomes(spec.scenarios, ("scenarios",))),
            matrices=tuple(self._matrices()),
            policy=Policy(**spec.policy.model_dump()),
        )
        for place, cause in network_faults(network):
            self._report(tuple("flows" if step == "demands" else step for step in place), cause)
        return network

    def _report(self, place: Place, message: str) -> None:
        self._faults.append((place, message))
        if len(self._faults) >= limits.FAULTS:
            raise _TooManyFaultsError

    def _unique(self, place: Place, kind: str, values: Iterable[str | int | None]) -> None:
        for fault in repeats(place, kind, values):
            self._report(*fault)

    def _sites(self) -> tuple[Site, ...]:
        specs = self._spec.sites
        self._unique(("sites",), "the site", (site.name for site in specs))
        blocks = sorted((IPv4Network(s.prefix), i) for i, s in enumerate(specs) if s.prefix)
        for (block, owner), (following, index) in pairwise(blocks):
            if block.overlaps(following):
                self._report(("sites", index, "prefix"), f"overlaps that of {specs[owner].name}")
        return tuple(
            Site(
                s.name,
                prefix=s.prefix or "",
                position=s.position,
                failure_probability=s.probability,
            )
            for s in specs
        )

    def _links(self) -> tuple[Link, ...]:
        listed = {site.name for site in self._spec.sites}
        links = []
        for index, spec in enumerate(self._spec.links):
            link = Link(
                spec.id or "-".join(spec.between),
                *spec.between,
                spec.capacity,
                failure_probability=spec.probability,
                directed=spec.directed,
                metric=spec.metric,
                delay=spec.delay,
                sublinks=spec.sublinks,
                unit_cost=spec.unit_cost,
                fixed_cost=spec.fixed_cost,
            )
            for end in spec.between:
                if listed and end not in listed:
                    self._report(("links", index, "between"), unknown("site", end, listed))
            if ";" in link.id:
                self._report(("links", index), f"give {link.id!r} an id without ';'")
            links.append(link)
        ends = {end for spec in self._spec.links for end in spec.between}
        if message := limits.excess("sites", len(ends)):
            self._report(("links",), message)
            raise _TooManyFaultsError
        return tuple(links)

    def _classes(self) -> tuple[TrafficClass, ...]:
        specs = self._spec.classes
        if not specs and self._spec.flows:
            return (_DEFAULT_CLASS,)
        self._unique(("classes",), "DSCP", (spec.dscp for spec in specs))
        return tuple(
            TrafficClass(
                spec.name,
                spec.availability,
                dscp=-1 if spec.dscp is None else spec.dscp,
                weight=spec.weight,
                tunnels=TunnelChoice(**spec.tunnels.model_dump()) if spec.tunnels else None,
            )
            for spec in specs
        )

    def _key(self, spec: schema.DemandSpec) -> FlowKey:
        return FlowKey(spec.source, spec.target, spec.traffic_class or self._lone_class)

    def _flows(self) -> Iterator[Flow]:
        for index, spec in enumerate(self._spec.flows):
            key = self._key(spec)
            if spec.tunnels is None or self._checks.flow_fault(*key):
                yield Flow(*key, spec.demand)
                continue
            tunnels: list[Tunnel] = []
            for slot, written in enumerate(spec.tunnels):
                try:
                    tunnels.append(self._tunnel(key, written))
                except InputError as error:
                    self._report(("flows", index, "tunnels", slot), str(error))
            yield Flow(*key, spec.demand, tunnels=tuple(dict.fromkeys(tunnels)))

    def _tunnel(self, flow: FlowKey, written: object) -> Tunnel:
        if isinstance(written, str):
            key = flow.source, flow.target, written
            if key not in self._tunnels:
                self._tunnels[key] = self._through_sites(flow, written)
            return self._tunnels[key]
        if isinstance(written, list) and all(isinstance(name, str) for name in written):
            return self._over_links(flow, written)
        raise InputError(f"write a tunnel as sites (A{HOP}B{HOP}C) or as a list of link ids")

    def _through_sites(self, flow: FlowKey, written: str) -> Tunnel:
        sites = written.split(HOP)
        if not self._site_names.issuperset(sites):
            sites = [name.strip() for name in written.split(HOP.strip())]
        try:
            links = tuple(map(self._only_link.__getitem__, pairwise(sites)))
        except KeyError as error:
            raise InputError(self._why_no_hop(error.args[0])) from None
        check_path(flow.source, flow.target, sites)
        return links

    def _why_no_hop(self, hop: tuple[str, str]) -> str:
        for name in hop:
            if name not in self._site_names:
                return unknown("site", name, self._site_names)
        if joining := self._joining[hop]:
            return f"{' and '.join(joining)} are parallel; list link ids"
        return f"no link leads from {hop[0]} to {hop[1]}"

    def _over_links(self, flow: FlowKey, names: list[str]) -> Tunnel:
        links = tuple(self._topology.link(name).id for name in names)
        self._checks.check_tunnel(flow.source, flow.target, links)
        return links

    def _outage(self, names: list[str], place: Place) -> frozenset[str]:
        try:
            return self._topology.outage(names)
        except InputError as error:
            self._report(place, str(error))
            return frozenset()

    def _outcomes(self, specs: list[schema.OutcomeSpec], place: Place) -> Iterator[Outcome]:
        for index, spec in enumerate(specs):
            yield Outcome(self._outage(spec.failed, (*place, index, "failed")), spec.probability)

    def _risk_groups(self) -> Iterator[RiskGroup]:
        for index, spec in enumerate(self._spec.risk_groups):
            outcomes = tuple(self._outcomes(spec.outcomes, ("risk_groups", index, "outcomes")))
            together = self._outage(spec.links, ("risk_groups", index, "links"))
            yield RiskGroup(spec.name, outcomes or (Outcome(together, spec.probability),))

    def _matrices(self) -> Iterator[TrafficMatrix]:
        specs = self._spec.matrices
        if message := limits.excess("scenarios", len(specs) * len(self._spec.scenarios or ())):
            self._report(("matrices",), f"with every matrix, {message}")
        for spec in specs:
            demands = tuple((self._key(flow), flow.demand) for flow in spec.flows)
            yield TrafficMatrix(spec.name, spec.probability, scale=spec.scale, demands=demands)
