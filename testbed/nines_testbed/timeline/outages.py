"""How long the WAN goes on losing packets after an event."""

import math

import numpy as np

from nines.arrays import Mask
from nines_testbed.traffic.trace import Trace

__all__ = ["Outages"]

# A lull ends an outage: this many times the mean gap between its losses, within these seconds.
_LULL_GAPS, _LULL_SECONDS = 10, (0.05, 0.25)
# When no host sends for longer than this, the machine has stalled, and that is no lull.
_STALL_SECONDS = 0.02


class Outages:
    """A full link drops a packet now and then after an outage too, but far less often."""

    def __init__(self, trace: Trace) -> None:
        lost = np.flatnonzero(trace.lost(-math.inf, math.inf))
        lost = lost[np.argsort(trace.left[lost])]
        self._left, self._stream = trace.left[lost], trace.stream[lost]
        # Two clocks: the real one, and one that stands still while the machine does.
        self._real = np.append(0, trace.sent)
        self._running = np.append(0, np.diff(self._real).clip(0, _STALL_SECONDS).cumsum())

    def after(self, start: float, felt: float, end: float, watched: Mask) -> tuple[float, int]:
        """The seconds and the packets of the `watched` streams' first run of losses. No lull ends
        it before the event is sure to have been `felt`."""
        inside = slice(*np.searchsorted(self._left, [start, end]))
        lost_at = self._left[inside][watched[self._stream[inside]]]
        times = np.interp(np.append(felt, lost_at.clip(felt)), self._real, self._running)
        mean_gaps = np.append(np.inf, (times[1:] - times[0]) / np.arange(1, len(times)))[:-1]
        lulls = np.flatnonzero(np.diff(times) > (_LULL_GAPS * mean_gaps).clip(*_LULL_SECONDS))
        count = int(lulls[0]) if len(lulls) else len(lost_at)
        return float(lost_at[count - 1] - start) if count else 0.0, count
