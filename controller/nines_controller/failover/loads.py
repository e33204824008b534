"""Loads on a problem's arcs, in Mbit/s, for changes to an allocation that need no solver."""

from collections.abc import Iterable

import numpy as np

from nines import Network
from nines.admission import Service
from nines.allocation import TunnelAllocation
from nines.arrays import Floats
from nines.model import Tunnel
from nines.problem import Problem

__all__ = ["arcs_of", "request_loads", "split_loads", "trimmed", "with_split"]


def arcs_of(network: Network, source: str, tunnel: Tunnel) -> list[int]:
    arcs, site = [], source
    for link in map(network.link, tunnel):
        arcs.append(2 * network.link_index[link.id] + (site != link.source))
        site = link.target if site == link.source else link.source
    return arcs


def request_loads(problem: Problem, services: Iterable[Service]) -> Floats:
    loads = np.zeros(problem.arcs)
    for pair in (pair for service in services for pair in service.pairs):
        for tunnel, rate in zip(pair.tunnels, pair.rates, strict=True):
            loads[arcs_of(problem.network, pair.source, tunnel)] += rate
    return loads


def split_loads(problem: Problem, split: Floats) -> Floats:
    slots, flows = np.nonzero(split)
    return problem.loads(slots, flows, split[slots, flows])


def trimmed(problem: Problem, split: Floats, room: Floats) -> Floats:
    """The split made to fit: each tunnel is cut in the proportion that its fullest arc needs."""
    loads, room = split_loads(problem, split), room.clip(min=0)
    fits = np.divide(room, loads, np.ones_like(loads), where=loads > room)
    return np.asarray(split * np.append(fits, 1.0)[problem.hops].min(axis=2))


def with_split(allocation: TunnelAllocation, split: Floats) -> TunnelAllocation:
    """Another allocation for the same state."""
    problem = allocation.problem
    state = problem.state(allocation.failed, allocation.matrix)
    changed = TunnelAllocation(problem, state, split / problem.unit, allocation.critical)
    changed.fallback = allocation.fallback
    return changed
