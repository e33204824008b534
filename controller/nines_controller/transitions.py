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

from nines import Allocation, FlowKey, Network
from nines_controller.intents import Intents
from nines_controller.responder import Response
from nines_protos.v1.intent_pb2 import Intent, RateLimit

__all__ = ["Step", "safe_rates", "steps_between"]

_IN_FLIGHT_SECONDS = 0.5

_Arc = tuple[str, str]
"""A link, and the site that sends into it."""
_Footprint = dict[_Arc, float]
"""The part of a flow's traffic that crosses each arc."""


class Step(NamedTuple):
    intents: Intents
    delay: float = 0.0
    """Seconds to wait first."""


def steps_between(old: Response, new: Response) -> list[Step]:
    """Steps that change nothing are left out, so equal responses give none."""
    if old.intents == new.intents:
        return []
    rates = safe_rates(old.allocation, new.allocation)
    networks = old.allocation.problem.network, new.allocation.problem.network
    ceilings = {match: rates[key] for network in networks for key, match in _matches(network)}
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


def safe_rates(old: Allocation, new: Allocation) -> dict[FlowKey, float]:
    """The most that each flow may send while it could be on either split.

    Where arcs are short, higher classes come first, and within a class the flows that stay put.
    """
    (old_rates, before), (new_rates, after) = _usage(old), _usage(new)
    rates = {
        key: min(old_rates.get(key, 0), new_rates.get(key, 0)) for key in old_rates | new_rates
    }
    room: defaultdict[_Arc, float] = defaultdict(float)
    for link, source, _, capacity, load in (*old.link_loads(), *new.link_loads()):
        room[link, source] = max(room[link, source], capacity, load)

    rank = {known.name: index for index, known in enumerate(new.problem.network.classes)}
    turns: defaultdict[tuple[int, bool], dict[FlowKey, _Footprint]] = defaultdict(dict)
    for key in (key for key, rate in rates.items() if rate):
        one, other = before[key], after[key]
        both = {arc: max(one.get(arc, 0), other.get(arc, 0)) for arc in one | other}
        moves = sum(both.values()) > sum(one.values()) + 1e-6
        turns[rank[key.traffic_class], moves][key] = both

    for _, footprints in sorted(turns.items()):
        wanted = _loads(footprints, rates)
        fits = {
            arc: room[arc] / load for arc, load in wanted.items() if load > room[arc] * (1 + 1e-6)
        }
        for key, footprint in footprints.items():
            rates[key] *= min((fits.get(arc, 1.0) for arc in footprint), default=1.0)
        for arc, load in _loads(footprints, rates).items():
            room[arc] = max(room[arc] - load, 0.0)
    return rates


def _usage(allocation: Allocation) -> tuple[dict[FlowKey, float], dict[FlowKey, _Footprint]]:
    network = allocation.problem.network
    rates = dict(zip(network.flow_index, allocation.rates.tolist(), strict=True))
    footprints: dict[FlowKey, _Footprint] = {key: {} for key in rates}
    for flow, links, rate in allocation.tunnels():
        site, footprint, part = flow.source, footprints[flow.key], rate / rates[flow.key]
        for link in map(network.link, links):
            footprint[link.id, site] = footprint.get((link.id, site), 0.0) + part
            site = link.target if site == link.source else link.source
    return rates, footprints


def _loads(footprints: dict[FlowKey, _Footprint], rates: dict[FlowKey, float]) -> dict[_Arc, float]:
    loads: defaultdict[_Arc, float] = defaultdict(float)
    for key, footprint in footprints.items():
        for arc, part in footprint.items():
            loads[arc] += part * rates[key]
    return loads


_Match = tuple[str, str, int]
"""A source site, a destination prefix and a DSCP."""


def _matches(network: Network) -> Iterator[tuple[FlowKey, _Match]]:
    prefix = {site.name: site.prefix for site in network.sites}
    dscp = {known.name: known.dscp for known in network.classes}
    for key in network.flow_index:
        yield key, (key.source, prefix[key.target], dscp[key.traffic_class])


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

    def packed(intent: Intent) -> bytes:
        return new if intent == after else old if intent == before else intent.SerializeToString()

    return [packed(prepared), packed(moved), packed(raised), new]


def _lowered(
    site: str, limits: Iterable[RateLimit], ceilings: dict[_Match, float]
) -> list[RateLimit]:
    lowest: dict[bytes, RateLimit] = {}
    for limit in limits:
        destination = limit.destination
        ceiling = round(ceilings[site, destination.prefix, destination.dscp] * 1e6)
        kept = lowest.setdefault(
            destination.SerializeToString(), RateLimit.FromString(limit.SerializeToString())
        )
        kept.bits_per_second = min(kept.bits_per_second, limit.bits_per_second, ceiling)
    return list(lowest.values())
