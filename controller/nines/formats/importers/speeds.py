"""Link speeds as network maps label them: ``OC-192c``, ``2 x STM-16``, ``10GE``, ``34 Mbps``."""

import re
from collections.abc import Callable

__all__ = ["speed_in"]

_PREFIXES = {"k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_CARRIERS = {"t1": 1.544, "ds1": 1.544, "t3": 44.736, "ds3": 44.736, "e1": 2.048, "e3": 34.368}
_NUMBER = r"(\d{1,6}(?:[.,]\d{1,3})?)"

_SPELLINGS: dict[str, Callable[[re.Match[str]], float]] = {
    rf"{_NUMBER}[ -]?([kmgt])(?:b|bps|bits?|be|e|ig|ige|igabits?|egabits?)?(?![a-z])": (
        lambda found: _number(found[1]) * _PREFIXES[found[2]]
    ),
    r"(?:oc|sts)[ -]?(\d{1,4})": lambda found: int(found[1]) * 51.84,
    r"stm[ -]?(\d{1,3})": lambda found: int(found[1]) * 155.52,
    r"(t|ds|e)-?([13])\b": lambda found: _CARRIERS[found[1] + found[2]],
    r"(?:ge|gbe|gig-?e|gigabit)\b": lambda _: 1000.0,
    r"(?:fe|fast ?ethernet)\b": lambda _: 100.0,
    r"wan[ -]?phy": lambda _: 9953.28,
}


def speed_in(label: str) -> float | None:
    """The Mbit/s that a label names, if it names any."""
    label = re.sub(r"(?<=\d) ?[x*\u00d7] ?", " * ", label[:200].lower())
    for spelling, speed in _SPELLINGS.items():
        if found := re.search(rf"(?<![a-z\d.,]){spelling}", label):
            times = re.search(r"(\d+) \* $", label[: found.start()])
            return round(speed(found) * (int(times[1][-3:]) if times else 1), 6) or None
    return None


def _number(text: str) -> float:
    return float(re.sub(r",(?=\d{3})", "", text).replace(",", "."))
