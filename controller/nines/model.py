"""The network as its operator describes it. Everything here is immutable; rates are Mbit/s."""

import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from ipaddress import IPv4Network
from numbers import Real
from typing import Any, NamedTuple, Self

from nines.errors import InputError, unknown
from nines.presentation import Presentable

__all__ = [
    "Flow",
    "FlowKey",
    "Link",
    "Network",
    "Outcome",
    "Policy",
    "RiskGroup",
    "Scenario",
    "Site",
    "TrafficClass",
    "TrafficMatrix",
    "Tunnel",
    "TunnelChoice",
]

Tunnel = tuple[str, ...]
"""The ids of a path's links, from its source on."""

_WELL_KNOWN_DSCPS = (46, 34, 26, 18, 10)  # EF, then AF41 down to AF11
_DSCPS = 64
_MOST_FAULTS = 50


@dataclass(frozen=True, slots=True)
class Site:
    """A place with hosts and a switch.

    Its ``name`` is any text. For ``failure_probability`` of the time, all its links are down.
    """

    name: str
    _: KW_ONLY
    prefix: str = ""
    """The IPv4 prefix of its hosts. A network gives each site without one a /24."""
    position: tuple[float, float] | None = None
    """Latitude and longitude."""
    failure_probability: float = 0.0


@dataclass(frozen=True, slots=True)
class Link:
    """A link between the sites ``source`` and ``target``, with an ``id`` of its own.

    It carries traffic both ways unless it is ``directed``. Its ``metric`` is the IGP's. It has
    ``sublinks`` equal parts that fail on their own, like the members of a LAG.
    """

    id: str
    source: str
    target: str
    capacity: float
    """In each direction, over all sub-links."""
    _: KW_ONLY
    failure_probability: float = 0.0
    """Of each sub-link, independently."""
    directed: bool = False
    metric: float | None = None
    delay: float | None = None
    """One way, in milliseconds."""
    sublinks: int = 1
    unit_cost: float = 1.0
    """The price of one more Mbit/s."""
    fixed_cost: float = 0.0
    """The price of upgrading the link at all."""

    def __hash__(self) -> int:
        return hash(self.id)

    def outage(self, sublinks: int) -> frozenset[str]:
        """The ids that say this many of the link's sub-links are down."""
        if sublinks >= self.sublinks:
            return frozenset({self.id})
        return frozenset(f"{self.id}#{number + 1}" for number in range(sublinks))


@dataclass(frozen=True, slots=True, kw_only=True)
class TunnelChoice:
    """How many tunnels of each kind to derive for a flow that lists none.

    The kinds are the ``shortest`` paths, link-``disjoint`` ones, and those of ``oblivious``
    routing.
    """

    shortest: int = 0
    disjoint: int = 0
    oblivious: int = 0


@dataclass(frozen=True, slots=True)
class TrafficClass:
    """Traffic whose flows must each be served ``availability`` of the time: 0.999 for 99.9%.

    Flows refer to it by ``name``. If every class has a ``weight``, a plan minimises the weighted
    sum of their losses. ``tunnels`` is the rule for flows that list none.
    """

    name: str
    availability: float
    _: KW_ONLY
    dscp: int = -1
    """A network numbers the classes that have none: the last gets 0, the others 46, 34, 26…"""
    weight: float | None = None
    tunnels: TunnelChoice | None = None


class FlowKey(NamedTuple):
    """What names a flow: its ``source`` and ``target`` sites, and its ``traffic_class``."""

    source: str
    target: str
    traffic_class: str

    def __str__(self) -> str:
        return f"{self.source} → {self.target} ({self.traffic_class})"


@dataclass(frozen=True, slots=True)
class Flow:
    """The traffic of one ``traffic_class`` from ``source`` to ``target``: ``demand`` Mbit/s."""

    source: str
    target: str
    traffic_class: str
    demand: float
    _: KW_ONLY
    tunnels: tuple[Tunnel, ...] | None = None
    """None leaves the choice to the class's rule."""

    @property
    def key(self) -> FlowKey:
        """What tells it from the network's other flows."""
        return FlowKey(self.source, self.target, self.traffic_class)


