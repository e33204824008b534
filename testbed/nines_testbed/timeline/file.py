"""From a timeline file to a `Timeline`, with its names checked against a network."""

import math
import random
from collections.abc import Callable, Iterator
from pathlib import Path

from pydantic import ValidationError

from nines import InputError, Network, list_scenarios
from nines.errors import unknown
from nines.formats.schema import complaints
from nines.schemes import SCHEMES
from nines.units import format_percent, format_rate
from nines_input.document import read_document
from nines_input.errors import Place
from nines_testbed.timeline.phases import Conditions, Effect, Timeline, phases_of
from nines_testbed.timeline.schema import VERSION, ChangeSpec, EventSpec, TargetSpec, TimelineSpec

__all__ = ["load_timeline"]

_MOST_EFFECTS = 2000

_Change = tuple[str, str, Callable[[Conditions], Conditions]]
"""An effect without its times."""


def load_timeline(path: Path, network: Network) -> Timeline:
    document = read_document(path)
    if not isinstance(document.data, dict):
        raise document.error([((), "expected a timeline, with the keys version, duration, events")])
    data = {key: value for key, value in document.data.items() if value is not None}
    if (version := str(data.get("version", VERSION)).strip().removesuffix(".0")) != str(VERSION):
        raise document.error([(("version",), f"this Nines reads version {VERSION}, not {version}")])
    try:
        spec = TimelineSpec.model_validate(data)
    except ValidationError as error:
        raise document.error(complaints(error)) from None

    faults: list[tuple[Place, str]] = [
        (("schemes", index), unknown("scheme", name, SCHEMES))
        for index, name in enumerate(spec.schemes)
        if name not in SCHEMES
    ]
    if spec.interval > spec.duration:
        faults.append((("interval",), "cannot be longer than the duration"))
    effects: list[Effect] = []
    rng = random.Random(spec.seed)
    for index, event in enumerate(spec.events):
        try:
            effects += _effects(event, network, spec.duration, rng)
        except InputError as error:
            faults.append((("events", index, event.verb), str(error)))
        if len(effects) > _MOST_EFFECTS:
            faults.append((("events", index), f"the events come to more than {_MOST_EFFECTS:,}"))
            break
    if faults:
        raise document.error(faults)
    schemes, phases = tuple(dict.fromkeys(spec.schemes)), phases_of(network, effects, spec.duration)
    return Timeline(spec.name or path.stem, schemes, spec.interval, spec.hold_down, network, phases)


def _effects(
    event: EventSpec, network: Network, duration: float, rng: random.Random
) -> Iterator[Effect]:
    lasting = event.lasting or (event.every / 2 if event.every else math.inf)
    for index, change in enumerate(_changes(event, network, rng)):
        # Rounded, so that one that ends as the next begins leaves no sliver between them.
        start = round(event.at + index * (event.every or 0), 3)
        if start >= duration:
            raise InputError(f"it would happen at {start:g} s, and the end is at {duration:g} s")
        yield Effect(start, round(start + lasting, 3), *change)


def _changes(event: EventSpec, network: Network, rng: random.Random) -> list[_Change]:
    def failure(name: str, links: frozenset[str]) -> _Change:
        onset = f"{name} down" + " silently" * bool(event.silent)
        return onset, f"{name} up", lambda now: now.failing(links, bool(event.silent))

    if event.demand:
        return [_new_demand(event.demand, network)]
    if event.draw:
        drawn = _draw(network, event.draw, rng)
        return [failure(", ".join(sorted(links)), links) for links in drawn]
    name, links = _resolve(getattr(event, event.verb), network)
    if (loss := event.loss) is not None:
        onset = f"{name} dropping {format_percent(loss)}"
        return [(onset, f"{name} clean", lambda now: now.degrading(links, loss))]
    if capacity := event.capacity:
        onset = f"{name} at {format_rate(capacity)}"
        return [(onset, f"{name} as before", lambda now: now.resizing(links, capacity))]
    if event.restore:
        return [(f"{name} up", "", lambda now: now.restoring(links))]
    return [failure(name, links)] * (event.times or 1)


def _resolve(target: TargetSpec, network: Network) -> tuple[str, frozenset[str]]:
    """What to call a target, and its links."""
    if target.site:
        if target.site not in (sites := [site.name for site in network.sites]):
            raise InputError(unknown("site", target.site, sites))
        return f"site {target.site}", frozenset(link.id for link in network.links_at(target.site))
    if target.risk_group:
        groups = {group.name: group.outcomes for group in network.risk_groups}
        if target.risk_group not in groups:
            raise InputError(unknown("risk group", target.risk_group, groups))
        failed = (name for outcome in groups[target.risk_group] for name in outcome.failed)
        return target.risk_group, frozenset(link.id for link in network.sublinks_down(failed))
    links = dict.fromkeys(network.link(name).id for name in target.links)
    return ", ".join(links), frozenset(links)


def _draw(network: Network, count: int, rng: random.Random) -> list[frozenset[str]]:
    """Scenarios by their probability, given that some link is down."""
    links = network.link_index.keys()
    scenarios = [s for s in list_scenarios(network) if s.failed and s.failed <= links]
    if not any(weights := [scenario.probability for scenario in scenarios]):
        raise InputError("no link of the network ever fails")
    return [scenario.failed for scenario in rng.choices(scenarios, weights, k=count)]


def _new_demand(change: ChangeSpec, network: Network) -> _Change:
    name, scale = change.traffic_class, change.scale
    if scale is not None:
        if name and name not in (
            classes := [traffic_class.name for traffic_class in network.classes]
        ):
            raise InputError(unknown("class", name, classes))
        what = f"{name} demand" if name else "demand"
        return (
            f"{what} at {format_percent(scale)}",
            f"{what} as before",
            lambda now: now.on(now.network.with_demands_scaled(scale, traffic_class=name)),
        )
    key, rate = (
        network.flow_key(change.source or "", change.target or "", traffic_class=name),
        change.rate or 0,
    )
    if key not in network.flow_index:
        raise InputError(f"the network has no flow {key}; add it there, with a demand of 0")
    return (
        f"{key} at {format_rate(rate)}",
        f"{key} as before",
        lambda now: now.on(now.network.with_demands({key: rate})),
    )
