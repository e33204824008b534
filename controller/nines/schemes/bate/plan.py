"""The ``bate`` scheme: each flow is a claim that never ends, at its class's availability.

Class by class, all flows reserve the largest common share of their peak demand that fits. A flow
is critical wherever its reservation survives. Online it gets that much first, and what is left is
shared fairly, class by class.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from nines.allocation import TunnelAllocation
from nines.arrays import Floats, Indices, Mask
from nines.model import Tunnel
from nines.problem import Problem, State
from nines.schemes.base import Effort, Promise
from nines.schemes.bate.claims import MEMBERS, Claim, Reservation
from nines.schemes.bate.packing import pack
from nines.schemes.bate.tunnel_availability import SLOTS, FailureModel
from nines.schemes.reactive import ReactivePlan
from nines.solver import Router, Routes, fill_fairly
from nines.tolerances import FEASIBILITY, SAME_SHARE

__all__ = ["BatePlan", "ReservedFlows", "share_above"]


class ReservedFlows:
    """The reservations of a problem's flows, by index, laid out to answer failures quickly."""

    def __init__(self, problem: Problem, reservations: Mapping[int, Reservation]) -> None:
        self._problem = problem
        self._shares, self._rates = np.zeros(problem.shape), np.zeros(problem.shape[1])
        for flow, held in reservations.items():
            slots = [problem.tunnels[flow].index(t) for t in held.claim.paths.tunnels[0]]
            self._shares[slots, flow] = held.shares[0, : len(slots)]
            self._rates[flow] = held.claim.rates[0] / problem.unit

    def floors(self, state: State) -> Floats:
        """What the flows whose reservations survive may count on, as a split within them."""
        problem = self._problem
        surviving = self._shares * (problem.along(state.capacity < problem.capacity) == 0)
        total = surviving.sum(axis=0)
        rates = np.minimum(self._rates, state.demand) * (total >= 1 - FEASIBILITY)
        return np.asarray(surviving * rates / np.maximum(total, 1))


def share_above(routes: Routes, state: State, floors: Floats) -> Router:
    """Give each flow its floor, then fill the classes fairly in turn."""
    router = routes.router(state)
    router.grow(floors, 1.0)
    for rank in range(len(routes.problem.availability)):
        fill_fairly(router, routes.problem.flow_class == rank)
    return router


class BatePlan(ReactivePlan):
    scheme = "bate"
    compared_by_default = False
    settings_used = frozenset({"failures", "margin"})

    def __init__(self, problem: Problem, reservations: Mapping[int, Reservation]) -> None:
        super().__init__(problem)
        self.reservations = reservations
        """By the index of the flow. One with no demand or no tunnel has none."""
        self._reserved = ReservedFlows(problem, reservations)
        self.promises = tuple(self._promises())

    @classmethod
    def make(cls, problem: Problem, effort: Effort) -> Self:
        claims = _claims(problem)
        reservations: dict[int, Reservation] = {}
        for rank in range(len(problem.availability)):
            flows = [flow for flow in claims if problem.flow_class[flow] == rank]
            new, earlier = [claims[flow] for flow in flows], list(reservations.values())
            capacity = problem.capacity * problem.unit
            if packing := (
                pack(capacity, new, earlier, least=SAME_SHARE, move_penalty=0)
                or pack(capacity, new, fixed=earlier, least=SAME_SHARE)
            ):
                found = [*packing.moved, *packing.new] if packing.moved else earlier + packing.new
                reservations = dict(zip([*reservations, *flows], found, strict=True))
        return cls(problem, reservations)

    def allocate(self, state: State) -> TunnelAllocation:
        critical: Mask = np.asarray(self._reserved.floors(state).any(axis=0))
        return TunnelAllocation(self.problem, state, self.split(state), critical)

    def ration(self, state: State) -> Router:
        return share_above(self.routes, state, self._reserved.floors(state).sum(axis=0))

    def _promises(self) -> Iterator[Promise]:
        problem, peak = self.problem, self.problem.peak_demand * self.problem.unit
        losses = (peak > 0).astype(float)
        for flow, held in self.reservations.items():
            if held.claim.target >= problem.availability[problem.flow_class[flow]]:
                losses[flow] = 1 - held.claim.rates[0] / peak[flow]
        losses = np.where(losses < SAME_SHARE, 0, losses.round(12))
        for rank, traffic_class in enumerate(self.network.classes):
            members = problem.flow_class == rank
            worst, reachable = losses[members], losses[members & problem.reachable]
            yield Promise(
                traffic_class.name,
                traffic_class.availability,
                float(worst.max(initial=0)),
                float(reachable.max(initial=0)),
            )

    def decisions(self) -> dict[str, Any]:
        return {
            "reservations": [
                {"flow": flow, "rate": float(r.claim.rates[0]), "shares": r.shares[0].tolist()}
                for flow, r in self.reservations.items()
            ]
        }

    @classmethod
    def restore(cls, problem: Problem, decisions: Mapping[str, Any]) -> Self:
        claims, reservations = _claims(problem), {}
        for entry in decisions["reservations"]:
            claim = replace(claims[entry["flow"]], rates=np.array([float(entry["rate"])]))
            held = Reservation(claim, np.array(entry["shares"], dtype=float).reshape(1, SLOTS))
            if not (held.kept and held.shares.min() >= 0 and claim.rates[0] > 0):
                raise ValueError("a reservation misses its target")
            reservations[entry["flow"]] = held
        return cls(problem, reservations)


def _claims(problem: Problem) -> dict[int, Claim]:
    """Only listed scenarios count, as for every scheme. A flow that cannot reach its target claims
    what its best tunnel gives, so that it is not left with nothing."""
    network, claims = problem.network, {}
    failure_model = FailureModel.listed(network, problem.scenarios, network.policy.failures)
    for index, (flow, rate) in enumerate(
        zip(network.flows, problem.peak_demand * problem.unit, strict=True)
    ):
        usable: Indices = np.flatnonzero(problem.usable[:, index])
        tunnels = _safest(failure_model, [problem.tunnels[index][slot] for slot in usable])
        paths = failure_model.paths([flow.source], [tunnels])
        target = network.policy.with_margin(float(problem.availability[problem.flow_class[index]]))
        claim = Claim(paths, np.array([rate]), target)
        if not claim.is_met_by(claim.ceiling):
            best = (paths.probability @ MEMBERS[paths.live[:, 0]]).max()
            claim = replace(claim, target=float(best))
        if rate > 0 and claim.ceiling > 0:
            claims[index] = claim
    return claims


def _safest(failure_model: FailureModel, tunnels: Sequence[Tunnel]) -> list[Tunnel]:
    """Drop the tunnels that are least often the only one up, the later among equals."""
    kept = list(tunnels)
    while len(kept) > SLOTS:
        patterns = failure_model.patterns(kept)
        del kept[min(reversed(range(len(kept))), key=lambda slot: patterns.get(1 << slot, 0))]
    return kept
