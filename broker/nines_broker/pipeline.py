"""Compile an intent into the tables of a switch. Pure: the same input gives the same tables.

    ADMIT --+-- IP from a host --> ROUTES --> meter --> groups --> WAN
            +-- MPLS or VxLAN from the WAN --> LABELS --+--> groups --> WAN
            |                                           `--> ARRIVALS --> HOSTS
            `-- ARP and probes, which it answers or passes on itself

Whatever matches nothing is dropped. Successive intents are mostly alike, so each rule is compiled
once and cached by its bytes.
"""

import math
import zlib
from functools import lru_cache

from nines_broker.encapsulations import Encapsulation, encapsulation_for
from nines_broker.groups import BLOCKS
from nines_broker.matches import Table, arrival_matches, epoch_match, goto, route_matches
from nines_broker.rules import Action, Meter, Op, Tables
from nines_broker.static_flows import static_flows
from nines_broker.wiring import Wiring
from nines_protos.traffic import Traffic, check_unambiguous, rates_of, traffic_of
from nines_protos.v1.intent_pb2 import Intent, LabelRule, Route

__all__ = ["compile_intent"]

# A label's block of group ids is numbered by the label. Routes get the blocks above those.
_ROUTE_BLOCKS = range(1 << 20, BLOCKS)

# A meter is a backstop, and must never drop what an agent has let out.
_METER_HEADROOM = 1.02
_METER_BURST_SECONDS = 0.25
_LEAST_BURST_KILOBITS = 50

# Most label rules stay as they are and where they are, so runs of this many are cached too.
_RUN = 32

_cached = lru_cache(maxsize=1 << 15)


def compile_intent(intent: Intent, wiring: Wiring) -> Tables:
    """Raises ValueError, naming the rule, if the intent is malformed."""
    adjacent = tuple(adjacency.link for adjacency in intent.adjacencies)
    encapsulation = encapsulation_for(intent.encapsulation, adjacent, wiring)
    tables = Tables()
    tables.include(static_flows(intent.prefix, wiring))

    destinations = tuple(traffic_of(route.destination) for route in intent.routes)
    metered = rates_of([limit for limit in intent.limits if limit.metered])
    blocks = _route_blocks(destinations)
    for route, destination in zip(intent.routes, destinations, strict=True):
        rate = metered.get(destination)
        tables.include(_route(route.SerializeToString(), rate, blocks[destination], encapsulation))

    rules, labels = tuple(map(LabelRule.SerializeToString, intent.labels)), set[int]()
    for start in range(0, len(rules), _RUN):
        numbers, compiled = _label_rules(rules[start : start + _RUN], encapsulation)
        labels |= numbers
        tables.include(compiled)
    if len(labels) < len(rules):
        raise ValueError("two rules have the same label")

    tables.include(_arrivals(tuple(map(traffic_of, intent.arrivals))))
    if intent.epoch:
        tables.flows[epoch_match(intent.epoch)] = ()
    return tables


@_cached
def _route(encoded: bytes, rate: float | None, block: int, encapsulation: Encapsulation) -> Tables:
    """With a `rate`, the route has a meter, which is numbered as its block is."""
    route = Route.FromString(encoded)
    destination = traffic_of(route.destination)
    try:
        actions, tables = encapsulation.enter(route.forwarding, block)
    except ValueError as error:
        raise ValueError(f"route to {destination.prefix}: {error}") from None
    if rate == 0:
        # No meter can be set to zero.
        actions, tables = (), Tables()
    elif rate:
        actions = (Action(Op.METER, block), *actions)
        tables.meters[block] = _meter(rate)
    tables.flows.update(dict.fromkeys(route_matches(destination), actions))
    return tables


def _meter(bits_per_second: float) -> Meter:
    rate = math.ceil(min(bits_per_second / 1000 * _METER_HEADROOM, 2**32 - 1))
    return Meter(rate, max(_LEAST_BURST_KILOBITS, round(rate * _METER_BURST_SECONDS)))


@lru_cache(maxsize=1 << 10)
def _label_rules(run: tuple[bytes, ...], encapsulation: Encapsulation) -> tuple[set[int], Tables]:
    labels, tables = set(), Tables()
    for encoded in run:
        label, compiled = _label_rule(encoded, encapsulation)
        labels.add(label)
        tables.include(compiled)
    return labels, tables


@_cached
def _label_rule(encoded: bytes, encapsulation: Encapsulation) -> tuple[int, Tables]:
    rule = LabelRule.FromString(encoded)
    try:
        return rule.label, encapsulation.switch(rule.label, rule.forwarding)
    except ValueError as error:
        raise ValueError(f"label {rule.label}: {error}") from None


@lru_cache(maxsize=4)
def _arrivals(sources: tuple[Traffic, ...]) -> Tables:
    check_unambiguous(sources, "arrivals")
    entries = (entry for source in sources for entry in arrival_matches(source))
    return Tables(dict.fromkeys(entries, (goto(Table.HOSTS),)))


@lru_cache(maxsize=4)
def _route_blocks(destinations: tuple[Traffic, ...]) -> dict[Traffic, int]:
    """Number each route's block by a hash of its destination, which survives restarts."""
    if len(set(destinations)) < len(destinations):
        raise ValueError("two routes have the same destination")
    check_unambiguous(destinations, "routes")
    owners: dict[int, Traffic] = {}
    for name, destination in sorted((f"{d.prefix} {d.dscp} {d.ports}", d) for d in destinations):
        position = zlib.crc32(name.encode())
        while (block := _ROUTE_BLOCKS[position % len(_ROUTE_BLOCKS)]) in owners:
            position += 1
        owners[block] = destination
    return {destination: block for block, destination in owners.items()}
