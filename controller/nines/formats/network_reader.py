"""From a network file to a ``Network``, with every fault in it reported at once."""

import gc
import math
import os
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from ipaddress import IPv4Network
from itertools import pairwise
from typing import Any

from pydantic import ValidationError

from nines.errors import InputError, unknown
from nines.formats import limits, schema
from nines.formats.examples import resolve
from nines.formats.salvage import Salvage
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
from nines_input.document import Document, read_document
from nines_input.errors import Place

__all__ = ["HOP", "load_network", "network_from"]

HOP = " > "
"""Stands between the sites of a tunnel."""

_DEFAULT_CLASS = TrafficClass("default", 0.999)
_SUM_TOLERANCE = 1e-9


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
    if not (complaints := list(_unreadable(data))):
        try:
            spec = schema.NetworkSpec.model_validate(data)
        except ValidationError as error:
            complaints = [*schema.complaints(error), *_wrong_references(data, error)]
        else:
            network = _build(spec, document.path.stem, complaints)
            if network and not complaints:
                return network
    raise document.error(((*within, *place), message) for place, message in complaints)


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


def _unreadable(data: dict[str, Any]) -> Iterator[tuple[Place, str]]:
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


def _wrong_references(data: dict[str, Any], error: ValidationError) -> list[tuple[Place, str]]:
    if error.error_count() >= limits.FAULTS:
        return []
    salvage = Salvage(data, (finding["loc"] for finding in error.errors()))
    complaints: list[tuple[Place, str]] = []
    if salvage.spec:
        _build(salvage.spec, "", complaints)
    return [(found, text) for place, text in complaints if (found := salvage.place_of(place))]


def _build(
    spec: schema.NetworkSpec, default_name: str, complaints: list[tuple[Place, str]]
) -> Network | None:
    with suppress(_HopelessError):
        return _Builder(spec, default_name, complaints).network()
    return None


class _HopelessError(Exception):
    """Looking for more faults would only take time."""


