"""A network as arrays: what every scheme computes with.

Flows keep the network's order. Arrays over tunnels have the shape ``(slots, flows)``: slot ``k``
of a flow is its ``k``-th tunnel, and slots past its last one are never live. Link ``i`` is arcs
``2i`` and ``2i + 1`` (back). Rates are multiples of ``unit``, which keeps capacities near 1, so
that programs are the same whatever unit the file used.
"""

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from nines.arrays import Floats, Indices, Mask
from nines.errors import InputError, unknown
from nines.model import Network, Scenario
from nines.routing import with_tunnels
from nines.routing.graph import link_lengths
from nines.scenarios import ROUNDING, list_scenarios
from nines.tolerances import MAX_CAPACITY_RATIO, NOISE
from nines.units import format_rate
from nines.workers import Workers

__all__ = ["Problem", "State"]


@dataclass(frozen=True, slots=True)
class State:
    """The network while some links are down."""

    failed: frozenset[str]
    """Ids of links and sub-links."""
    matrix: str | None
    """The name of the traffic matrix, if the network has any."""
    capacity: Floats
    """What each arc has left."""
    demand: Floats
    """Of each flow."""
    live: Mask
    """Tunnels whose links all have capacity left."""
    connected: Mask
    """Flows with a live tunnel."""

    @property
    def routable(self) -> Floats:
        """The demand of the connected flows."""
        return self.demand * self.connected

    @property
    def servable(self) -> Mask:
        """Flows that would lose nothing, given enough capacity."""
        return np.asarray(self.connected | (self.demand == 0))


