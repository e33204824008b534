"""The worst ``1 - availability`` of the time, over which a CVaR is the mean loss."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nines.arrays import Floats, Indices, Mask
from nines.scenarios import ROUNDING
from nines.tolerances import SAME_SHARE

__all__ = ["Tails"]


@dataclass(frozen=True, slots=True)
class Tails:
    """One tail for each of several owners: flows, or classes.

    Total losses that no routing avoids (a cut, or time that no scenario covers) always lie in the
    tail. They are a constant, and only the rest of it is left to the program:

        CVaR = fixed + (1 - fixed) * mean loss in the rest

    If they fill the tail, every routing has a CVaR of 1 and the papers' programs may well
    send nothing. Such a tail is *saturated*, and is planned as if those losses did not occur.
    """

    fixed: Floats
    rest: Floats
    """The probability of the rest of the tail."""
    saturated: Mask

    @classmethod
    def of(cls, availability: Floats, possible: Floats) -> Self:
        """``possible`` is the probability that an owner can be served at all."""
        size, unavoidable = 1 - availability, 1 - possible
        unavoidable[unavoidable < ROUNDING] = 0
        saturated = (unavoidable > 0) & (unavoidable > size - ROUNDING)
        unavoidable[saturated] = 0
        return cls(unavoidable / np.maximum(size, ROUNDING), size - unavoidable, saturated)

    def weights(self, owners: Indices | int, probability: Floats | float) -> Floats:
        """The most of its owner's rest that an event can take up."""
        return np.minimum(probability / np.maximum(self.rest[owners], ROUNDING), 1.0)

    def taken(self, owners: Indices, probability: Floats, losses: Floats) -> Floats:
        """How much of its owner's rest each event does take up, the worst losses going first."""
        weights = self.weights(owners, probability) * (losses > 0)
        before = _running_sums(owners, weights, -losses) - weights
        return np.minimum(weights, 1 - before).clip(min=0)

    def outside(self, owners: Indices, probability: Floats, losses: Floats) -> Mask:
        """The events that do not fit in their owner's rest, the worst and then the rarest going
        first. The largest of their losses is the value at risk (VaR)."""
        room = self.rest[owners] + ROUNDING
        capped = np.minimum(probability, 2 * room)  # Keeps the running sums precise.
        return _running_sums(owners, capped, probability, -(losses / SAME_SHARE).round()) > room

    def risks(self, owners: Indices, probability: Floats, losses: Floats) -> Floats:
        """Each owner's CVaR as it is planned, given the events that routing has a say in."""
        taken = self.taken(owners, probability, losses)
        return self.fixed + (1 - self.fixed) * np.bincount(owners, taken * losses, len(self.fixed))


def _running_sums(owners: Indices, values: Floats, *keys: Floats) -> Floats:
    """Each event's value plus those of its owner's events that sort before it, by the last key."""
    order = np.lexsort((*keys, owners))
    running, sums = np.cumsum(values[order]), np.zeros(len(values))
    sums[order] = running - (running - values[order])[np.searchsorted(owners[order], owners[order])]
    return sums
