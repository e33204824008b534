"""What a network has for requests, beside the promises to its standing flows.

Under ``bate`` the standing flows have reservations like any request, and can be moved like one.

Under any other tunnel scheme, a flow is promised the percentile loss that ``evaluate`` finds for
it. It *counts on* the likeliest scenarios in which it does that well, as many as its availability
needs. Its *floor* there is its promised rate. Scenario by scenario, the floors are routed within
what is set aside already, and more is set aside where they do not fit. Requests reserve only the
rest, so in every scenario all floors and all reservations fit together.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nines.admission.request import Request
from nines.allocation import Allocation, TunnelAllocation
from nines.analysis.evaluation import allocations, evaluate
from nines.arrays import Floats, Mask
from nines.errors import InputError
from nines.model import Flow, TrafficClass, Tunnel, TunnelChoice
from nines.problem import State
from nines.routing import with_tunnels
from nines.scenarios import ROUNDING
from nines.schemes import Plan
from nines.schemes.bate.claims import Claim
from nines.schemes.bate.odds import SLOTS, Odds, Paths
from nines.schemes.bate.plan import BatePlan, share_above
from nines.solver import Routes
from nines.workers import Workers

__all__ = ["Supply", "split_load"]

_STEPS = (0, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 15 / 16, 1)
_REQUESTS = TrafficClass("requests", 1.0, tunnels=TunnelChoice(disjoint=SLOTS))


class Supply:
    """A function of the plan alone. Making one evaluates the plan, unless its scheme is bate."""

    def __init__(self, plan: Plan, workers: Workers | None = None) -> None:
        self.plan, self.network = plan, plan.network
        problem = plan.problem
        self.routes = Routes(problem)
        self.odds = Odds.exact(self.network)
        self.capacity: Floats = problem.capacity * problem.unit
        self.reservations = plan.reservations if isinstance(plan, BatePlan) else {}
        self.set_aside: Floats = np.zeros(problem.arcs)
        self._sites = {site.name for site in self.network.sites}
        self._tunnels: dict[tuple[str, str], tuple[Tunnel, ...]] = {}
        self._paths: dict[tuple[str, tuple[Tunnel, ...]], Paths] = {}
        self._shares: Floats = np.zeros(problem.shape[1])
        self._counting: dict[tuple[frozenset[str], str | None], Mask] = {}
        if not isinstance(plan.respond(), TunnelAllocation):
            raise InputError(f"requests need a scheme that uses tunnels, not {plan.scheme}")
        if self.network.flows and not isinstance(plan, BatePlan):
            self._count_on_scenarios(workers)
        self.budget: Floats = self.capacity - self.set_aside
        """What may be reserved on each arc."""

    def tunnels(self, source: str, target: str) -> tuple[Tunnel, ...]:
        """A request's tunnels: as many disjoint paths as exist, then those that overlap least."""
        if not {source, target} <= self._sites:  # A changed network can lose a request's site.
            return ()
        if (source, target) not in self._tunnels:
            flow = Flow(source, target, _REQUESTS.name, 0)
            alone = with_tunnels(replace(self.network, classes=(_REQUESTS,), flows=(flow,)))
            self._tunnels[source, target] = alone.flows[0].tunnels or ()
        return self._tunnels[source, target]

    def claim(
        self,
        request: Request,
        life: tuple[float, float],
        tunnels: Sequence[tuple[Tunnel, ...]] | None = None,
    ) -> Claim:
        sources = [pair.source for pair in request.bandwidth]
        tunnels = tunnels or [self.tunnels(pair.source, pair.target) for pair in request.bandwidth]
        if len(sources) > 1:
            paths = self.odds.paths(sources, tunnels)
        elif (key := (sources[0], tunnels[0])) in self._paths:
            paths = self._paths[key]
        else:
            paths = self._paths[key] = self.odds.paths(sources, tunnels)
        rates = np.array([pair.rate for pair in request.bandwidth], dtype=float)
        return Claim(paths, rates, self.network.policy.with_margin(request.availability), *life)

    def floors(self, state: State, planned: Allocation) -> Floats:
        """The promised part of the plan's answer, as a split within what is set aside."""
        rates = self._promised(planned)
        if not rates.any():
            return np.zeros(self.plan.problem.shape)
        within = np.minimum(self.set_aside / self.plan.problem.unit, state.capacity)
        return self._route(state, rates, within)

    def flows_holding(self, arcs: Mask) -> Mask:
        """The flows whose floors may cross any of these arcs."""
        crossing = self.plan.problem.along(arcs & (self.set_aside > 0)).any(axis=0)
        return np.asarray(crossing & (self._shares > 0) & self.plan.problem.has_demand)

    def _promised(self, planned: Allocation) -> Floats:
        counting = self._counting.get((planned.failed, planned.matrix), False)
        promised = np.minimum(self._shares * planned.demands * counting, planned.rates)
        return np.asarray(promised / self.plan.problem.unit)

    def _route(self, state: State, rates: Floats, within: Floats) -> Floats:
        """Route the rates on as little capacity beyond ``within`` as the steps allow."""
        for step in _STEPS:
            capacity = within + step * (state.capacity - within)
            if router := self.routes.settle(replace(state, capacity=capacity), rates):
                return router.split()
        return share_above(self.routes, replace(state, demand=rates), 0 * rates).split()

    def _count_on_scenarios(self, workers: Workers | None) -> None:
        problem, result = self.plan.problem, evaluate(self.plan, workers=workers)
        targets = np.array([self.network.policy.with_margin(a) for a in problem.availability])
        missing = targets[problem.flow_class] - ROUNDING
        # A flow that is promised nothing keeps what it has in the likeliest scenario.
        hopeless = result.percentile_losses >= 1
        allowed = np.where(hopeless, result.scenario_losses(0), result.percentile_losses)
        missing[hopeless] = ROUNDING
        self._shares = 1 - allowed
        for index, allocation in enumerate(allocations(self.plan, workers)):
            counting = (missing > 0) & (result.scenario_losses(index) <= allowed)
            if counting.any():
                missing -= counting * problem.probability[index]
                self._counting[allocation.failed, allocation.matrix] = counting
                floors = self.floors(problem.scenario_state(index), allocation)
                self.set_aside = np.maximum(self.set_aside, split_load(self.plan, floors))
        self.set_aside = np.minimum(self.set_aside, self.capacity)


def split_load(plan: Plan, split: Floats) -> Floats:
    """The Mbit/s on each arc, for a split in the problem's unit."""
    slots, flows = np.nonzero(split)
    return plan.problem.loads(slots, flows, split[slots, flows]) * plan.problem.unit
