"""Which links are down, from what the brokers at their ends have said."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable

from nines import Link
from nines_protos.v1.site_pb2 import LinkObservation

__all__ = ["LinkState"]

_FLAPS = 3


class LinkState:
    """A link is down if either end says so. What a broker last said stands until it says otherwise:
    a silent broker is not a dead site, nor a mended link.

    A link that fails three times within ``hold_down`` seconds has to stay up for that long before
    it counts as up again.
    """

    def __init__(self, hold_down: float) -> None:
        self.down: dict[str, str] = {}
        """Each link that counts as down, and why."""
        self.failures: Counter[str] = Counter()
        self._hold_down = hold_down
        self._causes: dict[tuple[str, str], str] = {}
        self._seen_down: set[str] = set()
        self._failed_at: defaultdict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_FLAPS))
        self._held: dict[str, float] = {}

    @property
    def down_reports(self) -> list[tuple[str, str, str]]:
        """The link, the site and the cause of each report that a link is down."""
        return sorted((link, site, cause) for (link, site), cause in self._causes.items())

    @property
    def next_release(self) -> float | None:
        """When ``update`` may next find a change without a report."""
        waiting = (until for link, until in self._held.items() if link not in self._seen_down)
        return min(waiting, default=None)

    def restore(self, down_reports: Iterable[tuple[str, str, str]]) -> None:
        self._causes = {(link, site): cause for link, site, cause in down_reports}

    def hear(self, site: str, observations: Iterable[LinkObservation]) -> None:
        for observation in observations:
            if observation.up:
                self._causes.pop((observation.link, site), None)
            else:
                self._causes[observation.link, site] = observation.cause[:100] or "down"

    def update(self, links: Iterable[Link], now: float) -> bool:
        """Work out ``down``, and say whether other links are in it than before."""
        ends = {(link.id, end) for link in links for end in (link.source, link.target)}
        self._causes = {key: cause for key, cause in self._causes.items() if key in ends}
        causes: defaultdict[str, list[str]] = defaultdict(list)
        for link, site, cause in self.down_reports:
            causes[link].append(f"{cause} at {site}")

        for link in causes.keys() - self._seen_down:
            self.failures[link] += 1
            (times := self._failed_at[link]).append(now)
            if len(times) == _FLAPS and now - times[0] < self._hold_down:
                self._held[link] = now
        for link in list(self._held):
            if link in causes or link in self._seen_down:
                self._held[link] = now + self._hold_down
            elif now >= self._held[link]:
                del self._held[link]
        self._seen_down = set(causes)

        before = self.down.keys()
        self.down = dict.fromkeys(self._held, "held down after flapping")
        self.down |= {link: ", ".join(reasons) for link, reasons in causes.items()}
        return self.down.keys() != before
