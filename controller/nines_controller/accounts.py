"""For how long each flow has been allocated less than its demand, over the last 30 days."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from nines import FlowKey, TrafficClass

__all__ = ["Accounts"]

_DAY = 86_400
_DAYS = 30


class Accounts:
    """Time counts from when a shortage is noted until the next note. Time without a controller
    counts for nothing, since nobody knows what happened in it."""

    def __init__(self) -> None:
        self.today = 0
        self._days: dict[int, dict[FlowKey, float]] = {}
        self._totals: Counter[FlowKey] = Counter()
        self._short: frozenset[FlowKey] = frozenset()
        self._noted_at = 0.0

    def data(self, past: bool) -> list[Any]:
        """Today's rows, which keep changing, or those of the days before."""
        days = ((day, flows) for day, flows in self._days.items() if (day != self.today) == past)
        return [[day, *key, seconds] for day, flows in days for key, seconds in flows.items()]

    def restore(self, rows: Iterable[Any]) -> None:
        """Before the first note. A day that was stored twice keeps its larger figures."""
        for day, *names, seconds in rows:
            flows, key = self._days.setdefault(int(day), {}), FlowKey(*names)
            flows[key] = max(flows.get(key, 0.0), float(seconds))

    def note(self, now: float, short: Iterable[FlowKey] | None = None) -> None:
        """Bring the accounts up to now. ``short`` names the flows that are short from here on."""
        if (today := int(now // _DAY)) != self.today:
            self.today, self._totals = today, Counter()
            self._days = {day: flows for day, flows in self._days.items() if day > today - _DAYS}
            for flows in self._days.values():
                self._totals.update(flows)
        passed = dict.fromkeys(self._short, max(now - self._noted_at, 0.0))
        flows = self._days.setdefault(today, {})
        flows.update({key: flows.get(key, 0.0) + seconds for key, seconds in passed.items()})
        self._totals.update(passed)
        self._noted_at = now
        if short is not None:
            self._short = frozenset(short)

    def error_budget(self, traffic_class: TrafficClass) -> float:
        """What the class's worst flow has left: 1 if untouched, below 0 if overspent."""
        spent = (n for key, n in self._totals.items() if key.traffic_class == traffic_class.name)
        allowed = max((1 - traffic_class.availability) * _DAYS * _DAY, 1e-3)
        return 1 - max(spent, default=0.0) / allowed
