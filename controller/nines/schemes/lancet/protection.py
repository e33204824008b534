"""A protection routing as the switches hold it, and what it carries while links are down."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from nines.allocation import TunnelRate
from nines.arrays import Floats, Indices
from nines.problem import Problem, State
from nines.routing.arcs import Arcs
from nines.routing.graph import Path
from nines.schemes.lancet.bypasses import Bypasses, Split
from nines.schemes.lancet.reservations import ProtectionRouting
from nines.schemes.overload import OverloadAllocation

__all__ = ["BypassAllocation", "Protection"]


@dataclass(frozen=True, eq=False)
class Protection:
    arcs: Arcs
    routes: Sequence[Split]
    """Each flow's paths."""
    detours: Mapping[int, Split]
    """Each arc's detours while no other has failed."""
    reserved: Floats
    """What an arc's detours take over for each failed sub-link, over what a live one may carry."""

    @classmethod
    def of(cls, solution: ProtectionRouting) -> Self:
        """An arc with no reservation gets its shortest detour, rather than lose its traffic."""
        traffic = solution.traffic
        arcs, everyone = traffic.arcs, np.arange(traffic.arcs.count)
        flows, trees = np.nonzero(traffic.commodity[:, None] == solution.trees.commodity)
        hops = arcs.follow(solution.trees.first, trees, arcs.sources[flows])
        routes: list[dict[Path, float]] = [{} for _ in arcs.sources]
        for flow, path, weight in zip(
            flows, _paths(hops, arcs), solution.weights[trees], strict=True
        ):
            routes[flow][path] = routes[flow].get(path, 0.0) + weight

        others = np.where(np.eye(arcs.count, dtype=bool), np.inf, arcs.lengths + traffic.down_cost)
        hops = arcs.follow(arcs.trees(others, arcs.heads)[1], everyone, arcs.tails)
        shortest = {arc: {path: 1.0} for arc, path in enumerate(_paths(hops, arcs)) if path}
        detours: dict[int, dict[Path, float]] = {}
        amounts = np.zeros(arcs.count)
        for detour, amount in zip(solution.detours, solution.amounts, strict=True):
            arc = int(np.argmin(detour))
            split, path = detours.setdefault(arc, {}), _in_order(detour, arcs)
            split[path] = split.get(path, 0.0) + amount
            amounts[arc] += amount
        room = solution.utilisation * traffic.capacity / np.repeat(solution.sublinks, 2)
        return cls(
            arcs,
            [_shares(split) for split in routes],
            {
                a: _shares(split)
                for a, split in (shortest | detours).items()
                if not traffic.down_cost[a]
            },
            np.divide(amounts, room, np.zeros(arcs.count), where=room > 0),
        )

    def bypasses(self, left: Floats) -> Bypasses:
        """The §6 update for arcs that have these shares of their capacity left.

        An arc that has lost some sub-links shares its traffic between the rest and its detours, in
        the proportion that the design set aside on each.
        """
        bypasses = self._intact
        for arc in np.flatnonzero(left < 1).tolist():
            taken_over = self.reserved[arc] * (1 - left[arc])
            bypasses = bypasses.after(
                arc, taken_over / (taken_over + left[arc]) if left[arc] else 1
            )
        return bypasses

    @cached_property
    def paths(self) -> "_Paths":
        return _Paths(dict(enumerate(self.routes)), self.arcs.count)

    @cached_property
    def _intact(self) -> Bypasses:
        return Bypasses.of(self.arcs, self.detours)

    def encode(self) -> dict[str, Any]:
        def listed(split: Split) -> list[Any]:
            return [[list(path), share] for path, share in split.items()]

        return {
            "routes": [listed(split) for split in self.routes],
            "detours": [listed(self.detours.get(arc, {})) for arc in range(self.arcs.count)],
            "reserved": self.reserved.tolist(),
        }

    @classmethod
    def decode(cls, arcs: Arcs, data: Mapping[str, Any]) -> Self:
        def splits(entries: list[Any], starts: Indices, ends: Indices) -> Iterator[Split]:
            for listed, start, end in zip(entries, starts, ends, strict=True):
                split = {tuple(path): float(share) for path, share in listed}
                for path in map(list, split):
                    if min(path) < 0 or [start, *arcs.heads[path]] != [*arcs.tails[path], end]:
                        raise ValueError("a path does not join its sites")
                if split and not (min(split.values()) > 0 and math.isclose(sum(split.values()), 1)):
                    raise ValueError("the shares of some paths do not sum to 1")
                yield split

        reserved = np.array(data["reserved"], dtype=float)
        if reserved.shape != (arcs.count,) or not np.all((reserved >= 0) & (reserved < np.inf)):
            raise ValueError("every arc needs a reservation of 0 or more")
        detours = enumerate(splits(data["detours"], arcs.tails, arcs.heads))
        routes = list(splits(data["routes"], arcs.sources, arcs.targets))
        return cls(arcs, routes, {arc: split for arc, split in detours if split}, reserved)


