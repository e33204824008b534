"""The parts that an importer has read, and the rules by which they become a valid network."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from nines.errors import InputError, unknown
from nines.formats import limits
from nines.formats.importers import Imported
from nines.formats.importers.reading import Reading, some
from nines.formats.names import distinct
from nines.model import Flow, FlowKey, Link, Network, Site, TrafficClass
from nines.units import counted, format_percent, format_rate
from nines.validation import check_network

__all__ = [
    "FIBRE_KM_PER_MS",
    "UNKNOWN",
    "Defaults",
    "Draft",
    "fibre_delay",
    "on_earth",
    "site_name",
]

UNKNOWN = -1.0
"""A link's capacity or failure probability, where the source gives none."""

FIBRE_KM_PER_MS = 200.0

_USUAL_CAPACITY = 10_000.0
_LONGEST_NAME = 180
_EARTH_RADIUS_KM = 6371.0

Position = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Defaults:
    """What to take where the source is silent.

    ``capacity`` (Mbit/s) and ``failure_probability`` are for links, and ``availability`` is for
    classes. With no ``capacity``, a link gets the median of the known ones, or else 10 Gbit/s.
    ``encoding`` is the code page of files that are not Unicode, such as ``cp1250``.
    """

    capacity: float | None = None
    failure_probability: float = 0.001
    availability: float = 0.999
    encoding: str | None = None


