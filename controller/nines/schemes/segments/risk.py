"""The scenarios that segment routing plans for, and measures of utilisation over them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nines.arrays import Floats
from nines.model import Network
from nines.percentile import percentile
from nines.problem import Problem
from nines.routing.arcs import Arcs
from nines.schemes.segments.igp import Igp
from nines.schemes.segments.routes import SegmentRoutes

__all__ = ["Situation", "risk_figures", "situations", "tail"]


class Situation(NamedTuple):
    """One scenario, reconverged."""

    probability: float
    igp: Igp
    weights: Floats
    """What a unit of load adds to each arc's utilisation."""
    demand: Floats
    """By the node segment between each pair of sites."""

    def utilisations(self, routes: SegmentRoutes, shares: Floats) -> Floats:
        rates = self.demand[routes.direct] * shares
        return routes.rewritten(self.igp).loads(self.igp, rates) * self.weights


def situations(problem: Problem, arcs: Arcs, multipath: bool) -> list[Situation]:
    """The scenarios with few enough failures: by default one, as in §4.5.

    As in the paper, all other probability goes to the state with nothing failed, which is first.
    """
    network = problem.network
    most = 1 if network.policy.failures is None else network.policy.failures
    shared = _shared_risks(network)
    shares: dict[str | None, float] = {m.name: m.probability for m in network.matrices}
    chosen = {(frozenset[str](), name): share for name, share in (shares or {None: 1.0}).items()}
    for scenario in problem.scenarios:
        if scenario.failed and _within(scenario.failed, most, shared):
            chosen[scenario.failed, scenario.matrix] = scenario.probability
            chosen[frozenset(), scenario.matrix] -= scenario.probability

    found, igps = [], {}
    for (failed, matrix), probability in chosen.items():
        state = problem.state(failed, matrix)
        live = state.capacity > 0
        if (key := live.tobytes()) not in igps:
            igps[key] = Igp(arcs, live, multipath)
        weights = np.divide(1, state.capacity, np.zeros(arcs.count), where=live)
        demand = np.bincount(arcs.targets * arcs.sites + arcs.sources, state.demand, arcs.sites**2)
        found.append(Situation(max(probability, 0.0), igps[key], weights, demand.astype(float)))
    return found


def risk_figures(
    scenarios: list[Situation], routes: SegmentRoutes, shares: Floats, level: float
) -> dict[str, float]:
    """Of the maximum utilisation. ``availability`` is how often all demand is carried."""
    highest = np.array([s.utilisations(routes, shares).max(initial=0) for s in scenarios])
    probability = np.array([s.probability for s in scenarios])
    whole = [not np.any(s.demand[~s.igp.reaches[: len(s.demand)]]) for s in scenarios]
    at_risk, conditional = tail(highest, probability, level)
    figures = {
        "utilisation_var": at_risk,
        "utilisation_cvar": conditional,
        "worst_utilisation": highest.max(),
        "mean_utilisation": highest @ probability,
        "availability": math.fsum(probability[(highest <= 1 + 1e-7) & np.array(whole)]),
    }
    return {name: round(float(value), 12) for name, value in figures.items()}


def tail(values: Floats, probability: Floats, level: float) -> tuple[float, float]:
    """The value at risk, and the mean of the worst ``1 - level`` of outcomes."""
    if level >= 1:
        return float(values.max()), float(values.max())
    at_risk = percentile(values, probability, level)
    return at_risk, at_risk + float(probability @ (values - at_risk).clip(min=0)) / (1 - level)


def _shared_risks(network: Network) -> list[frozenset[str]]:
    sites = (site.name for site in network.sites if site.failure_probability)
    risks: list[Iterable[str]] = [network.site_outage(site) for site in sites]
    risks += [outcome.failed for group in network.risk_groups for outcome in group.outcomes]
    return [network.outage(risk) for risk in risks]


def _within(failed: frozenset[str], most: int, shared: list[frozenset[str]]) -> bool:
    """Whether so many failures of links, sites and risk groups can account for these links."""
    risks = [risk for risk in shared if risk <= failed]

    def covered(rest: frozenset[str], most: int) -> bool:
        if len(rest) <= most:
            return True
        return most > 0 and any(covered(rest - risk, most - 1) for risk in risks if risk & rest)

    return covered(failed, most)