class _Paths:
    """The paths of several splits in one array, padded with an arc that passes everything."""

    def __init__(self, splits: Mapping[int, Split], arcs: int) -> None:
        paths = [path for split in splits.values() for path in split]
        self.owners = np.array([owner for owner, split in splits.items() for _ in split], np.intp)
        self.shares = np.array([share for split in splits.values() for share in split.values()])
        self._hops = np.full((max(map(len, paths), default=1), len(paths)), arcs)
        for column, path in enumerate(paths):
            self._hops[: len(path), column] = path

    def send(self, amounts: Floats, passing: Floats) -> tuple[Floats, Floats]:
        """What each arc is offered, and what arrives, when each owner sends its amount."""
        passing, offered = np.append(passing, 1.0), np.zeros(len(passing) + 1)
        rates = amounts[self.owners] * self.shares
        for hop in self._hops:
            offered += np.bincount(hop, rates, len(offered))
            rates = rates * passing[hop]
        return offered[:-1], np.bincount(self.owners, rates, len(amounts)).astype(float)


class BypassAllocation(OverloadAllocation):
    def __init__(self, problem: Problem, state: State, protection: Protection) -> None:
        self.protection, exists = protection, problem.capacity > 0
        self.left: Floats = np.divide(state.capacity, problem.capacity, exists + 0.0, where=exists)
        self.left[~exists] = 1
        """The share of its capacity that each arc still has."""
        bypasses = protection.bypasses(self.left)
        self.diverted = np.zeros(problem.arcs)
        """The share of the traffic routed over each arc that takes its detours instead."""
        self.detours: dict[int, Split] = {}
        """Of the arcs that have lost capacity."""
        for arc in np.flatnonzero(self.left < 1).tolist():
            self.detours[arc] = bypasses.detours(arc)
            self.diverted[arc] = bypasses.diverted(arc) if self.detours[arc] else bypasses.dead[arc]
        self._detour_paths = _Paths(self.detours, problem.arcs)
        without_detour = {
            arc for arc, split in self.detours.items() if not split and bypasses.dead[arc]
        }
        self.routes = (
            [_leaving_without(without_detour, r) for r in protection.routes]
            if without_detour
            else protection.routes
        )
        """Each flow's paths. A source stops using one whose very first link has no way round."""
        super().__init__(problem, state)

    @cached_property
    def _route_paths(self) -> _Paths:
        if self.routes is self.protection.routes:
            return self.protection.paths
        return _Paths(dict(enumerate(self.routes)), self.problem.arcs)

    def carry(self, passing: Floats) -> tuple[Floats, Floats]:
        _, around = self._detour_paths.send(self.diverted, passing)
        routed, delivered = self._route_paths.send(
            self.demands, (1 - self.diverted) * passing + around
        )
        detoured, _ = self._detour_paths.send(routed * self.diverted, passing)
        return routed * (1 - self.diverted) + detoured, delivered

    def tunnels(self) -> Iterator[TunnelRate]:
        network, passing = self.problem.network, self.passing.tolist()
        ways: list[list[tuple[Path, float]]] = [
            [((arc,), 1 - diverted)] for arc, diverted in enumerate(self.diverted.tolist())
        ]
        for arc, split in self.detours.items():
            ways[arc] += [
                (path, share * float(self.diverted[arc])) for path, share in split.items()
            ]
        for flow, demand, route in zip(
            network.flows, self.demands.tolist(), self.routes, strict=True
        ):
            rates: dict[Path, float] = {}
            for path, share in route.items():
                for choice in itertools.product(*(ways[arc] for arc in path)):
                    walk = tuple(arc for part, _ in choice for arc in part)
                    rate = demand * share * math.prod(taken for _, taken in choice)
                    rates[walk] = rates.get(walk, 0.0) + rate * math.prod(passing[a] for a in walk)
            for walk, rate in rates.items():
                if rate > 0:
                    yield TunnelRate(flow, tuple(network.links[a >> 1].id for a in walk), rate)

    def __getstate__(self) -> dict[str, Any]:
        """The routes are pickled too, but not the arrays made from them."""
        held = self.protection
        uncached = Protection(held.arcs, held.routes, held.detours, held.reserved)
        state = super().__getstate__() | {"protection": uncached}
        return {name: value for name, value in state.items() if name != "_route_paths"}


def _leaving_without(arcs: set[int], split: Split) -> Split:
    return _shares({path: share for path, share in split.items() if path[0] not in arcs})


def _paths(hops: Indices, arcs: Arcs) -> list[Path]:
    return [tuple(arc for arc in row if arc < arcs.count) for row in hops.tolist()]


def _in_order(detour: Floats, arcs: Arcs) -> Path:
    leaving = {arcs.tails[arc]: arc for arc in np.flatnonzero(detour > 0).tolist()}
    path, site = [], arcs.tails[np.argmin(detour)]
    while site in leaving:
        path.append(leaving[site])
        site = arcs.heads[path[-1]]
    return tuple(path)


def _shares(amounts: Mapping[Path, float]) -> Split:
    total = sum(amounts.values())
    return {path: float(amount / total) for path, amount in sorted(amounts.items())}
