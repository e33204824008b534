"""The data of the Flexile paper (github.com/Purdue-ISL/Flexile): a folder of ``.tab`` files."""

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from nines.errors import InputError
from nines.formats.importers import Imported
from nines.formats.importers.reading import Reading, columns, whole_number
from nines.model import Flow, Link, Network, Outcome, Policy, Site, TrafficClass, Tunnel
from nines.units import format_percent, parse_number, parse_probability
from nines.validation import check_network

__all__ = ["import_flexile"]

_HIGH_CLASS_TUNNELS = 3
_CLASSES = {1: {"default": 0.999}, 2: {"high": 0.999, "low": 0.99}}


def import_flexile(
    folder: str | os.PathLike[str],
    *,
    classes: int = 1,
    scale: float = 1.0,
    availabilities: Sequence[float] = (),
) -> Imported:
    """A network of the Flexile paper, with its demands, tunnels and scenarios.

    ``scale`` multiplies the only or the low class. ``availabilities`` are in priority order.
    """
    if classes not in _CLASSES:
        raise InputError(f"the Flexile data has 1 or 2 classes, not {classes}")
    targets = _CLASSES[classes]
    assumptions = ["Capacities and demands have no unit in the source; they are read as Mbit/s."]
    if not availabilities:
        listed = ", ".join(f"{name} {format_percent(target)}" for name, target in targets.items())
        assumptions.append(f"Availability targets: {listed}.")
    elif len(availabilities) == classes:
        targets = dict(zip(targets, availabilities, strict=True))
    else:
        raise InputError(f"give one availability for each class: {', '.join(targets)}")

    reader = _Reader(Path(folder), list(targets), scale)
    suffix = "_2class" if classes == 2 else ""
    reader.read("*_capa.tab", 3, reader.capacity)
    reader.read(f"*_tunnel{suffix}.tab", 4, reader.tunnel)
    reader.read(f"*_traffic{suffix}.tab", 4, reader.demand)
    reader.read("*_scenario*.tab", 2, reader.scenario)
    likely = [outcome for outcome in reader.scenarios if outcome.probability >= Policy().cutoff]
    if dropped := len(reader.scenarios) - len(likely):
        assumptions.append(f"Dropped {dropped} scenarios less probable than {Policy().cutoff:g}.")
    if (total := sum(outcome.probability for outcome in likely)) > 1 + 1e-9:
        raise InputError(f"{folder}: the scenarios' probabilities sum to {total:.10g}, more than 1")

    links = reader.links()
    names = sorted({end for link in links for end in (link.source, link.target)}, key=int)
    network = Network(
        name=Path(folder).resolve().name,
        sites=tuple(Site(name) for name in names),
        links=links,
        classes=tuple(TrafficClass(name, target) for name, target in targets.items()),
        flows=tuple(reader.flows.values()),
        scenarios=tuple(likely),
    )
    check_network(network)
    return Imported(network, tuple(assumptions))


class _Reader:
    """Each method takes the columns of one row, and raises ``ValueError`` at a bad one."""

    def __init__(self, folder: Path, classes: list[str], scale: float) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder}: not a folder")
        self._folder, self._classes, self._scale = folder, classes, scale
        self._capacities: dict[tuple[int, int], float] = {}
        self._tunnels: defaultdict[tuple[int, int], dict[int, Tunnel]] = defaultdict(dict)
        self.flows: dict[tuple[int, int, str], Flow] = {}
        self.scenarios: list[Outcome] = []

    def read(self, pattern: str, count: int, take: Callable[..., None]) -> None:
        paths = sorted(self._folder.glob(pattern))
        if len(paths) != 1:
            raise InputError(f"{self._folder}: expected one {pattern}, found {len(paths)}")
        reading = Reading()
        rows = list(reading.rows(paths[0]))
        headers = (n for n, (_, words) in enumerate(rows) if words[0].lower() in ("i", "s"))
        if not (rows := rows[next(headers, -1) + 1 :]):
            raise InputError(f"{paths[0]}: it has no rows")
        for line, words in rows:
            with reading.at(paths[0], line):
                take(*columns(words, count))
        reading.stop_if_faulty()

    def capacity(self, source: str, target: str, capacity: str) -> None:
        arc = whole_number(source), whole_number(target)
        if arc in self._capacities or arc[0] == arc[1]:
            raise ValueError(f"the arc {source}-{target} is repeated, or a loop")
        self._capacities[arc] = parse_number(capacity)

    def tunnel(self, source: str, target: str, rank: str, path: str) -> None:
        arcs = self._arcs(path)
        sites = [whole_number(source), *(head for _, head in arcs)]
        joined = [tail for tail, _ in arcs] == sites[:-1] and sites[-1] == whole_number(target)
        if not joined or len(set(sites)) < len(sites):
            raise ValueError(f"{path} is not a path from {source} to {target}")
        self._tunnels[sites[0], sites[-1]][whole_number(rank)] = tuple(map(self._link_id, arcs))

    def demand(self, source: str, target: str, high: str, demand: str) -> None:
        pair = whole_number(source), whole_number(target)
        is_high = len(self._classes) == 2 and whole_number(high) == 1
        name = self._classes[0 if is_high else -1]
        if pair not in self._tunnels:
            raise ValueError(f"no tunnel leads from {source} to {target}")
        if (*pair, name) in self.flows:
            raise ValueError(f"the demand from {source} to {target} is repeated")
        ranked = sorted(self._tunnels[pair].items())
        tunnels = tuple(path for k, path in ranked if k < _HIGH_CLASS_TUNNELS or not is_high)
        rate = parse_number(demand) * (1 if is_high else self._scale)
        self.flows[*pair, name] = Flow(str(pair[0]), str(pair[1]), name, rate, tunnels=tunnels)

    def scenario(self, failed: str, probability: str) -> None:
        links = frozenset(() if failed.lower() == "no" else map(self._link_id, self._arcs(failed)))
        self.scenarios.append(Outcome(links, parse_probability(probability)))

    def links(self) -> tuple[Link, ...]:
        """Opposite arcs of equal capacity are one link; any other arc is a directed one."""
        return tuple(
            Link(f"{i}-{j}", str(i), str(j), capacity, directed=not self._is_mirrored((i, j)))
            for (i, j), capacity in sorted(self._capacities.items())
            if self._link_id((i, j)) == f"{i}-{j}"
        )

    def _is_mirrored(self, arc: tuple[int, int]) -> bool:
        return self._capacities.get(arc[::-1]) == self._capacities[arc]

    def _link_id(self, arc: tuple[int, int]) -> str:
        return "-".join(map(str, sorted(arc) if self._is_mirrored(arc) else arc))

    def _arcs(self, written: str) -> list[tuple[int, int]]:
        arcs = []
        for name in written.split(","):
            tail, _, head = name.partition("-")
            arcs.append((whole_number(tail), whole_number(head)))
            if arcs[-1] not in self._capacities:
                raise ValueError(f"the arc {name} has no capacity row")
        return arcs
