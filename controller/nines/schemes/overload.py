"""The loss that follows when a scheme offers a link more than it can carry.

Hosts send all their demand. A full link drops the same share of everything offered to it, whatever
the class, and the links after it see only what got through. So each link passes
``min(1, capacity / offered)``, where what is offered depends on what the others pass.
"""

from abc import abstractmethod

import numpy as np

from nines.allocation import Allocation
from nines.arrays import Floats
from nines.problem import Problem, State

__all__ = ["OverloadAllocation"]

_CONVERGED = 1e-10
_MOST_ROUNDS = 500


class OverloadAllocation(Allocation):
    """A subclass sets up its routing, and then calls this constructor."""

    def __init__(self, problem: Problem, state: State) -> None:
        super().__init__(problem, state)
        self.passing: Floats = (self._capacity > 0).astype(float)
        """The share of its traffic that each arc lets through."""
        step, last_change = 1.0, np.inf
        for _ in range(_MOST_ROUNDS):
            correction = self._correction()
            change = np.abs(np.log(correction)).max(initial=0)
            if change < _CONVERGED:
                return
            if change > 0.7 * last_change:  # Full links that feed each other overshoot in turn.
                step = max(0.8 * step, 0.2)
            self.passing *= correction**step
            last_change = change
        self.passing *= np.minimum(self._correction(), 1)  # Passing less overloads nothing.
        self._correction()

    def _correction(self) -> Floats:
        """Carry the traffic, and find the factor by which each arc's share is then wrong. A share
        can be a billionth, so differences would not do."""
        self._offered, self._delivered = self.carry(self.passing)
        live, ones = self._capacity > 0, np.ones(len(self._capacity))
        full = live & (self._offered > self._capacity)
        wanted = np.divide(self._capacity, self._offered, ones.copy(), where=full)
        return np.divide(wanted, self.passing, ones, where=live)

    @abstractmethod
    def carry(self, passing: Floats) -> tuple[Floats, Floats]:
        """What each arc is offered and each flow delivers, if the arcs pass these shares."""

    @property
    def rates(self) -> Floats:
        return self.demands

    @property
    def delivered(self) -> Floats:
        return self._delivered

    def arc_loads(self) -> Floats:
        return self._offered
