"""What a network has for requests, beside the promises to its standing flows.

Under ``bate`` the standing flows have reservations like any request, and can be moved like one.
Under any other tunnel scheme they have ``floors``, and requests reserve what those leave.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from nines.admission.floors import Floors, counted_losses, plan_digest
from nines.admission.request import Request
from nines.admission.set_aside import route_within
from nines.allocation import Allocation, TunnelAllocation
from nines.arrays import Floats, Mask
from nines.errors import InputError
from nines.model import Flow, Network, TrafficClass, Tunnel, TunnelChoice
from nines.problem import State
from nines.routing import with_tunnels
from nines.schemes import Plan
from nines.schemes.bate.claims import Claim
from nines.schemes.bate.plan import BatePlan
from nines.schemes.bate.tunnel_availability import SLOTS, FailureModel, Paths
from nines.schemes.reactive import ReroutingPlan
from nines.solver import Routes
from nines.workers import Workers

__all__ = ["Supply"]

_REQUESTS = TrafficClass("requests", 1.0, tunnels=TunnelChoice(disjoint=SLOTS))


class Supply:
    """A function of the plan alone. Only its floors are slow to work out, so they can be stored."""

    def __init__(
        self,
        plan: Plan,
        workers: Workers | None = None,
        *,
        stored: object = None,
        check: bool = True,
    ) -> None:
        """Without ``check``, floors that ``stored`` does not have are left unknown."""
        self.plan, self.network = plan, plan.network
        problem = plan.problem
        if isinstance(plan, ReroutingPlan):
            self.routes = plan.routes
        elif isinstance(plan.respond(), TunnelAllocation):
            self.routes = Routes(problem)
        else:
            raise InputError(f"requests need a scheme that uses tunnels, not {plan.scheme}")
        self.failure_model = FailureModel.exact(self.network)
        self.capacity: Floats = problem.capacity * problem.unit
        self.reservations = plan.reservations if isinstance(plan, BatePlan) else {}
        self._sites = {site.name for site in self.network.sites}
        self._tunnels: dict[tuple[str, str], tuple[Tunnel, ...]] = {}
        self._paths: dict[tuple[str, tuple[Tunnel, ...]], Paths] = {}

        self._has_floors = bool(self.network.flows) and not isinstance(plan, BatePlan)
        floors: Floors | None = Floors.none(problem)
        if self._has_floors:
            floors = Floors.restore(stored, problem, self._digest) if stored else None
        if floors is None and check:
            floors = Floors.of(plan, workers)
        self.checked = floors is not None
        self._floors = floors or Floors.none(problem)
        self.set_aside: Floats = np.minimum(self._floors.set_aside, self.capacity)
        self.budget: Floats = self.capacity - self.set_aside
        """What may be reserved on each arc, once ``checked``."""

    @cached_property
    def stored(self) -> dict[str, str] | None:
        """The floors as JSON data, if there are any to keep."""
        return self._floors.data(self._digest) if self._has_floors and self.checked else None

    @cached_property
    def _digest(self) -> str:
        return plan_digest(self.plan)

    @cached_property
    def _topology(self) -> Network:
        links, sites = self.network.links, self.network.sites
        return Network(name=self.network.name, links=links, sites=sites, classes=(_REQUESTS,))

    @cached_property
    def _scenario_index(self) -> dict[tuple[frozenset[str], str | None], int]:
        scenarios = self.plan.problem.scenarios
        return {(s.failed, s.matrix): index for index, s in enumerate(scenarios)}

    def tunnels(self, source: str, target: str) -> tuple[Tunnel, ...]:
        """A request's tunnels: as many disjoint paths as exist, then those that overlap least."""
        if not {source, target} <= self._sites:  # A changed network can lose a request's site.
            return ()
        if (source, target) not in self._tunnels:
            flow = Flow(source, target, _REQUESTS.name, 0)
            alone = with_tunnels(replace(self._topology, flows=(flow,)))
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
            paths = self.failure_model.paths(sources, tunnels)
        elif (key := (sources[0], tunnels[0])) in self._paths:
            paths = self._paths[key]
        else:
            paths = self._paths[key] = self.failure_model.paths(sources, tunnels)
        rates = np.array([pair.rate for pair in request.bandwidth], dtype=float)
        return Claim(paths, rates, self.network.policy.with_margin(request.availability), *life)

    def floor_rates(self, state: State, planned: Allocation) -> Floats:
        """The promised part of the plan's answer, in the problem's unit. While that is unknown,
        all of the answer counts as promised."""
        rates = planned.rates / self.plan.problem.unit
        if not self.checked:
            return rates
        if (
            not self._has_floors
            or (key := (state.failed, state.matrix)) not in self._scenario_index
        ):
            return np.zeros_like(rates)
        index = self._scenario_index[key]
        floors = self._floors.rates(index, state, counted_losses(self.plan, index, planned.losses))
        return np.asarray(np.minimum(floors, rates))

    def floors(self, state: State, planned: Allocation) -> Floats:
        """Those rates as a split, within what is set aside."""
        unit = self.plan.problem.unit
        within = self.set_aside / unit if self.checked else state.capacity
        return route_within(self.routes, state, self.floor_rates(state, planned), within)

    def flows_holding(self, arcs: Mask) -> Mask:
        """The flows whose floors may cross any of these arcs."""
        crossing = self.plan.problem.along(arcs & (self.set_aside > 0)).any(axis=0)
        return np.asarray(crossing & (self._floors.last_scenario >= 0))
