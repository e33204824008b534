"""The rate limits that a host's kernel really holds, from `tc`'s listings."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from ipaddress import IPv4Address

from nines_testbed.emulation.layout import HOST_INTERFACE
from nines_testbed.emulation.wan import Wan
from nines_testbed.traffic.generator import Stream

__all__ = ["HostLimits"]

_MEGABITS = {"": 1e-6, "K": 1e-3, "M": 1.0, "G": 1e3}
_NODE = re.compile(r"pref (\d+) u32 .*fh (\w+):(\w*):\w+ .*(flowid|link) (\S+).*((?:\n +.*)+)")
_HASH = re.compile(r"hash mask (\w{8}) at (\d+)")
_KEY = re.compile(r"match (\w{8})/(\w{8}) at (\d+)")
_CLASS = re.compile(r"class htb (\S+) .*? rate (\d+)([KMG]?)bit")
_UDP = 17
_ROOT, _FIRST_ROOT_TABLE = "root", 0x800


class HostLimits:
    def __init__(self, wan: Wan, site: str) -> None:
        def listing(*words: str) -> str:
            return wan.run(site, "tc", *words, "show", "dev", HOST_INTERFACE)

        self._stations = wan.layout.stations
        self._buckets: defaultdict[tuple[str, int], list[list[str]]] = defaultdict(list)
        for _, table, bucket, *node in sorted(_NODE.findall(listing("filter")), key=_preference):
            # The kernel's root tables, one for each preference, are searched one after another.
            name = _ROOT if int(table, 16) >= _FIRST_ROOT_TABLE else f"{table}:"
            self._buckets[name, int(bucket or "0", 16)].append(node)
        classes = _CLASS.findall(listing("class"))
        self._rates = {name: int(rate) * _MEGABITS[unit] for name, rate, unit in classes}
        for queue in json.loads(listing("-json", "qdisc")):
            if queue["kind"] == "pfifo" and not queue["options"].get("limit"):
                self._rates[queue["parent"]] = 0.0

    def of(self, stream: Stream) -> float | None:
        """The Mbit/s that the stream may send, or None if nothing limits it."""
        target = int(IPv4Address(self._stations[stream.target].address))
        # A packet's words, by their offset from the start of its IP header.
        words = {"0": 0x45 << 24 | stream.dscp << 18, "8": _UDP << 16, "16": target}
        words["20"] = stream.port
        return self._rates.get(next(self._classes(words, _ROOT, 0), ""))

    def _classes(self, words: Mapping[str, int], table: str, bucket: int) -> Iterator[str]:
        """Those whose filters the packet matches, in the order in which u32 tries them."""
        for verb, target, details in self._buckets[table, bucket]:
            keys = _KEY.findall(details)
            if any(words.get(at, 0) & int(mask, 16) != int(value, 16) for value, mask, at in keys):
                continue
            if verb == "flowid":
                yield target
            elif hashed := _HASH.search(details):
                bits = int(hashed[1], 16)
                chosen = (words.get(hashed[2], 0) & bits) // (bits & -bits)
                yield from self._classes(words, target, chosen)
            else:
                yield from self._classes(words, target, 0)


def _preference(node: tuple[str, ...]) -> int:
    return int(node[0])
