"""The rules that every network must keep, whether it was read from a file or built by hand.

These are the rules without which an answer would be wrong. What only a file or the data plane
needs, such as size limits and distinct DSCPs, is in ``formats.network_reader``.
"""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import astuple
from itertools import islice
from numbers import Integral, Real
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from nines.errors import InputError, unknown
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
    TunnelChoice,
)
from nines_input.errors import Place, spelled

__all__ = ["Fault", "Topology", "check_network", "check_path", "network_faults", "repeats"]

Fault = tuple[Place, str]

_MOST_FAULTS = 50
_SUM_TOLERANCE = 1e-9


class _Range(NamedTuple):
    holds: Callable[[Any], object]
    expected: str

    def or_none(self) -> "_Range":
        return _Range(lambda value: value is None or self.holds(value), self.expected)


_AMOUNT = _Range(lambda x: 0 <= x < math.inf, "a finite number that is not negative")
_POSITIVE = _Range(lambda x: 0 < x < math.inf, "a finite number above 0")
_FRACTION = _Range(lambda x: 0 <= x <= 1, "a fraction from 0 to 1, such as 0.001 for 0.1%")
_AVAILABILITY = _Range(lambda x: 0 < x <= 1, "above 0 and at most 1, such as 0.999 for 99.9%")
_COUNT = _Range(lambda x: isinstance(x, Integral) and int(x) >= 0, "a whole number from 0")
_PARTS = _Range(lambda x: isinstance(x, Integral) and int(x) >= 1, "a whole number from 1")
_FLAG = _Range(lambda x: x in (True, False, None), "True or False")
_POSITION = _Range(lambda x: [isinstance(y, Real) for y in x] == [True] * 2, "two numbers")
_CHOICE = _Range(lambda x: isinstance(x, TunnelChoice), "a TunnelChoice")

_RANGES: dict[type, dict[str, _Range]] = {
    Site: {"position": _POSITION.or_none(), "failure_probability": _FRACTION},
    Link: {
        "capacity": _AMOUNT,
        "failure_probability": _FRACTION,
        "directed": _FLAG,
        "metric": _POSITIVE.or_none(),
        "delay": _AMOUNT.or_none(),
        "sublinks": _PARTS,
        "unit_cost": _AMOUNT,
        "fixed_cost": _AMOUNT,
    },
    TrafficClass: {
        "availability": _AVAILABILITY,
        "weight": _POSITIVE.or_none(),
        "tunnels": _CHOICE.or_none(),
    },
    TunnelChoice: {"shortest": _COUNT, "disjoint": _COUNT, "oblivious": _COUNT},
    Flow: {"demand": _AMOUNT},
    RiskGroup: {},
    Outcome: {"probability": _FRACTION},
    TrafficMatrix: {"probability": _FRACTION, "scale": _AMOUNT},
    Policy: {
        "cutoff": _FRACTION,
        "strict_priority": _FLAG,
        "gamma": _FRACTION.or_none(),
        "margin": _AMOUNT,
        "failures": _COUNT.or_none(),
    },
}

_SECTIONS: dict[str, type] = {
    "sites": Site,
    "links": Link,
    "classes": TrafficClass,
    "flows": Flow,
    "risk_groups": RiskGroup,
    "scenarios": Outcome,
    "matrices": TrafficMatrix,
}

_valid: WeakValueDictionary[int, Network] = WeakValueDictionary()
"""Networks found valid, by identity. One call of the library passes several checks."""


def check_network(network: Network) -> None:
    """Raise an ``InputError`` that names the place and cause of each fault, if there is any."""
    if not isinstance(network, Network):
        raise InputError(f"expected a Network, not {type(network).__name__}")
    if faults := list(islice(network_faults(network), _MOST_FAULTS)):
        raise InputError(*(f"{network.name}: {spelled(place)}{cause}" for place, cause in faults))


def network_faults(network: Network) -> Iterator[Fault]:
    """Each fault with its place. Relations are checked once every value is in its range."""
    if _valid.get(id(network)) is network:
        return
    for stage in (_value_faults, _relation_faults):
        faults = stage(network)
        if first := next(faults, None):
            yield first
            yield from faults
            return
    if all(isinstance(getattr(network, name), tuple | None) for name in _SECTIONS):
        _valid[id(network)] = network  # A list could still change.


