"""Rate limits as an HTB tree, in the language of `tc`. Pure: text in, text out.

Each limit is one class under the root, with a FIFO beneath it and a u32 filter that leads to it.
Traffic that no filter matches, probes included, bypasses the classes unshaped.
"""

import itertools
import re
from collections.abc import Iterator, Mapping
from ipaddress import IPv4Network
from typing import NamedTuple

from nines_protos.traffic import Traffic

__all__ = ["ROOT", "Lane", "commands", "parse_filters"]

# A handle of our own, by which a restarted agent knows its tree.
ROOT = "9999:"

_FRAME_BITS = 1514 * 8
_BURST_SECONDS = 0.05
_QUEUE_SECONDS = 0.1
_SHORTEST_QUEUE = 8
# HTB counts in bytes per second, and has no rate of zero.
_LEAST_RATE = 8
# Below this, one frame puts a class in debt for over a quarter of a second.
_CRAWL = 4 * _FRAME_BITS

_FILTER = re.compile(rf"pref (\d+) u32 .*fh (\w+::\w+) .*flowid {ROOT}(\w+).*((?:\n +match .*)*)")
_KEY = re.compile(r"match (\w{8})/(\w{8}) at (\d+)")
_TOS_OFFSET, _DESTINATION_OFFSET = "0", "16"


class Lane(NamedTuple):
    """One installed limit. `number` is its class's minor and its FIFO's major number."""

    number: int
    preference: int
    filter_handle: str
    # None for a lane that this process found rather than set.
    rate: float | None = None


def commands(
    interface: str, lanes: Mapping[Traffic, Lane], limits: Mapping[Traffic, float]
) -> list[str]:
    """A batch that turns `lanes` into `limits`. Lanes that stay keep their queues and counters."""
    return list(_commands(f"dev {interface}", lanes, limits))


def _commands(
    dev: str, lanes: Mapping[Traffic, Lane], limits: Mapping[Traffic, float]
) -> Iterator[str]:
    taken = {lane.number for lane in lanes.values()}
    free = (number for number in itertools.count(1) if number not in taken)
    retired = [lane for traffic, lane in lanes.items() if traffic not in limits]
    for traffic, rate in limits.items():
        lane = lanes.get(traffic)
        if lane and not _outgrown(lane, rate):
            if rate != lane.rate:
                yield from _shape(dev, lane.number, rate)
            continue
        number = next(free)
        yield from _shape(dev, number, rate)
        yield _steer(dev, number, traffic)
        if lane:
            retired.append(lane)
    for lane in retired:
        which = f"pref {lane.preference} handle {lane.filter_handle}"
        yield f"filter del {dev} parent {ROOT} {which} u32"
        yield f"class del {dev} classid {ROOT}{lane.number:x}"


def _outgrown(lane: Lane, rate: float) -> bool:
    """HTB keeps a class's debt as a time, so a crawling class stays stalled when it is raised."""
    return lane.rate is not None and _LEAST_RATE <= lane.rate < min(_CRAWL, rate / 2)


def _shape(dev: str, number: int, rate: float) -> Iterator[str]:
    if rate < _LEAST_RATE:
        # Blocked by a queue with no room. What is already queued leaves at a harmless pace.
        rate, queue = _CRAWL, 0
    else:
        queue = max(_SHORTEST_QUEUE, round(rate * _QUEUE_SECONDS / _FRAME_BITS))
    burst = max(1, round(rate * _BURST_SECONDS / 8))
    yield (
        f"class replace {dev} parent {ROOT} classid {ROOT}{number:x} "
        f"htb rate {round(rate)}bit burst {burst} cburst {burst} quantum 1514"
    )
    yield f"qdisc replace {dev} parent {ROOT}{number:x} handle {number:x}: pfifo limit {queue}"


def _steer(dev: str, number: int, traffic: Traffic) -> str:
    keys = f"match ip dst {traffic.prefix}"
    if traffic.dscp is not None:
        keys += f" match ip dsfield {traffic.dscp << 2:#x} 0xfc"
    return (
        f"filter add {dev} parent {ROOT} protocol ip pref {100 - traffic.specificity} "
        f"u32 {keys} flowid {ROOT}{number:x}"
    )


def parse_filters(listing: str) -> dict[Traffic, Lane]:
    """The lanes in the output of `tc filter show`, whose JSON form is broken in many releases."""
    lanes = {}
    for preference, handle, number, matches in _FILTER.findall(listing):
        keys = {at: (int(value, 16), int(mask, 16)) for value, mask, at in _KEY.findall(matches)}
        address, mask = keys.get(_DESTINATION_OFFSET, (0, 0))
        dscp = keys[_TOS_OFFSET][0] >> 18 if _TOS_OFFSET in keys else None
        traffic = Traffic(str(IPv4Network((address, mask.bit_count()))), dscp)
        lanes[traffic] = Lane(int(number, 16), int(preference), handle)
    return lanes
