"""Rate limits as an HTB tree, in the language of `tc`. Pure: text in, text out.

Each limit is a *lane*: one class under the root, a FIFO beneath it, and u32 filters that lead to
it. Traffic that no filter matches, probes included, bypasses the classes unshaped.
"""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from nines_agent.filters import Filter, filters_for, parse_keys, traffic_in
from nines_protos.traffic import Traffic

__all__ = ["Counters", "Lane", "Tree", "commands", "parse_counters", "parse_tree", "queries"]

# A handle of our own, by which a restarted agent knows its tree.
_ROOT = "9999:"

_FRAME_BITS = 1514 * 8
_BURST_SECONDS = 0.05
_LARGEST_BURST = 2**31
_QUEUE_SECONDS = 0.1
_SHORTEST_QUEUE = 8
# HTB counts in bytes per second, and has no rate of zero.
_LEAST_RATE = 8
# Below this, one frame puts a class in debt for over a quarter of a second.
_CRAWL = 4 * _FRAME_BITS

# The JSON forms of these listings are missing or broken in many releases.
_QUEUE = re.compile(
    rf"^qdisc pfifo (\w+): parent {_ROOT}\1 limit (\d+)p.*\n"
    r" Sent (\d+) bytes (\d+) pkt \(dropped (\d+)",
    re.MULTILINE,
)
_CLASS = re.compile(rf"^class htb {_ROOT}(\w+) .*?rate (\w+)bit .*?ceil (\w+)bit", re.MULTILINE)
_FILTER = re.compile(r"^filter .*?pref (\d+) (\w+) (.*)((?:\n +.*)*)", re.MULTILINE)
_HANDLE = re.compile(r"fh (\w+::\w+)")
_CLASS_ID = re.compile(rf"flowid {_ROOT}(\w+)")
_UNITS = {"K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}


class Lane(NamedTuple):
    """`number` is the class's minor and the FIFO's major number."""

    number: int
    # The words that name each filter in a command.
    filters: tuple[str, ...]
    # None if it is not the rate that was expected.
    rate: float | None = None


class Tree(NamedTuple):
    """What an interface has. Strays are filters and classes that are no part of a whole lane."""

    lanes: Mapping[Traffic, Lane]
    planted: bool = True
    stray_filters: tuple[str, ...] = ()
    stray_classes: tuple[int, ...] = ()


class Counters(NamedTuple):
    sent_bytes: int
    sent_packets: int
    dropped_packets: int


class _Shape(NamedTuple):
    rate: int
    queue: int


def commands(interface: str, tree: Tree, limits: Mapping[Traffic, float]) -> list[str]:
    """A batch that turns `tree` into `limits`. Lanes that stay keep their queues and counters."""
    return list(_commands(f"dev {interface}", tree, limits))


def _commands(dev: str, tree: Tree, limits: Mapping[Traffic, float]) -> Iterator[str]:
    if not tree.planted:
        yield f"qdisc replace {dev} root handle {_ROOT} htb"
    taken = {*(lane.number for lane in tree.lanes.values()), *tree.stray_classes}
    free = (number for number in itertools.count(1) if number not in taken)
    retired = [lane for traffic, lane in tree.lanes.items() if traffic not in limits]
    for traffic, rate in limits.items():
        lane = tree.lanes.get(traffic)
        if lane and not _outgrown(lane, rate):
            if rate != lane.rate:
                yield from _reshape(dev, lane, rate)
            continue
        number = next(free)
        yield from _reshape(dev, Lane(number, ()), rate)
        for each in filters_for(traffic):
            yield f"filter add {dev} parent {_ROOT} {each} flowid {_ROOT}{number:x}"
        if lane:
            retired.append(lane)
    for name in (*tree.stray_filters, *(name for lane in retired for name in lane.filters)):
        yield f"filter del {dev} parent {_ROOT} {name}"
    for number in (*tree.stray_classes, *(lane.number for lane in retired)):
        yield f"class del {dev} classid {_ROOT}{number:x}"


def _outgrown(lane: Lane, rate: float) -> bool:
    """HTB keeps a class's debt as a time, so a crawling class stays stalled when it is raised."""
    return lane.rate is not None and _LEAST_RATE <= lane.rate < min(_CRAWL, rate / 2)


def _shape(rate: float) -> _Shape:
    if rate < _LEAST_RATE:
        # Blocked by a queue with no room. What is already queued leaves at a harmless pace.
        return _Shape(_CRAWL, 0)
    return _Shape(round(rate), max(_SHORTEST_QUEUE, round(rate * _QUEUE_SECONDS / _FRAME_BITS)))


def _reshape(dev: str, lane: Lane, rate: float) -> Iterator[str]:
    shape, class_id = _shape(rate), f"{_ROOT}{lane.number:x}"
    burst = min(max(1, round(shape.rate * _BURST_SECONDS / 8)), _LARGEST_BURST)
    yield (
        f"class replace {dev} parent {_ROOT} classid {class_id} "
        f"htb rate {shape.rate}bit burst {burst} cburst {burst} quantum 1514"
    )
    if lane.rate is None or _shape(lane.rate).queue != shape.queue:
        queue = f"handle {lane.number:x}: pfifo limit {shape.queue}"
        yield f"qdisc replace {dev} parent {class_id} {queue}"


def queries(interface: str) -> list[str]:
    """A batch whose output, with `-statistics`, is the listing that is parsed here."""
    return [f"{kind} show dev {interface}" for kind in ("qdisc", "class", "filter")]


def parse_counters(listing: str) -> dict[int, Counters]:
    """By the lane's number."""
    return {int(n, 16): Counters(*map(int, counts)) for n, _, *counts in _QUEUE.findall(listing)}


def parse_tree(listing: str, expected: Mapping[Traffic, float]) -> Tree:
    """`tc` shows rates rounded, so each can only be told to be as `expected` or not."""
    if f"qdisc htb {_ROOT} root" not in listing:
        return Tree({}, planted=False)
    queues = {int(number, 16): int(limit) for number, limit, *_ in _QUEUE.findall(listing)}
    classes = {int(number, 16): rates for number, *rates in _CLASS.findall(listing)}
    lanes: dict[Traffic, Lane] = {}
    stray_filters: list[str] = []
    for number, filters in _parse_filters(listing).items():
        traffic = traffic_in(filters.values())
        if number not in queues or traffic is None or traffic in lanes:
            stray_filters += filters
            continue
        rate = expected.get(traffic)
        if rate is not None and not _is_shaped(_shape(rate), classes.get(number), queues[number]):
            rate = None
        lanes[traffic] = Lane(number, tuple(filters), rate)
    stray_classes = classes.keys() - {lane.number for lane in lanes.values()}
    return Tree(lanes, True, tuple(stray_filters), tuple(sorted(stray_classes, reverse=True)))


def _parse_filters(listing: str) -> dict[int, dict[str, Filter]]:
    """By name, under the number of the class that they lead to, or 0."""
    filters: defaultdict[int, dict[str, Filter]] = defaultdict(dict)
    for preference, kind, details, keys in _FILTER.findall(listing):
        found = Filter(int(preference), parse_keys(keys))
        if kind != "u32":
            filters[0][f"pref {preference}"] = found
        elif handle := _HANDLE.search(details):
            target = _CLASS_ID.search(details)
            name = f"pref {preference} handle {handle[1]} u32"
            filters[int(target[1], 16) if target else 0][name] = found
    return filters


def _is_shaped(shape: _Shape, shown_rates: list[str] | None, queue: int) -> bool:
    rates = [int(text.rstrip("KMGT")) * _UNITS.get(text[-1], 1) for text in shown_rates or ["0"]]
    return queue == shape.queue and all(
        math.isclose(rate, shape.rate, rel_tol=1.1e-3, abs_tol=_LEAST_RATE) for rate in rates
    )
