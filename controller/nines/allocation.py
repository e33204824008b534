"""What each flow may send, and where it goes, in one state of the network."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from nines.arrays import Floats, Mask
from nines.model import Flow, Tunnel
from nines.presentation import Presentable
from nines.problem import Problem, State
from nines.tolerances import SAME_SHARE

__all__ = ["Allocation", "LinkLoad", "TunnelAllocation", "TunnelRate"]


class TunnelRate(NamedTuple):
    """A ``flow`` sends ``rate`` Mbit/s over the path with these ``links``."""

    flow: Flow
    links: Tunnel
    rate: float


class LinkLoad(NamedTuple):
    """The ``load`` on one direction of a ``link``, from ``source`` to ``target``.

    A failed link has no ``capacity``.
    """

    link: str
    source: str
    target: str
    capacity: float
    load: float


class Allocation(Presentable, ABC):
    """What each flow may send while the ``failed`` links are down, under one traffic ``matrix``.

    Rates are Mbit/s. Arrays, such as ``demands`` and ``critical``, follow the order of the
    network's flows.

    Tables of ``records``: flows, tunnels, links.
    """

    fallback: str = ""
    """Why the scheme's own answer could not be had, if this is only a feasible one in its place."""

    def __init__(self, problem: Problem, state: State, critical: Mask | None = None) -> None:
        self.problem = problem
        """The network as arrays."""
        self.failed = state.failed
        self.matrix = state.matrix
        self.demands: Floats = state.demand * problem.unit
        self.critical: Mask = np.zeros(len(self.demands), bool) if critical is None else critical
        """The flows whose promise rests on this scenario."""
        self._capacity = state.capacity * problem.unit

    @property
    @abstractmethod
    def rates(self) -> Floats:
        """What each flow may send."""

    @property
    def delivered(self) -> Floats:
        """What arrives. It is less than the rates only where a scheme overloads a link."""
        return self.rates

    @property
    def losses(self) -> Floats:
        """The share of each flow's demand that does not arrive."""
        missing = self.demands - self.delivered
        losses = np.divide(missing, self.demands, np.zeros_like(missing), where=self.demands > 0)
        return np.where(losses < SAME_SHARE, 0.0, losses.round(12))

    @abstractmethod
    def tunnels(self) -> Iterator[TunnelRate]:
        """The paths that deliver traffic, flow by flow."""

    @abstractmethod
    def arc_loads(self) -> Floats:
        """The traffic offered to each of the problem's arcs."""

    def link_loads(self) -> Iterator[LinkLoad]:
        """The traffic offered to each direction of each link."""
        capacity, loads = self._capacity.tolist(), self.arc_loads().tolist()
        for index, link in enumerate(self.problem.network.links):
            there, back = 2 * index, 2 * index + 1
            yield LinkLoad(link.id, link.source, link.target, capacity[there], loads[there])
            if not link.directed:
                yield LinkLoad(link.id, link.target, link.source, capacity[back], loads[back])

    def __getstate__(self) -> dict[str, Any]:
        """An allocation travels without its problem, which is large and known at both ends."""
        return {name: value for name, value in vars(self).items() if name != "problem"}

    def attach(self, problem: Problem) -> Self:
        """Give an allocation that came from another process its problem back."""
        self.problem = problem
        return self


class TunnelAllocation(Allocation):
    """Each source splits its flows over their tunnels."""

    def __init__(
        self, problem: Problem, state: State, split: Floats, critical: Mask | None = None
    ) -> None:
        """``split`` has each tunnel's rate in the problem's unit."""
        super().__init__(problem, state, critical)
        self._flows, self._slots = np.nonzero(split.T > 0)
        self._rates = split[self._slots, self._flows] * problem.unit

    @property
    def rates(self) -> Floats:
        """What each flow may send, over all its tunnels."""
        return np.bincount(self._flows, self._rates, len(self.demands)).astype(float, copy=False)

    @property
    def split(self) -> Floats:
        """Each tunnel's rate, shaped ``(slots, flows)``."""
        split = np.zeros(self.problem.shape)
        split[self._slots, self._flows] = self._rates
        return split

    def tunnels(self) -> Iterator[TunnelRate]:
        """The tunnels that carry traffic, flow by flow."""
        flows, tunnels = self.problem.network.flows, self.problem.tunnels
        entries = zip(self._flows.tolist(), self._slots.tolist(), self._rates.tolist(), strict=True)
        return (TunnelRate(flows[flow], tunnels[flow][slot], rate) for flow, slot, rate in entries)

    def arc_loads(self) -> Floats:
        """The traffic on each of the problem's arcs."""
        return self.problem.loads(self._slots, self._flows, self._rates)
