"""For how long each flow has been allocated less than its demand, over the last 30 days."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from nines import FlowKey, TrafficClass

__all__ = ["Accounts"]

_DAY = 86_400
_DAYS = 30


class Accounts:
    """Time counts from when a shortage is noted until the next note. Time without a controller
    counts for nothing, since nobody knows what happened in it."""

    def __init__(self, stored: Iterable[Any] = ()) -> None:
        self._seconds: defaultdict[tuple[int, FlowKey], float] = defaultdict(float)
        for day, *key, seconds in stored:
            self._seconds[int(day), FlowKey(*key)] = float(seconds)
        self._short: frozenset[FlowKey] = frozenset()
        self._noted_at = 0.0

    def data(self) -> list[Any]:
        return [[day, *key, seconds] for (day, key), seconds in self._seconds.items()]

    def note(self, now: float, short: Iterable[FlowKey] | None = None) -> None:
        """Bring the accounts up to now. ``short`` names the flows that are short from here on."""
        today = int(now // _DAY)
        for key in self._short:
            self._seconds[today, key] += max(now - self._noted_at, 0.0)
        if today != self._noted_at // _DAY:
            for entry in [entry for entry in self._seconds if entry[0] <= today - _DAYS]:
                del self._seconds[entry]
        self._noted_at = now
        if short is not None:
            self._short = frozenset(short)

    def error_budget(self, traffic_class: TrafficClass) -> float:
        """What the class's worst flow has left: 1 if untouched, below 0 if overspent."""
        spent: defaultdict[FlowKey, float] = defaultdict(float)
        for (_, key), seconds in self._seconds.items():
            if key.traffic_class == traffic_class.name:
                spent[key] += seconds
        allowed = max((1 - traffic_class.availability) * _DAYS * _DAY, 1e-3)
        return 1 - max(spent.values(), default=0.0) / allowed