@dataclass(frozen=True, slots=True)
class Outcome:
    """With this ``probability``, the links and sub-links in ``failed`` are down together."""

    failed: frozenset[str]
    probability: float


@dataclass(frozen=True, slots=True)
class RiskGroup:
    """Links that fail together (an SRLG), under a ``name``.

    The ``outcomes`` exclude each other; the rest of the time, nothing fails.
    """

    name: str
    outcomes: tuple[Outcome, ...]


@dataclass(frozen=True, slots=True)
class TrafficMatrix:
    """One pattern of demand, with a ``name`` and the ``probability`` that it is in force.

    It is the flows' own demands times ``scale``, except for those listed in ``demands``.
    """

    name: str
    probability: float
    _: KW_ONLY
    scale: float = 1.0
    demands: tuple[tuple[FlowKey, float], ...] = ()


@dataclass(frozen=True, slots=True)
class Scenario:
    """A state to plan for, with its ``probability``: some failures, under one ``matrix``."""

    failed: frozenset[str]
    """Ids of links, and of sub-links (``A-B#1``)."""
    probability: float
    _: KW_ONLY
    matrix: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Policy:
    """What a plan must respect besides the classes' targets."""

    cutoff: float = 1e-6
    """Combinations of failures less probable than this are not enumerated."""
    strict_priority: bool = False
    """A class takes all it can in every scenario before a lower one is promised anything."""
    gamma: float | None = None
    """No connected flow loses more than this above the scenario's least possible worst loss."""
    margin: float = 0.0
    """Keep the promises even if scenarios are this much more probable than stated (0.2 is 20%)."""
    failures: int | None = None
    """For schemes that count failures, how many at once to plan for. Each has its own default."""

    def with_margin(self, availability: float) -> float:
        """The target that keeps this one even if failures are as much likelier as feared."""
        return availability + (1 - availability) * self.margin / (1 + self.margin)