class Draft(Reading):
    """Sites are added under the source's own keys, by which links and demands refer to them."""

    def __init__(self, source: Path, defaults: Defaults | None = None) -> None:
        self.defaults = defaults or Defaults()
        super().__init__(self.defaults.encoding)
        self.sites: dict[str, Site] = {}
        self.links: list[Link] = []
        self.demands: dict[FlowKey, float] = {}
        self.availabilities: dict[str, float] = {}
        self._source = source

    def add_site(self, key: str, label: str = "", position: Position | None = None) -> None:
        if key in self.sites:
            raise ValueError(f"the node {key!r} is repeated")
        name = site_name(label) or site_name(key) or "site"
        self.sites[key] = Site(name, position=position)
        self._limit("sites", len(self.sites))

    def add_link(self, link: Link) -> None:
        """Its ends are keys of sites. An empty id is filled in later."""
        self._check_ends(link.source, link.target)
        self.links.append(link)
        self._limit("links", len(self.links))

    def add_demand(self, source: str, target: str, rate: float, name: str = "default") -> None:
        self._check_ends(source, target)
        if rate and source == target:
            self.assume("Traffic from a site to itself crosses no link, and is left out.")
        elif rate:
            key = FlowKey(source, target, name)
            if key in self.demands:
                self.assume("Demands between the same two sites are added up.")
            self.demands[key] = self.demands.get(key, 0.0) + rate
            self._limit("flows", len(self.demands))

    def site_key(self, written: str) -> str:
        """The key of a site as someone typed it again, perhaps in other letter case."""
        if written not in self.sites:
            alike = [key for key in self.sites if key.casefold() == written.casefold()]
            written = alike[0] if alike else written
        self._check_ends(written)
        return written

    def pair_arcs(self) -> None:
        """Make one link of two directed ones that mirror each other."""
        links: list[Link] = []
        waiting: defaultdict[Link, list[int]] = defaultdict(list)
        for arc in self.links:
            mirror = replace(arc, source=arc.target, target=arc.source)
            if arc.directed and waiting[mirror]:
                links[waiting[mirror].pop(0)] = replace(mirror, directed=False)
            else:
                waiting[arc].append(len(links))
                links.append(arc)
        if len(links) < len(self.links):
            self.assume(
                "Opposite arcs that are alike are one link, whose directions fail together."
            )
        if directed := sum(link.directed for link in links):
            self.assume(
                f"{counted(directed, 'arc')} with no like opposite: kept as directed links."
            )
        self.links = links

    def settle(self) -> None:
        """Give every site a name of its own, and every link a capacity."""
        self.stop_if_faulty()
        if loops := [link for link in self.links if link.source == link.target]:
            self.assume(f"Left out {counted(len(loops), 'link')} from a site to itself.")
            self.links = [link for link in self.links if link.source != link.target]
        if not self.sites:
            raise InputError(f"{self._source}: found no sites and no links in it")
        self._name_sites()
        self._assume_capacities()

    def name_links(self) -> None:
        """Give every link an id of its own, once the sites have their names."""
        wanted = [
            (site_name(k.id) or f"{self.sites[k.source].name}-{self.sites[k.target].name}").replace(
                ";", ","
            )
            for k in self.links
        ]
        ids = distinct(wanted, "/")
        self.links = [replace(link, id=name) for link, name in zip(self.links, ids, strict=True)]
        if numbered := [name for name, plain in zip(ids, wanted, strict=True) if name != plain]:
            self.assume(f"Parallel links are numbered, and fail on their own: {some(numbered)}.")

    def finish(self, name: str) -> Imported:
        self.settle()
        self.name_links()
        self._assume_probabilities()
        names = {key: site.name for key, site in self.sites.items()}
        network = Network(
            name=site_name(name) or "network",
            sites=tuple(self.sites.values()),
            links=tuple(
                replace(link, source=names[link.source], target=names[link.target])
                for link in self.links
            ),
            classes=self._classes(),
            flows=tuple(
                Flow(names[key.source], names[key.target], key.traffic_class, rate)
                for key, rate in self.demands.items()
            ),
        )
        if not network.flows:
            self.assume("The source has no demands; `nines generate` adds some.")
        check_network(network)
        return Imported(network, tuple(self.assumptions))

    def _check_ends(self, *keys: str) -> None:
        for key in keys:
            if key not in self.sites:
                raise ValueError(unknown("site", key, self.sites))

    def _limit(self, kind: str, count: int) -> None:
        if message := limits.excess(kind, count):
            raise ValueError(message)

    def _name_sites(self) -> None:
        uses = Counter(site.name for site in self.sites.values())
        wanted = [
            site.name if uses[site.name] == 1 else f"{site.name}_{site_name(key)[:10]}"
            for key, site in self.sites.items()
        ]
        for (key, site), name in zip(self.sites.items(), distinct(wanted, "_"), strict=True):
            self.sites[key] = replace(site, name=name)
        if repeated := [name for name, count in uses.items() if count > 1]:
            self.assume(f"Sites that share a label have their node's id added: {some(repeated)}.")

    def _assume_capacities(self) -> None:
        if not (missing := sum(link.capacity == UNKNOWN for link in self.links)):
            return
        capacity, reason = self.defaults.capacity, ""
        if capacity is None:
            known = [link.capacity for link in self.links if link.capacity > 0]
            capacity = statistics.median_low(known or [_USUAL_CAPACITY])
            reason = ", the median of the others" if known else ""
        self.links = [
            replace(link, capacity=capacity) if link.capacity == UNKNOWN else link
            for link in self.links
        ]
        self.assume(
            f"No capacity for {missing} of {counted(len(self.links), 'link')}: "
            f"assumed {format_rate(capacity)}{reason} (--capacity)."
        )

    def _assume_probabilities(self) -> None:
        assumed = self.defaults.failure_probability
        missing = [n for n, link in enumerate(self.links) if link.failure_probability == UNKNOWN]
        for index in missing:
            self.links[index] = replace(self.links[index], failure_probability=assumed)
        if missing:
            self.assume(
                f"No failure probability for {len(missing)} of {counted(len(self.links), 'link')}: "
                f"assumed {format_percent(assumed, 8)} (--failure-probability)."
            )

    def _classes(self) -> tuple[TrafficClass, ...]:
        names = list(dict.fromkeys(key.traffic_class for key in self.demands))
        if message := limits.excess("classes", len(names)):
            raise InputError(f"{self._source}: {message}")
        assumed = self.defaults.availability
        if missing := [name for name in names if name not in self.availabilities]:
            target = format_percent(assumed, 8)
            self.assume(
                f"Availability target of {some(missing)}: assumed {target} (--availability)."
            )
        classes = [TrafficClass(name, self.availabilities.get(name, assumed)) for name in names]
        classes.sort(key=lambda traffic_class: -traffic_class.availability)
        if len(classes) > 1:
            order = ", ".join(traffic_class.name for traffic_class in classes)
            self.assume(f"Classes rank by their targets, then by first mention: {order}.")
        return tuple(classes)


def site_name(label: str, longest: int = _LONGEST_NAME) -> str:
    """A label on one line, with single spaces and nothing invisible."""
    visible = (c for c in " ".join(label.split()) if c.isprintable() or c in "\u200c\u200d")
    return "".join(visible)[:longest].strip()


def on_earth(latitude: object, longitude: object) -> Position | None:
    """The position, if these are degrees. Some sources give none, or the pixels of a drawing."""
    try:
        north, east = float(str(latitude)), float(str(longitude))
    except ValueError:
        return None
    return (north, east) if abs(north) <= 90 and abs(east) <= 180 else None


def fibre_delay(ends: Iterable[Position | None]) -> float | None:
    """Milliseconds through a fibre along the great circle."""
    one, other = ends
    if one is None or other is None:
        return None
    north, east, other_north, other_east = map(math.radians, (*one, *other))
    haversine = math.sin((other_north - north) / 2) ** 2
    haversine += math.cos(north) * math.cos(other_north) * math.sin((other_east - east) / 2) ** 2
    kilometres = 2 * _EARTH_RADIUS_KM * math.asin(min(math.sqrt(haversine), 1.0))
    return round(kilometres / FIBRE_KM_PER_MS, 3)
