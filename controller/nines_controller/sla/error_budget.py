"""For how long each flow has been allocated less than its demand, over the last 30 days."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from nines import FlowKey, TrafficClass

__all__ = ["ErrorBudgets"]

_DAY = 86_400
_DAYS = 30

_Days = dict[int, dict[FlowKey, float]]


class ErrorBudgets:
    """Time counts from when a shortage is noted until the next note. Times are those of
    ``SteadyTime.running``, so time without a controller, in which nobody knows what happened,
    neither spends a budget nor brings it back."""

    def __init__(self) -> None:
        self.today = -1
        self._days: _Days = {}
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
            self._days = _window(self._days, today)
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


def _window(days: _Days, today: int) -> _Days:
    """The days that still count. Stored days may lie ahead, and are then taken as today."""
    kept: _Days = {}
    for day, flows in days.items():
        if day > today - _DAYS:
            merged = kept.setdefault(min(day, today), {})
            merged.update({key: merged.get(key, 0.0) + n for key, n in flows.items()})
    return kept