@dataclass(frozen=True, kw_only=True, repr=False)
class Network(Presentable):
    """A WAN, its traffic and its risks.

    It has a ``name``, ``sites`` and ``links``; ``flows`` and perhaps ``matrices`` of their demands;
    ``risk_groups``; and a ``policy``. Sites that only links mention are added, and missing prefixes
    and DSCPs are filled in. It is validated when it is used, so it can be built in steps with
    ``dataclasses.replace``.

    Tables of ``records``: links, sites, classes, flows.
    """

    name: str
    links: tuple[Link, ...]
    sites: tuple[Site, ...] = ()
    classes: tuple[TrafficClass, ...] = ()
    """In order of priority."""
    flows: tuple[Flow, ...] = ()
    risk_groups: tuple[RiskGroup, ...] = ()
    scenarios: tuple[Outcome, ...] | None = None
    """Joint probabilities of failures. None enumerates them from the independent risks."""
    matrices: tuple[TrafficMatrix, ...] = ()
    policy: Policy = Policy()

    def __post_init__(self) -> None:
        if isinstance(self.sites, Iterator):
            object.__setattr__(self, "sites", tuple(self.sites))
        if faults := [f"{self.name}: {fault}" for fault in _completion_faults(self)]:
            raise InputError(*faults[:_MOST_FAULTS])
        object.__setattr__(self, "sites", _complete_sites(self.sites, self.links))
        object.__setattr__(self, "classes", _complete_classes(self.classes))

    @cached_property
    def link_index(self) -> Mapping[str, int]:
        return {link.id: index for index, link in enumerate(self.links)}

    @cached_property
    def flow_index(self) -> Mapping[FlowKey, int]:
        """Each flow's position in ``flows``, and so in every array of results."""
        return {flow.key: index for index, flow in enumerate(self.flows)}

    def link(self, name: str) -> Link:
        """The link with this id. ``B-A`` also finds the link ``A-B``."""
        if name in self.link_index:
            return self.links[self.link_index[name]]
        for link in self.links:
            has_default_id = link.id == f"{link.source}-{link.target}"
            if has_default_id and not link.directed and name == f"{link.target}-{link.source}":
                return link
        raise InputError(unknown("link", name, self.link_index))

    def links_at(self, site: str) -> tuple[Link, ...]:
        """The links that start or end at a site."""
        return tuple(link for link in self.links if site in (link.source, link.target))

    def site_outage(self, site: str) -> frozenset[str]:
        """The links that fail with a site. One without capacity is out of service already."""
        return frozenset(link.id for link in self.links_at(site) if link.capacity)

    def flow_key(self, source: str, target: str, *, traffic_class: str | None = None) -> FlowKey:
        """Check the names of a flow, which need not exist. A lone class can go unnamed."""
        sites = [site.name for site in self.sites]
        classes = [each.name for each in self.classes]
        for name in (source, target):
            if name not in sites:
                raise InputError(unknown("site", name, sites))
        if source == target:
            raise InputError(f"a flow needs two different sites, not {source!r} twice")
        if not traffic_class and len(classes) != 1:
            raise InputError(
                f"name the flow's class: {', '.join(map(str, classes)) or 'there is none'}"
            )
        if traffic_class and traffic_class not in classes:
            raise InputError(unknown("class", traffic_class, classes))
        return FlowKey(source, target, traffic_class or classes[0])

    def sublinks_down(self, failed: Iterable[str]) -> dict[Link, int]:
        """How many sub-links each link has lost, given ids of links and sub-links."""
        down: dict[Link, set[int]] = {}
        for name in failed:
            parent, _, number = str(name).rpartition("#")
            if name in self.link_index or not parent or not number.isdecimal():
                link = self.link(name)
                down[link] = set(range(1, link.sublinks + 1))
                continue
            link = self.link(parent)
            if len(number) > 9 or not 1 <= int(number) <= link.sublinks:
                raise InputError(f"no sub-link {name!r}: {link.id} has {link.sublinks}")
            down.setdefault(link, set()).add(int(number))
        return {link: len(numbers) for link, numbers in down.items()}

    def outage(self, failed: Iterable[str]) -> frozenset[str]:
        """The one spelling that scenarios use for these failures."""
        if isinstance(failed, str):
            raise TypeError(f"give a list of link ids, as in {[failed]}")
        failed = frozenset(failed)
        if failed <= self.link_index.keys():
            return failed
        down = self.sublinks_down(sorted(failed, key=str))
        return frozenset(name for link, count in down.items() for name in link.outage(count))

    def with_demands(self, demands: Mapping[FlowKey, float]) -> Self:
        """Set the demands of some flows in every traffic matrix, adding flows that are new."""
        changed = [replace(flow, demand=demands.get(flow.key, flow.demand)) for flow in self.flows]
        added = [Flow(*key, rate) for key, rate in demands.items() if key not in self.flow_index]
        matrices = tuple(
            replace(matrix, demands=tuple({**dict(matrix.demands), **demands}.items()))
            for matrix in self.matrices
        )
        return replace(self, flows=(*changed, *added), matrices=matrices)

    def with_demands_scaled(self, factor: float, *, traffic_class: str | None = None) -> Self:
        """Multiply the demands of one class, or of all, in every traffic matrix."""
        names = [each.name for each in self.classes]
        if traffic_class is not None and traffic_class not in names:
            raise InputError(unknown("class", traffic_class, names))

        def scaled(key: FlowKey, rate: float) -> float:
            return rate * factor if traffic_class in (None, key.traffic_class) else rate

        flows = tuple(replace(flow, demand=scaled(flow.key, flow.demand)) for flow in self.flows)
        matrices = tuple(
            replace(matrix, demands=tuple((key, scaled(key, rate)) for key, rate in matrix.demands))
            for matrix in self.matrices
        )
        return replace(self, flows=flows, matrices=matrices)

    def without_capacity(self, links: frozenset[str]) -> Self:
        """Take links out of service: they keep their place, but carry nothing and cannot fail."""
        if not links:
            return self
        gone = {
            name
            for k in map(self.link, links)
            for n in (k.sublinks - 1, k.sublinks)
            for name in k.outage(n)
        }

        def remaining(outcomes: tuple[Outcome, ...]) -> tuple[Outcome, ...]:
            return tuple(replace(outcome, failed=outcome.failed - gone) for outcome in outcomes)

        return replace(
            self,
            links=tuple(
                replace(link, capacity=0.0, failure_probability=0.0) if link.id in gone else link
                for link in self.links
            ),
            risk_groups=tuple(replace(g, outcomes=remaining(g.outcomes)) for g in self.risk_groups),
            scenarios=self.scenarios and remaining(self.scenarios),
        )

    def scaled(self, factor: float) -> Self:
        """Multiply every capacity and demand. Losses stay as they are."""
        links = tuple(replace(link, capacity=link.capacity * factor) for link in self.links)
        return replace(self.with_demands_scaled(factor), links=links)