class Problem:
    """A network as arrays. Rates are multiples of ``unit``; tunnels are ``(slots, flows)``."""

    def __init__(self, network: Network, workers: Workers | None = None) -> None:
        _check_capacities(network)
        network = with_tunnels(network, workers=workers)
        self.network = network
        """With every flow's tunnels listed."""
        self.tunnels = tuple(flow.tunnels or () for flow in network.flows)
        """For each flow, in the order of its slots."""

        capacity = np.array(
            [(link.capacity, 0 if link.directed else link.capacity) for link in network.links],
            dtype=float,
        ).ravel()
        positive = capacity[capacity > 0]
        self.unit = math.sqrt(positive.min() * positive.max()) if positive.size else 1.0
        self.capacity: Floats = capacity / self.unit
        """Of each arc."""

        rank = {traffic_class.name: index for index, traffic_class in enumerate(network.classes)}
        self.flow_class: Indices = np.array(
            [rank[flow.traffic_class] for flow in network.flows], dtype=np.intp
        )
        """For each flow, the index of its class."""
        self.availability: Floats = np.array([c.availability for c in network.classes])
        """Each class's target."""
        self.class_weights: Floats = np.array([c.weight or 0.0 for c in network.classes])
        self._demands = _demands(network, self.unit)
        usual = max(network.matrices, key=lambda matrix: matrix.probability, default=None)
        self.usual_matrix = usual.name if usual else None

        self.hops = _hops(network)
        """The arcs of each tunnel, shaped ``(slots, flows, hops)``, padded with ``self.arcs``."""
        self.shape = self.hops.shape[:2]
        """Of an array over tunnels: ``(slots, flows)``."""
        entries = np.flatnonzero(self.hops < self.arcs)
        arcs = self.hops.ravel()[entries]
        by_arc = (entries // self.hops.shape[2])[np.argsort(arcs, kind="stable")]
        ends = np.cumsum(np.bincount(arcs, minlength=self.arcs))
        self.tunnels_on: list[Indices] = np.split(by_arc, ends)[:-1]
        """For each arc, the flat indices of the tunnels that use it."""
        self.usable: Mask = (self.hops[:, :, 0] < self.arcs) & (self.along(capacity == 0) == 0)
        """The tunnels that exist, and are live with nothing failed."""
        self.length = self.along(np.repeat(link_lengths(network), 2))
        """Of each tunnel, by IGP metric, else by delay, else in hops."""

    def with_demands_of(self, network: Network) -> "Problem | None":
        """The problem of a network that differs in its demands alone, without building it anew."""

        def without_demands(of: Network) -> object:
            flows = [
                (f.source, f.target, f.traffic_class, f.tunnels, not f.demand) for f in of.flows
            ]
            return replace(of, flows=()), flows

        if without_demands(network) != without_demands(self.network):
            return None
        problem = copy.copy(self)
        problem.network, problem._demands = network, _demands(network, self.unit)
        return problem

    def resembles(self, other: "Problem") -> bool:
        """Whether flows, tunnels and scenarios mean the same in both, whatever their rates."""

        def failures(of: Problem) -> list[object]:
            return [(scenario.failed, scenario.matrix) for scenario in of.scenarios]

        return (
            self.arcs == other.arcs
            and np.array_equal(self.hops, other.hops)
            and np.array_equal(self.usable, other.usable)
            and failures(self) == failures(other)
        )

    def widened(self, extra: Floats) -> "Problem":
        """With this much more capacity on each link that has any. The network stays as it is."""
        problem = copy.copy(self)
        problem.capacity = self.capacity + np.repeat(extra, 2) * (self.capacity > 0)
        for derived in ("arc_scale", "width"):
            vars(problem).pop(derived, None)
        return problem

    @property
    def arcs(self) -> int:
        """How many there are: two for each link."""
        return len(self.capacity)

    @cached_property
    def arc_scale(self) -> Floats:
        """What a program divides each arc's row by: its capacity, or 1 if it has none."""
        return np.where(self.capacity > 0, self.capacity, 1.0)

    @cached_property
    def width(self) -> Floats:
        """Each tunnel's least capacity, with nothing failed."""
        capacity, width = np.append(self.arc_scale, np.inf), np.full(self.shape, np.inf)
        for hop in np.moveaxis(self.hops, 2, 0):
            np.minimum(width, capacity[hop], out=width)
        return np.where(self.usable, width, self.arc_scale.min(initial=1.0))

    @cached_property
    def scenarios(self) -> tuple[Scenario, ...]:
        """Most probable first."""
        return list_scenarios(self.network)

    @cached_property
    def probability(self) -> Floats:
        """Of each scenario."""
        return np.array([scenario.probability for scenario in self.scenarios])

    @cached_property
    def covered(self) -> float:
        """The probability of all the scenarios together. The rest counts as total loss."""
        return math.fsum(self.probability)

    @property
    def uncovered(self) -> float:
        return max(round(1 - self.covered, 14), 0.0)

    @property
    def guarded_target(self) -> Floats:
        """Each flow's availability, raised by the policy's margin."""
        raised = [self.network.policy.with_margin(target) for target in self.availability]
        return np.array(raised)[self.flow_class]

    @property
    def demands(self) -> Floats:
        """A row for each traffic matrix."""
        return np.array(list(self._demands.values()))

    @property
    def peak_demand(self) -> Floats:
        """Each flow's largest demand in any traffic matrix."""
        return np.asarray(self.demands.max(axis=0))

    @cached_property
    def has_demand(self) -> Mask:
        return self.peak_demand > 0

    @cached_property
    def best_availability(self) -> Floats:
        """For each flow, the probability of the scenarios in which it has a live tunnel."""
        lost = np.zeros(self.shape[1])
        for index, probability in enumerate(self.probability):
            lost[~self.scenario_state(index).servable] += probability
        return np.where(self.has_demand, np.maximum(self.covered - lost, 0), 1.0)

    @property
    def reachable(self) -> Mask:
        """Flows that are connected often enough for their class's target to be possible."""
        return self.best_availability >= self.availability[self.flow_class] - ROUNDING

    def state(self, failed: Iterable[str] = (), matrix: str | None = None) -> State:
        """The state with these links or sub-links down, by default under the usual matrix."""
        matrix = matrix or self.usual_matrix
        if matrix not in self._demands:
            raise InputError(unknown("traffic matrix", str(matrix), filter(None, self._demands)))
        outage = self.network.outage(failed)
        capacity, live = self.capacity.copy(), self.usable.copy()
        index = self.network.link_index
        for arc in (2 * index[name] + way for name in outage if name in index for way in (0, 1)):
            capacity[arc] = 0
            live.ravel()[self.tunnels_on[arc]] = False
        for link, down in self.network.sublinks_down(k for k in outage if k not in index).items():
            capacity[2 * index[link.id] : 2 * index[link.id] + 2] *= 1 - down / link.sublinks
        connected = np.asarray(live.any(axis=0))
        return State(outage, matrix, capacity, self._demands[matrix], live, connected)

    def scenario_state(self, index: int) -> State:
        """The state in the scenario with this index."""
        scenario = self.scenarios[index]
        return self.state(scenario.failed, scenario.matrix)

    def along(self, per_arc: Floats | Mask) -> Floats:
        """Sum a value over the arcs of each tunnel. The cost follows the arcs that have one."""
        total = np.zeros(math.prod(self.shape))
        for arc in np.flatnonzero(per_arc):
            total[self.tunnels_on[arc]] += per_arc[arc]
        return total.reshape(self.shape)

    def flow_prices(self, state: State, prices: Floats) -> Floats:
        """The price of each flow's cheapest live tunnel; 0 for a flow that has none."""
        cheapest = np.where(state.live, self.along(prices), np.inf).min(axis=0)
        return np.where(state.connected, cheapest, 0.0)

    def loads(self, slots: Indices, flows: Indices, rates: Floats) -> Floats:
        """The load on each arc when these tunnels carry these rates."""
        hops = self.hops[slots, flows]
        weights = np.repeat(rates, hops.shape[1])
        return np.bincount(hops.ravel(), weights, self.arcs + 1)[:-1].astype(float, copy=False)


def _check_capacities(network: Network) -> None:
    links = sorted((link for link in network.links if link.capacity > 0), key=lambda k: k.capacity)
    if links and links[-1].capacity > links[0].capacity * MAX_CAPACITY_RATIO * (1 + NOISE):
        least, most = (f"{k.id} ({format_rate(k.capacity)})" for k in (links[0], links[-1]))
        raise InputError(
            f"{network.name}: the link {most} has more than {MAX_CAPACITY_RATIO:,.0f} times the "
            f"capacity of {least}, which is too wide a range to plan exactly; check their units"
        )


def _demands(network: Network, unit: float) -> dict[str | None, Floats]:
    listed = np.array([flow.demand for flow in network.flows], dtype=float) / unit
    demands: dict[str | None, Floats] = {}
    for matrix in network.matrices:
        demands[matrix.name] = demand = listed * matrix.scale
        for key, rate in matrix.demands:
            demand[network.flow_index[key]] = rate / unit
    return demands or {None: listed}


def _hops(network: Network) -> np.ndarray[tuple[int, int, int], np.dtype[np.int32]]:
    """Lay out all tunnels' links, then walk them together to find which way each link is taken."""
    flows, padding = network.flows, len(network.links)
    tunnels = [tunnel for flow in flows for tunnel in flow.tunnels or ()]
    counts = np.array([len(flow.tunnels or ()) for flow in flows], dtype=np.intp)
    lengths = np.array([len(tunnel) for tunnel in tunnels], dtype=np.intp)
    links = np.full((len(tunnels), lengths.max(initial=1)), padding, dtype=np.int32)
    links[np.arange(links.shape[1]) < lengths[:, None]] = list(
        map(network.link_index.__getitem__, chain.from_iterable(tunnels))
    )

    site = {s.name: index for index, s in enumerate(network.sites)}
    tails = np.array([*(site[end] for k in network.links for end in (k.source, k.target)), 0, 0])
    here = np.repeat(np.array([site[flow.source] for flow in flows], dtype=np.intp), counts)
    for column in links.T:
        column[:] = np.minimum(2 * column + (tails[2 * column] != here), 2 * padding)
        here = tails[column ^ 1]

    hops = np.full((counts.max(initial=1), len(flows), links.shape[1]), 2 * padding, np.int32)
    owners, slots = np.nonzero(np.arange(len(hops)) < counts[:, None])
    hops[slots, owners] = links
    return hops
