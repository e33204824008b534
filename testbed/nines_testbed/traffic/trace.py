"""What became of each packet of the testbed's traffic, and the losses that follow from it."""

from dataclasses import dataclass

import numpy as np

from nines.arrays import Floats, Indices, Mask

__all__ = ["Trace"]


@dataclass(frozen=True, eq=False)
class Trace:
    """An entry for each packet, in the order sent. Times are seconds since the Unix epoch, and NaN
    for what has not happened."""

    stream: Indices
    sent: Floats
    left: Floats
    """When it got past its host's rate limit."""
    arrived: Floats

    def lost(self, start: float, end: float) -> Mask:
        """The packets that left their hosts in this time and have not arrived."""
        return np.asarray((start <= self.left) & (self.left < end) & np.isnan(self.arrived))

    def longest_transit(self, start: float, end: float) -> float:
        """The most seconds that the WAN held a packet that arrived in this time."""
        inside = (start <= self.arrived) & (self.arrived < end)
        return float(np.nanmax(self.arrived[inside] - self.left[inside], initial=0))

    def delivered(self, streams: int, start: float, end: float) -> Floats:
        """For each stream, what arrived in this time, to a fraction of a packet.

        A count is off by up to a packet, which is much for a slow stream. A line fitted through the
        times of arrival gives the pace far better. It is believed within a packet of the count.
        """
        inside = (start <= self.arrived) & (self.arrived < end)
        order = np.lexsort((self.arrived[inside], self.stream[inside]))
        stream, times = self.stream[inside][order], self.arrived[inside][order] - start

        def total(values: Floats) -> Floats:
            return np.bincount(stream, values, streams).astype(float)

        count = total(np.ones(len(stream)))
        ranks = np.arange(len(stream)) - (np.cumsum(count) - (count + 1) / 2)[stream]
        spread = total(ranks * times)
        paced = np.divide(total(ranks**2) * (end - start), spread, count.copy(), where=spread > 0)
        return np.asarray(paced.clip(count - 1, count + 1))