def _completion_faults(network: Network) -> Iterator[str]:
    """What keeps sites and DSCPs from being filled in. ``validation`` has all other rules."""
    for section, kind in (("sites", Site), ("links", Link), ("classes", TrafficClass)):
        entries = getattr(network, section)
        if not isinstance(entries, Collection):
            yield f"{section}: expected a tuple of {kind.__name__}, not {type(entries).__name__}"
            continue
        if kind is TrafficClass and len(entries) > _DSCPS:
            yield f"classes: there are only {_DSCPS} DSCPs to tell {len(entries)} classes apart"
        for index, entry in enumerate(entries):
            if not isinstance(entry, kind):
                cause = f": expected {kind.__name__}(...), not {type(entry).__name__}"
            else:
                cause = _entry_fault(entry)
            if cause:
                yield f"{section}[{index}]{cause}"


def _entry_fault(entry: Site | Link | TrafficClass) -> str:
    if isinstance(entry, TrafficClass):
        return "" if isinstance(entry.dscp, Real) else ".dscp: give a number, or leave it out"
    for name in (entry.name,) if isinstance(entry, Site) else (entry.source, entry.target):
        if not isinstance(name, str):
            return f": a site's name must be text, not {name!r}"
    if isinstance(entry, Site) and entry.prefix:
        try:
            IPv4Network(entry.prefix)
        except ValueError as error:
            return f".prefix: {error}"
    return ""


def _complete_sites(sites: Iterable[Site], links: Iterable[Link]) -> tuple[Site, ...]:
    by_name = {site.name: _with_plain_position(site) for site in sites}
    for link in links:
        for name in (link.source, link.target):
            by_name.setdefault(name, Site(name))
    blocks = [IPv4Network(site.prefix) for site in by_name.values() if site.prefix]
    taken: set[str] = set()
    for name in sorted(name for name, site in by_name.items() if not site.prefix):
        taken.add(prefix := _free_prefix(name, taken, blocks))
        by_name[name] = replace(by_name[name], prefix=prefix)
    return tuple(by_name.values())


def _with_plain_position(site: Site) -> Site:
    """Two arrays cannot be compared as equal or not, and so neither could their sites."""
    position: Any = site.position
    return replace(site, position=tuple(position.tolist())) if hasattr(position, "shape") else site


def _free_prefix(site: str, taken: set[str], blocks: list[IPv4Network]) -> str:
    """A /24 that follows from the site's name, so that editing a file renumbers no other site."""
    start = zlib.crc32(site.encode(errors="replace"))
    for number in range(start, start + (1 << 16)):
        prefix = f"10.{number >> 8 & 255}.{number & 255}.0/24"
        if prefix not in taken and not any(block.overlaps(IPv4Network(prefix)) for block in blocks):
            return prefix
    raise InputError("no /24 is left in 10.0.0.0/8: give every site a prefix")


def _complete_classes(classes: tuple[TrafficClass, ...]) -> tuple[TrafficClass, ...]:
    taken = {traffic_class.dscp for traffic_class in classes}
    order = dict.fromkeys((*_WELL_KNOWN_DSCPS, *range(1, _DSCPS), 0))
    free = (dscp for dscp in order if dscp not in taken)
    completed = []
    for traffic_class in classes:
        if traffic_class.dscp < 0:
            unmarked = traffic_class is classes[-1] and 0 not in taken
            traffic_class = replace(traffic_class, dscp=0 if unmarked else next(free))
        completed.append(traffic_class)
    return tuple(completed)
