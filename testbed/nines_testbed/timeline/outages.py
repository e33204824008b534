"""How long the WAN goes on losing packets after an event."""

import math

import numpy as np

from nines.arrays import Mask
from nines_testbed.traffic.trace import Trace

__all__ = ["Outages"]

# A pause in the losses ends an outage: this many times their mean gap, within these seconds.
_PAUSE_FACTOR, _PAUSE_SECONDS = 10, (0.05, 0.25)
# When no host sends for longer than this, the machine has stalled. That time is not counted.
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

    def after(self, start: float, effective: float, end: float, watched: Mask) -> tuple[float, int]:
        """The seconds and the packets of the `watched` streams' first run of losses. It does not
        end before the time when the event is sure to be `effective`."""
        inside = slice(*np.searchsorted(self._left, [start, end]))
        lost_at = self._left[inside][watched[self._stream[inside]]]
        times = np.interp(np.append(effective, lost_at.clip(effective)), self._real, self._running)
        mean_gaps = np.append(np.inf, (times[1:] - times[0]) / np.arange(1, len(times)))[:-1]
        pauses = np.flatnonzero(np.diff(times) > (_PAUSE_FACTOR * mean_gaps).clip(*_PAUSE_SECONDS))
        count = int(pauses[0]) if len(pauses) else len(lost_at)
        return float(lost_at[count - 1] - start) if count else 0.0, count
