"""Rate limits as an HTB tree, in the language of `tc`. Pure: text in, text out.

Each limit is a *leaf*: one class under the root, a FIFO beneath it, and u32 filters that lead to
it. Traffic that no filter matches, probes included, bypasses the classes unshaped.
"""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from nines_agent import u32
from nines_agent.u32 import ROOT, Classifier
from nines_protos.traffic import Traffic

__all__ = ["Counters", "Leaf", "Tree", "changes", "parse_counters", "parse_tree"]

_FRAME_BITS = 1514 * 8
_BURST_SECONDS = 0.05
_LARGEST_BURST = 2**31
_QUEUE_SECONDS = 0.1
_SHORTEST_QUEUE = 8
# HTB counts in bytes per second, and has no rate of zero.
_LEAST_RATE = 8
# Below this, one frame puts a class in debt for over a quarter of a second.
_LOW_RATE = 4 * _FRAME_BITS

# The JSON forms of these listings are missing or broken in many releases.
_QUEUE = re.compile(
    rf"^qdisc pfifo (\w+): parent {ROOT}\1 limit (\d+)p.*\n"
    r" Sent (\d+) bytes (\d+) pkt \(dropped (\d+)",
    re.MULTILINE,
)
_CLASS = re.compile(rf"^class htb {ROOT}(\w+) .*?rate (\w+)bit .*?ceil (\w+)bit", re.MULTILINE)
_UNITS = {"K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}


class Leaf(NamedTuple):
    """`number` is the class's minor and the FIFO's major number."""

    number: int
    # None if it is not the rate that was expected.
    rate: float | None = None


class Tree(NamedTuple):
    """What an interface has. Stray classes are no part of a whole leaf."""

    leaves: Mapping[Traffic, Leaf]
    classifier: Classifier
    has_root: bool = True
    stray_classes: tuple[int, ...] = ()


class Counters(NamedTuple):
    sent_bytes: int
    sent_packets: int
    dropped_packets: int


class _Shape(NamedTuple):
    rate: int
    queue: int


def changes(interface: str, tree: Tree, limits: Mapping[Traffic, float]) -> tuple[list[str], Tree]:
    """A batch that turns `tree` into `limits`, and the tree that results. Leaves that stay keep
    their queues and counters. Raises ValueError if the limits do not fit."""
    dev = f"dev {interface}"
    batch = [] if tree.has_root else [f"qdisc replace {dev} root handle {ROOT} htb"]
    taken = {*(leaf.number for leaf in tree.leaves.values()), *tree.stray_classes}
    free = (number for number in itertools.count(1) if number not in taken)
    leaves = {}
    for traffic, rate in limits.items():
        leaf = tree.leaves.get(traffic)
        if leaf is None or _needs_new_class(leaf, rate):
            leaf = Leaf(next(free))
        if rate != leaf.rate:
            batch += _reshape(dev, leaf, rate)
            leaf = Leaf(leaf.number, rate)
        leaves[traffic] = leaf
    classes = {traffic: leaf.number for traffic, leaf in leaves.items()}
    filtering, classifier = u32.changes(interface, tree.classifier, classes)
    unused = sorted(taken.difference(classes.values()), reverse=True)
    batch += [*filtering, *(f"class del {dev} classid {ROOT}{number:x}" for number in unused)]
    return batch, Tree(leaves, classifier)


def _needs_new_class(leaf: Leaf, rate: float) -> bool:
    """HTB keeps a class's debt as a time, so a very slow class stays stalled when it is raised."""
    return leaf.rate is not None and _LEAST_RATE <= leaf.rate < min(_LOW_RATE, rate / 2)


def _shape(rate: float) -> _Shape:
    if rate < _LEAST_RATE:
        # Blocked by a queue with no room. What is already queued leaves at a harmless pace.
        return _Shape(_LOW_RATE, 0)
    return _Shape(round(rate), max(_SHORTEST_QUEUE, round(rate * _QUEUE_SECONDS / _FRAME_BITS)))


def _reshape(dev: str, leaf: Leaf, rate: float) -> Iterator[str]:
    shape, class_id = _shape(rate), f"{ROOT}{leaf.number:x}"
    burst = min(max(1, round(shape.rate * _BURST_SECONDS / 8)), _LARGEST_BURST)
    yield (
        f"class replace {dev} parent {ROOT} classid {class_id} "
        f"htb rate {shape.rate}bit burst {burst} cburst {burst} quantum 1514"
    )
    if leaf.rate is None or _shape(leaf.rate).queue != shape.queue:
        queue = f"handle {leaf.number:x}: pfifo limit {shape.queue}"
        yield f"qdisc replace {dev} parent {class_id} {queue}"


def parse_counters(listing: str) -> dict[int, Counters]:
    """By the leaf's number."""
    return {int(n, 16): Counters(*map(int, counts)) for n, _, *counts in _QUEUE.findall(listing)}


def parse_tree(listing: str, classifier: Classifier, expected: Mapping[Traffic, float]) -> Tree:
    """From the qdiscs and classes, with `-statistics`. `tc` shows rates rounded, so each can only
    be told to be as `expected` or not."""
    if f"qdisc htb {ROOT} root" not in listing:
        return Tree({}, Classifier(), has_root=False)
    queues = {int(number, 16): int(limit) for number, limit, *_ in _QUEUE.findall(listing)}
    classes = {int(number, 16): rates for number, *rates in _CLASS.findall(listing)}
    leaves: dict[Traffic, Leaf] = {}
    for traffic, number in classifier.classes.items():
        if number in queues:
            rate = expected.get(traffic)
            shaped = rate is None or _is_shaped(_shape(rate), classes.get(number), queues[number])
            leaves[traffic] = Leaf(number, rate if shaped else None)
    strays = classes.keys() - {leaf.number for leaf in leaves.values()}
    return Tree(leaves, classifier, stray_classes=tuple(strays))


def _is_shaped(shape: _Shape, shown_rates: list[str] | None, queue: int) -> bool:
    rates = [int(text.rstrip("KMGT")) * _UNITS.get(text[-1], 1) for text in shown_rates or ["0"]]
    return queue == shape.queue and all(
        math.isclose(rate, shape.rate, rel_tol=1.1e-3, abs_tol=_LEAST_RATE) for rate in rates
    )