def repeats(place: Place, kind: str, values: Iterable[Hashable], fix: str = "") -> Iterator[Fault]:
    """A fault for each value that came before. None may repeat."""
    seen: set[Hashable] = set()
    for index, value in enumerate(values):
        if value in seen and value is not None:
            yield (*place, index), f"{kind} {value} is repeated{fix}"
        seen.add(value)


def check_path(source: str, target: str, sites: Sequence[str]) -> None:
    """The sites of a tunnel must lead from its flow's source to its target, with no loop."""
    if sites[0] != source or sites[-1] != target:
        raise InputError(f"runs from {sites[0]} to {sites[-1]}, not from {source} to {target}")
    if len(set(sites)) < len(sites):
        raise InputError("visits a site twice")


class Topology:
    """Checks the names of flows, and their tunnels, in time that does not grow with the network."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._classes = {traffic_class.name for traffic_class in network.classes}
        self._next_site: dict[str, dict[str, str]] = {site.name: {} for site in network.sites}
        for link in network.links:
            self._next_site[link.source][link.id] = link.target
            if not link.directed:
                self._next_site[link.target][link.id] = link.source

    def flow_fault(self, source: str, target: str, traffic_class: str) -> str | None:
        has_ends = source != target and source in self._next_site and target in self._next_site
        if has_ends and traffic_class in self._classes:
            return None
        try:
            self._network.flow_key(source, target, traffic_class=traffic_class)
        except InputError as error:
            return str(error)
        return unknown("class", traffic_class, self._classes)

    def check_tunnel(self, source: str, target: str, links: Iterable[str]) -> None:
        sites, next_site = [here := source], self._next_site
        try:
            for link in links:
                sites.append(here := next_site[here][link])
        except KeyError:
            if link in self._network.link_index:
                raise InputError(f"{link} does not lead on from {here}") from None
            raise InputError(unknown("link", link, self._network.link_index)) from None
        check_path(source, target, sites)


def _value_faults(network: Network) -> Iterator[Fault]:
    for name, kind in _SECTIONS.items():
        if name != "scenarios" or network.scenarios is not None:
            yield from _entry_faults((name,), kind, getattr(network, name))
    yield from _field_faults(("policy",), Policy, network.policy)


def _entry_faults(place: Place, kind: type, entries: Any) -> Iterator[Fault]:
    if not _is_collection(entries):
        yield place, f"expected a tuple of {kind.__name__}, not {type(entries).__name__}"
        return
    for index, entry in enumerate(entries):
        yield from _field_faults((*place, index), kind, entry)


def _field_faults(place: Place, kind: type, entry: Any) -> Iterator[Fault]:
    if not isinstance(entry, kind):
        yield place, f"expected {kind.__name__}(...), not {type(entry).__name__}"
        return
    for name, allowed in _RANGES[kind].items():
        if cause := _out_of_range(getattr(entry, name), allowed):
            yield (*place, name), cause
    if isinstance(entry, RiskGroup):
        yield from _entry_faults((*place, "outcomes"), Outcome, entry.outcomes)
    elif isinstance(entry, TrafficClass) and isinstance(entry.tunnels, TunnelChoice):
        yield from _field_faults((*place, "tunnels"), TunnelChoice, entry.tunnels)
    elif isinstance(entry, TrafficMatrix):
        yield from _listed_demand_faults((*place, "demands"), entry.demands)


def _listed_demand_faults(place: Place, demands: Any) -> Iterator[Fault]:
    if not _is_collection(demands):
        yield place, f"expected a tuple of (FlowKey, rate), not {type(demands).__name__}"
        return
    for index, entry in enumerate(demands):
        match entry:
            case (tuple((_, _, _)), rate):
                if cause := _out_of_range(rate, _AMOUNT):
                    yield (*place, index), cause
            case _:
                yield (*place, index), "expected (FlowKey, rate)"


def _out_of_range(value: object, allowed: _Range) -> str | None:
    try:
        if allowed.holds(value):
            return None
    except (TypeError, ValueError, ArithmeticError):
        pass  # It is no number.
    shown = repr(value) if isinstance(value, str) else str(value)
    return f"must be {allowed.expected}, not {shown[:80]}"


def _is_collection(value: object) -> bool:
    """Text would be taken for its letters, and an iterator would be empty the second time."""
    return type(value) is tuple or (
        isinstance(value, Collection) and not isinstance(value, str | Mapping)
    )


def _relation_faults(network: Network) -> Iterator[Fault]:
    yield from _link_faults(network.links)
    yield from _class_faults(network)
    topology = Topology(network)
    yield from _flow_faults(network.flows, topology)
    yield from repeats(("risk_groups",), "the risk group", (g.name for g in network.risk_groups))
    for index, group in enumerate(network.risk_groups):
        yield from _outcome_faults(("risk_groups", index, "outcomes"), group.outcomes, network)
    yield from _outcome_faults(("scenarios",), network.scenarios or (), network)
    yield from _matrix_faults(network, topology)


def _link_faults(links: Sequence[Link]) -> Iterator[Fault]:
    split = {link.id for link in links if link.sublinks > 1}
    for index, link in enumerate(links):
        if link.source == link.target:
            yield ("links", index), "a link needs two different sites"
        parent, _, number = str(link.id).rpartition("#")
        if parent in split and number.isdecimal():
            yield ("links", index), f"{link.id} is also a sub-link of {parent}"
    fix = "; give each of these links an id of its own"
    yield from repeats(("links",), "the id", (link.id for link in links), fix)


def _class_faults(network: Network) -> Iterator[Fault]:
    classes = network.classes
    yield from repeats(("classes",), "the class", (each.name for each in classes))
    for index, traffic_class in enumerate(classes):
        if traffic_class.tunnels and not any(astuple(traffic_class.tunnels)):
            yield ("classes", index, "tunnels"), "ask for at least one tunnel"
    weighted = sum(traffic_class.weight is not None for traffic_class in classes)
    if 0 < weighted < len(classes):
        yield ("classes",), "give every class a weight, or none"
    if weighted and network.policy.strict_priority:
        yield ("policy", "strict_priority"), "cannot go with class weights"


def _flow_faults(flows: Sequence[Flow], topology: Topology) -> Iterator[Fault]:
    yield from repeats(("flows",), "the flow", (flow.key for flow in flows))
    for index, flow in enumerate(flows):
        if cause := topology.flow_fault(flow.source, flow.target, flow.traffic_class):
            yield ("flows", index), cause
        elif flow.tunnels is None:
            continue
        elif not _is_collection(flow.tunnels) or not all(map(_is_collection, flow.tunnels)):
            yield ("flows", index, "tunnels"), "expected tuples of link ids, as in (('A-B',),)"
        else:
            for slot, tunnel in enumerate(flow.tunnels):
                try:
                    topology.check_tunnel(flow.source, flow.target, tunnel)
                except InputError as error:
                    yield ("flows", index, "tunnels", slot), str(error)


def _outcome_faults(place: Place, outcomes: Sequence[Outcome], network: Network) -> Iterator[Fault]:
    if (total := math.fsum(outcome.probability for outcome in outcomes)) > 1 + _SUM_TOLERANCE:
        yield place, f"the probabilities sum to {total:.10g}, more than 1"
    for index, outcome in enumerate(outcomes):
        try:
            if not _is_collection(outcome.failed):
                raise InputError("expected a set of link ids")
            network.outage(outcome.failed)
        except InputError as error:
            yield (*place, index, "failed"), str(error)


def _matrix_faults(network: Network, topology: Topology) -> Iterator[Fault]:
    matrices = network.matrices
    yield from repeats(("matrices",), "the matrix", (matrix.name for matrix in matrices))
    total = math.fsum(matrix.probability for matrix in matrices)
    if matrices and abs(total - 1) > _SUM_TOLERANCE:
        yield ("matrices",), f"the probabilities sum to {total:.10g}, not 1"
    for index, matrix in enumerate(matrices):
        if not matrix.name:
            yield ("matrices", index, "name"), "is empty"
        place, keys = ("matrices", index, "demands"), [FlowKey(*key) for key, _ in matrix.demands]
        yield from repeats(place, "the flow", keys)
        for number, key in enumerate(keys):
            if cause := topology.flow_fault(*key):
                yield (*place, number), cause
            elif key not in network.flow_index:
                yield (*place, number), f"{key} is not among the network's flows"