class _Builder:
    """Resolves names, and notes each one that is wrong instead of stopping at it."""

    def __init__(
        self, spec: schema.NetworkSpec, default_name: str, complaints: list[tuple[Place, str]]
    ) -> None:
        self._complaints = complaints
        self._spec = spec
        self._topology = Network(
            name=spec.name or default_name,
            sites=self._sites(),
            links=self._links(),
            classes=self._classes(),
        )
        self._site_names = {site.name for site in self._topology.sites}
        classes = [known.name for known in self._topology.classes]
        self._class_names: dict[str | None, str] = {name: name for name in classes}
        if len(classes) == 1:
            self._class_names[None] = classes[0]
        self._tunnels: dict[tuple[str, str, str], Tunnel] = {}
        self._joining: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
        for link in self._topology.links:
            self._joining[link.source, link.target].append(link.id)
            if not link.directed:
                self._joining[link.target, link.source].append(link.id)
        self._only_link = {hop: ids[0] for hop, ids in self._joining.items() if len(ids) == 1}

    def network(self) -> Network:
        spec, flows = self._spec, tuple(self._flows())
        weighted = any(known.weight is not None for known in spec.classes)
        if weighted and spec.policy.strict_priority:
            self._complain(("policy", "strict_priority"), "cannot go with class weights")
        return replace(
            self._topology,
            flows=flows,
            risk_groups=tuple(self._risk_groups()),
            scenarios=None
            if spec.scenarios is None
            else self._outcomes(spec.scenarios, ("scenarios",)),
            matrices=tuple(self._matrices({flow.key for flow in flows})),
            policy=Policy(**spec.policy.model_dump()),
        )

    def _complain(self, place: Place, message: str) -> None:
        self._complaints.append((place, message))
        if len(self._complaints) >= limits.FAULTS:
            raise _HopelessError

    @contextmanager
    def _at(self, *place: str | int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._complain(place, str(error))

    def _unique(self, place: Place, kind: str, values: Iterable[Hashable], fix: str = "") -> None:
        seen: set[Hashable] = set()
        for index, value in enumerate(values):
            if value in seen and value is not None:
                self._complain((*place, index), f"{kind} {value} is repeated{fix}")
            seen.add(value)

    def _sites(self) -> tuple[Site, ...]:
        specs = self._spec.sites
        self._unique(("sites",), "the site", (site.name for site in specs))
        blocks = sorted((IPv4Network(s.prefix), i) for i, s in enumerate(specs) if s.prefix)
        for (block, owner), (following, index) in pairwise(blocks):
            if block.overlaps(following):
                self._complain(("sites", index, "prefix"), f"overlaps that of {specs[owner].name}")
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
                    self._complain(("links", index, "between"), unknown("site", end, listed))
            if link.source == link.target:
                self._complain(("links", index, "between"), "a link needs two different sites")
            if ";" in link.id:
                self._complain(("links", index), f"give {link.id!r} an id without ';'")
            links.append(link)
        ends = {end for spec in self._spec.links for end in spec.between}
        if message := limits.excess("sites", len(ends)):
            self._complain(("links",), message)
            raise _HopelessError
        split = {link.id for link in links if link.sublinks > 1}
        for index, link in enumerate(links):
            parent, _, number = link.id.rpartition("#")
            if parent in split and number.isdecimal():
                self._complain(("links", index), f"{link.id} is also a sub-link of {parent}")
        fix = "; give each of these links an id of its own"
        self._unique(("links",), "the id", (link.id for link in links), fix)
        return tuple(links)

    def _classes(self) -> tuple[TrafficClass, ...]:
        specs = self._spec.classes
        if not specs and self._spec.flows:
            return (_DEFAULT_CLASS,)
        self._unique(("classes",), "the class", (spec.name for spec in specs))
        self._unique(("classes",), "DSCP", (spec.dscp for spec in specs))
        if len({spec.weight is None for spec in specs}) > 1:
            self._complain(("classes",), "give every class a weight, or none")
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

    def _key(self, spec: schema.DemandSpec, place: Place) -> FlowKey | None:
        source, target, name = spec.source, spec.target, spec.traffic_class
        known_ends = source != target and {source, target} <= self._site_names
        if known_ends and name in self._class_names:
            return FlowKey(source, target, self._class_names[name])
        with self._at(*place):
            return self._topology.flow_key(source, target, traffic_class=name)
        return None

    def _flows(self) -> Iterator[Flow]:
        keys = [self._key(spec, ("flows", index)) for index, spec in enumerate(self._spec.flows)]
        self._unique(("flows",), "the flow", keys)
        for index, (key, spec) in enumerate(zip(keys, self._spec.flows, strict=True)):
            if key is None:
                continue
            tunnels: list[Tunnel] = []
            for slot, written in enumerate(spec.tunnels or ()):
                try:
                    tunnels.append(self._tunnel(key, written))
                except InputError as error:
                    self._complain(("flows", index, "tunnels", slot), str(error))
            distinct = None if spec.tunnels is None else tuple(dict.fromkeys(tunnels))
            yield Flow(*key, spec.demand, tunnels=distinct)

    def _tunnel(self, flow: FlowKey, written: object) -> Tunnel:
        if isinstance(written, str):
            known = flow.source, flow.target, written
            if known not in self._tunnels:
                self._tunnels[known] = self._through_sites(flow, written)
            return self._tunnels[known]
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
        _check_path(flow, sites)
        return links

    def _why_no_hop(self, hop: tuple[str, str]) -> str:
        for name in hop:
            if name not in self._site_names:
                return unknown("site", name, self._site_names)
        if joining := self._joining[hop]:
            return f"{' and '.join(joining)} are parallel; list link ids"
        return f"no link leads from {hop[0]} to {hop[1]}"

    def _over_links(self, flow: FlowKey, names: list[str]) -> Tunnel:
        links = [self._topology.link(name) for name in names]
        sites = [flow.source]
        for link in links:
            if sites[-1] != link.source and (link.directed or sites[-1] != link.target):
                raise InputError(f"{link.id} does not lead on from {sites[-1]}")
            sites.append(link.target if sites[-1] == link.source else link.source)
        _check_path(flow, sites)
        return tuple(link.id for link in links)

    def _outcomes(self, specs: list[schema.OutcomeSpec], place: Place) -> tuple[Outcome, ...]:
        if (total := math.fsum(spec.probability for spec in specs)) > 1 + _SUM_TOLERANCE:
            self._complain(place, f"the probabilities sum to {total:.10g}, more than 1")
        outcomes = []
        for index, spec in enumerate(specs):
            with self._at(*place, index, "failed"):
                outcomes.append(Outcome(self._topology.outage(spec.failed), spec.probability))
        return tuple(outcomes)

    def _risk_groups(self) -> Iterator[RiskGroup]:
        specs = self._spec.risk_groups
        self._unique(("risk_groups",), "the risk group", (spec.name for spec in specs))
        for index, spec in enumerate(specs):
            outcomes = self._outcomes(spec.outcomes, ("risk_groups", index, "outcomes"))
            with self._at("risk_groups", index, "links"):
                together = Outcome(self._topology.outage(spec.links), spec.probability)
                yield RiskGroup(spec.name, outcomes or (together,))

    def _matrices(self, flows: set[FlowKey]) -> Iterator[TrafficMatrix]:
        specs = self._spec.matrices
        self._unique(("matrices",), "the matrix", (spec.name for spec in specs))
        total = math.fsum(spec.probability for spec in specs)
        if specs and abs(total - 1) > _SUM_TOLERANCE:
            self._complain(("matrices",), f"the probabilities sum to {total:.10g}, not 1")
        if message := limits.excess("scenarios", len(specs) * len(self._spec.scenarios or ())):
            self._complain(("matrices",), f"with every matrix, {message}")
        for index, spec in enumerate(specs):
            place = "matrices", index, "flows"
            keys = [self._key(demand, (*place, n)) for n, demand in enumerate(spec.flows)]
            self._unique(place, "the flow", keys)
            for n, key in enumerate(keys):
                if key and key not in flows:
                    self._complain((*place, n), f"{key} is not among the network's flows")
            demands = tuple((k, d.demand) for k, d in zip(keys, spec.flows, strict=True) if k)
            yield TrafficMatrix(spec.name, spec.probability, scale=spec.scale, demands=demands)


def _check_path(flow: FlowKey, sites: list[str]) -> None:
    if (sites[0], sites[-1]) != (flow.source, flow.target):
        raise InputError(
            f"runs from {sites[0]} to {sites[-1]}, not from {flow.source} to {flow.target}"
        )
    if len(set(sites)) < len(sites):
        raise InputError("visits a site twice")
