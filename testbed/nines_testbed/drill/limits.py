"""The rate limits that a host's kernel really holds, from `tc`'s listings."""

import json
import re
from ipaddress import IPv4Address

from nines_testbed.layout import HOST_INTERFACE
from nines_testbed.traffic import Stream
from nines_testbed.wan import Wan

__all__ = ["Limits"]

_MEGABITS = {"": 1e-6, "K": 1e-3, "M": 1.0, "G": 1e3}
_FILTER = re.compile(r"pref (\d+) u32 .*flowid (\S+).*((?:\n +match .*)+)")
_KEY = re.compile(r"match (\w{8})/(\w{8}) at (\d+)")
_CLASS = re.compile(r"class htb (\S+) .*? rate (\d+)([KMG]?)bit")
_UDP = 17


class Limits:
    def __init__(self, wan: Wan, site: str) -> None:
        def listing(*words: str) -> str:
            return wan.run(site, "tc", *words, "show", "dev", HOST_INTERFACE)

        self._stations = wan.layout.stations
        self._filters = sorted(_FILTER.findall(listing("filter")), key=lambda row: int(row[0]))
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
        for _, name, matches in self._filters:
            keys = _KEY.findall(matches)
            if all(words.get(at, 0) & int(mask, 16) == int(value, 16) for value, mask, at in keys):
                return self._rates.get(name)
        return None
