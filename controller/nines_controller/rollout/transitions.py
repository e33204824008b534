"""The steps of a planned change, such that no order of sites within a step can do harm.

1. New label rules go in, and rates come down.
2. Routes move.
3. Rates go up.
4. Old label rules come out, once the packets that carry their labels have arrived.

While routes move, each flow is on its old split or its new one, and flows that swap links could
meet on both. So the rates of steps 1 and 2 are those that fit with every flow on both at once.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from nines import FlowKey, Network
from nines.model import Tunnel
from nines_controller.failover.responder import Response
from nines_controller.intents import Intents
from nines_controller.intents.requests import selector_of
from nines_protos.v1.intent_pb2 import Intent, RateLimit, Selector

__all__ = ["Step", "footprint", "steps_between"]

_IN_FLIGHT_SECONDS = 0.5

_Arc = tuple[str, str]
"""A link, and the site that sends into it."""
_Footprint = dict[_Arc, float]
"""The part of a flow's traffic that crosses each arc."""


class Step(NamedTuple):
    intents: Intents
    delay: float = 0.0
    """Seconds to wait first."""


_Match = tuple[str, bytes]
"""A source site, and the serialised selector of a flow or of one pair of a request."""


class _Traffic(NamedTuple):
    rank: int
    rate: float
    footprint: _Footprint


def steps_between(old: Response, new: Response, throttle: bool = True) -> list[Step]:
    """Steps that change nothing are left out, so equal responses give none.

    Without ``throttle``, no rate goes below the lesser of its old and its new value.
    """
    if old.intents == new.intents:
        return []
    ceilings = _safe_rates(old, new) if throttle else {}
    stages = {
        site: _stages(site, old.intents.get(site, b""), intent, ceilings)
        for site, intent in new.intents.items()
    }
    steps, last = [], old.intents
    for number, delay in enumerate((0.0, 0.0, 0.0, _IN_FLIGHT_SECONDS)):
        if (intents := {site: four[number] for site, four in stages.items()}) != last:
            steps.append(Step(intents, delay))
        last = intents
    return steps


def _safe_rates(old: Response, new: Response) -> dict[_Match, float]:
    """The most that each flow or request may send while it could be on either split.

    Where arcs are short, requests come first and then the classes in order; among equals, the
    ones that stay put.
    """
    before, after = dict(_traffic(old)), dict(_traffic(new))
    rates = dict.fromkeys(before | after, 0.0)
    turns: defaultdict[tuple[int, bool], dict[_Match, _Footprint]] = defaultdict(dict)
    for match in (match for match in after if match in before):
        rates[match] = min(before[match].rate, after[match].rate)
        one, other = before[match].footprint, after[match].footprint
        both = {arc: max(one.get(arc, 0), other.get(arc, 0)) for arc in one | other}
        moves = sum(both.values()) > sum(one.values()) + 1e-6
        turns[after[match].rank, moves][match] = both

    room: defaultdict[_Arc, float] = defaultdict(float)
    for link, source, _, capacity, load in (
        *old.allocation.link_loads(),
        *new.allocation.link_loads(),
    ):
        room[link, source] = max(room[link, source], capacity, load)
    for _, footprints in sorted(turns.items()):
        wanted = _loads(footprints, rates)
        fits = {
            arc: room[arc] / load for arc, load in wanted.items() if load > room[arc] * (1 + 1e-6)
        }
        for match, parts in footprints.items():
            rates[match] *= min((fits.get(arc, 1.0) for arc in parts), default=1.0)
        for arc, load in _loads(footprints, rates).items():
            room[arc] = max(room[arc] - load, 0.0)
    return rates


def _traffic(response: Response) -> Iterator[tuple[_Match, _Traffic]]:
    allocation, network = response.allocation, response.allocation.problem.network
    prefix = {site.name: site.prefix for site in network.sites}
    classes = {
        traffic_class.name: (rank, traffic_class.dscp)
        for rank, traffic_class in enumerate(network.classes)
    }
    paths: defaultdict[FlowKey, list[tuple[Tunnel, float]]] = defaultdict(list)
    for flow, links, rate in allocation.tunnels():
        paths[flow.key].append((links, rate))

    for key, rate in zip(network.flow_index, allocation.rates.tolist(), strict=True):
        rank, dscp = classes[key.traffic_class]
        match = key.source, Selector(prefix=prefix[key.target], dscp=dscp).SerializeToString()
        yield match, _Traffic(rank, rate, footprint(network, key.source, paths[key], rate))
    for name, service in response.services.items():
        for source, target, tunnels, rates in (p for p in service.pairs if p.target in prefix):
            match = source, selector_of(response.bookings[name], prefix[target]).SerializeToString()
            used = zip(tunnels, rates, strict=True)
            yield match, _Traffic(-1, sum(rates), footprint(network, source, used, sum(rates)))


def footprint(
    network: Network, source: str, paths: Iterable[tuple[Tunnel, float]], total: float
) -> _Footprint:
    """Each arc's rate from these paths, over ``total``."""
    parts: _Footprint = {}
    for links, rate in paths:
        site = source
        for link in map(network.link, links if rate else ()):
            parts[link.id, site] = parts.get((link.id, site), 0.0) + rate / total
            site = link.target if site == link.source else link.source
    return parts


def _loads(footprints: dict[_Match, _Footprint], rates: dict[_Match, float]) -> dict[_Arc, float]:
    loads: defaultdict[_Arc, float] = defaultdict(float)
    for match, parts in footprints.items():
        for arc, part in parts.items():
            loads[arc] += part * rates[match]
    return loads


def _stages(site: str, old: bytes, new: bytes, ceilings: dict[_Match, float]) -> list[bytes]:
    """One site's intent at each step. One that says the same as the last keeps its bytes."""
    before, after = Intent.FromString(old or new), Intent.FromString(new)
    old_labels, new_labels = ({rule.label for rule in side.labels} for side in (before, after))
    old_links = {adjacency.link for adjacency in before.adjacencies}
    new_links = {adjacency.link for adjacency in after.adjacencies}
    limits = _lowered(site, [*before.limits, *after.limits], ceilings)

    prepared = Intent.FromString(old or new)
    prepared.labels.extend(rule for rule in after.labels if rule.label not in old_labels)
    prepared.adjacencies.extend(a for a in after.adjacencies if a.link not in old_links)
    raised = Intent.FromString(new)
    raised.labels.extend(rule for rule in before.labels if rule.label not in new_labels)
    raised.adjacencies.extend(a for a in before.adjacencies if a.link not in new_links)
    moved = Intent.FromString(raised.SerializeToString())
    for intent in (prepared, moved):
        del intent.limits[:]
        intent.limits.extend(limits)
        routed = {route.destination.SerializeToString() for route in intent.routes}
        for limit in intent.limits:
            limit.metered &= limit.destination.SerializeToString() in routed

    def packed(intent: Intent) -> bytes:
        return new if intent == after else old if intent == before else intent.SerializeToString()

    return [packed(prepared), packed(moved), packed(raised), new]


def _lowered(
    site: str, limits: Iterable[RateLimit], ceilings: dict[_Match, float]
) -> list[RateLimit]:
    lowest: dict[bytes, RateLimit] = {}
    for limit in limits:
        selector = limit.destination.SerializeToString()
        kept = lowest.setdefault(selector, RateLimit.FromString(limit.SerializeToString()))
        kept.bits_per_second = min(kept.bits_per_second, limit.bits_per_second)
        if (site, selector) in ceilings:
            kept.bits_per_second = min(kept.bits_per_second, round(ceilings[site, selector] * 1e6))
    return list(lowest.values())
