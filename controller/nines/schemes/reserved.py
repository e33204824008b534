"""The frame for schemes that reserve bandwidth on tunnels ahead of time, and never reroute.

Together the reservations fit the links, so what survives of them fits in every scenario. A
reservation is spread evenly over sub-links: a link that loses half of them leaves half of it.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from nines.allocation import TunnelAllocation
from nines.arrays import Floats, Indices
from nines.problem import Problem, State
from nines.schemes.base import Plan
from nines.solver import Entries, Program
from nines.tolerances import FEASIBILITY, NOISE

__all__ = ["ReservationColumns", "ReservedPlan", "stored_array", "surviving_capacity"]


class ReservedPlan(Plan):
    """After a failure each source rescales: it splits its grant over the live tunnels, in
    proportion to their reservations. It may always send what those add up to. Beyond that it sends
    only what the links have room for, where the papers would let the links drop the rest."""

    def __init__(self, problem: Problem, reserved: Floats) -> None:
        """``reserved`` has each tunnel's reservation in the problem's unit."""
        super().__init__(problem)
        self.reserved = reserved

    @abstractmethod
    def granted(self, state: State) -> Floats:
        """The most that each flow may send."""

    def allocate(self, state: State) -> TunnelAllocation:
        problem = self.problem
        live = self.reserved * _least_along(problem, surviving_capacity(problem, state))
        scale = _ratio(self.granted(state), live.sum(axis=0), 0.0)
        split = live * np.minimum(scale, 1)
        for rank in np.unique(problem.flow_class[scale > 1]):
            wanted = live * np.where(problem.flow_class == rank, scale - 1, 0).clip(min=0)
            room = (state.capacity - _loads(problem, split)).clip(min=0)
            fitting = _least_along(problem, _ratio(room, _loads(problem, wanted), 1.0))
            split += wanted * np.where(wanted > 0, fitting, 1).min(axis=0)
        return TunnelAllocation(problem, state, split)

    def decisions(self) -> dict[str, Any]:
        return {"reserved": (self.reserved * self.problem.unit).tolist()}

    @staticmethod
    def stored_reservations(problem: Problem, decisions: Mapping[str, Any]) -> Floats:
        reserved = stored_array(decisions["reserved"], problem.shape) / problem.unit
        overloaded = _loads(problem, reserved) > problem.capacity * (1 + FEASIBILITY)
        if overloaded.any() or reserved[~problem.usable].any():
            raise ValueError("the reservations do not fit the links")
        return reserved


class ReservationColumns:
    """A program's columns for the reservations, read as shares of each flow's peak demand.

        for each arc:  sum of the reservations that cross it / capacity <= 1

    A column's own unit is that demand or the tunnel's narrowest link, whichever is less. So an
    error within the solver's tolerance is negligible to both, however far apart they are.
    """

    def __init__(self, problem: Problem, program: Program, peak: Floats | None = None) -> None:
        """``peak`` takes the place of the flows' peak demands."""
        self._problem, self._peak = problem, problem.peak_demand if peak is None else peak
        self._wanted = problem.usable & (self._peak > 0)
        self.units: Floats = np.minimum(problem.width, self._peak) * self._wanted
        """The rate that each column's 1 stands for."""
        self._unit_shares = self.units / np.where(self._peak > 0, self._peak, 1)
        upper = np.where(self._wanted, np.inf, 0).ravel()
        self.columns: Indices = program.add_columns(len(upper), upper=upper).reshape(problem.shape)
        slots, flows, hops = np.nonzero((problem.hops < problem.arcs) & self._wanted[:, :, None])
        arcs = problem.hops[slots, flows, hops]
        filled = self.units[slots, flows] / problem.capacity[arcs]
        program.add_rows(problem.arcs, Entries(arcs, self.columns[slots, flows], filled), upper=1)

    def carried(self, flows: Indices, yields: Floats) -> Entries:
        """A new row for each of these flows: its tunnels' shares, times ``yields[slot, row]``."""
        rows = np.arange(len(flows))
        return Entries(rows, self.columns[:, flows], yields * self._unit_shares[:, flows])

    def untrimmed(self, values: Floats) -> Floats:
        """A solution's reservations, as the program sees them."""
        return values[self.columns] * self._unit_shares

    def shares(self, values: Floats) -> Floats:
        """A solution's reservations, trimmed by the solver's tolerance so that they fit."""
        return self._trimmed(np.where(values[self.columns] > NOISE, self.untrimmed(values), 0.0))

    def even_shares(self) -> Floats:
        """Reservations that need no solver: all that each tunnel could carry, trimmed to fit."""
        return self._trimmed(self._unit_shares)

    def _trimmed(self, shares: Floats) -> Floats:
        problem = self._problem
        fitting = _ratio(problem.capacity, _loads(problem, shares * self._peak), 1.0)
        return shares * _least_along(problem, fitting)


def surviving_capacity(problem: Problem, state: State) -> Floats:
    """The share of each arc's capacity that is left."""
    return _ratio(state.capacity, problem.capacity, 1.0)


def stored_array(values: object, shape: tuple[int, ...], most: float = 1e300) -> Floats:
    """Numbers from a plan file, which must have this shape and lie between 0 and ``most``."""
    array = np.array(values, dtype=float)
    if array.shape != shape:
        raise ValueError("its numbers do not match its network")
    if not np.all((array >= 0) & (array <= most)):
        raise ValueError("a number is out of range")
    return array


def _ratio(above: Floats, below: Floats, otherwise: float) -> Floats:
    return np.divide(above, below, np.full_like(above, otherwise), where=below > 0)


def _loads(problem: Problem, split: Floats) -> Floats:
    slots, flows = np.nonzero(split)
    return problem.loads(slots, flows, split[slots, flows])


def _least_along(problem: Problem, per_arc: Floats) -> Floats:
    """The least value on each tunnel's arcs, and at most 1."""
    least = np.ones(problem.usable.size)
    for arc in np.flatnonzero(per_arc < 1):
        tunnels = problem.tunnels_on[arc]
        least[tunnels] = np.minimum(least[tunnels], per_arc[arc])
    return least.reshape(problem.shape)
