"""The scenarios that segment routing plans for, and measures of utilisation over them."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np

from nines.arrays import Floats
from nines.model import Network
from nines.percentile import percentile
from nines.problem import Problem, State
from nines.routing.arcs import Arcs
from nines.schemes.segments.igp import Igp
from nines.schemes.segments.routes import SegmentRoutes
from nines.tolerances import SAME_SHARE

__all__ = ["RoutedScenario", "planned_risk", "planned_scenarios", "risk_figures", "tail"]


class RoutedScenario(NamedTuple):
    """One scenario, reconverged."""

    probability: float
    igp: Igp
    weights: Floats
    """What a unit of load adds to each arc's utilisation."""
    demand: Floats
    """By the node segment between each pair of sites."""

    @classmethod
    def of(cls, state: State, probability: float, igp: Igp) -> Self:
        arcs = igp.arcs
        weights = np.divide(1, state.capacity, np.zeros(arcs.count), where=igp.live)
        demand = np.bincount(arcs.targets * arcs.sites + arcs.sources, state.demand, arcs.sites**2)
        return cls(probability, igp, weights, demand.astype(float))

    @property
    def connected(self) -> bool:
        """Whether all the demand has a path."""
        return not self.demand[~self.igp.reaches[: len(self.demand)]].any()

    def utilisations(self, routes: SegmentRoutes, shares: Floats) -> Floats:
        rates = self.demand[routes.direct] * shares
        return routes.rewritten(self.igp).loads(self.igp, rates) * self.weights


def planned_scenarios(problem: Problem, arcs: Arcs, multipath: bool) -> list[RoutedScenario]:
    """The scenarios that a split is chosen for: by default those with one failure, as in §4.5.

    All other probability goes to the states with nothing failed, of which the likeliest is first.
    That suits a choice between splits, but it is no measure of risk: ``risk_figures`` is.
    """
    network = problem.network
    most = 1 if network.policy.failures is None else network.policy.failures
    shared = _shared_risks(network)
    matrices = sorted(network.matrices, key=lambda matrix: -matrix.probability)
    shares: dict[str | None, float] = {m.name: m.probability for m in matrices}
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
        found.append(RoutedScenario.of(state, max(probability, 0.0), igps[key]))
    return found


def planned_risk(
    scenarios: list[RoutedScenario], routes: SegmentRoutes, shares: Floats, level: float
) -> float:
    """The CVaR of the maximum utilisation, over the scenarios that were planned for."""
    highest = np.array([s.utilisations(routes, shares).max(initial=0) for s in scenarios])
    return round(tail(highest, np.array([s.probability for s in scenarios]), level)[1], 12)


def risk_figures(
    problem: Problem, multipath: bool, routes: SegmentRoutes, shares: Floats, level: float
) -> dict[str, float]:
    """Of the maximum utilisation, over every scenario. ``availability`` is how often all demand is
    carried. Time that no scenario covers is unavailable, and as congested as the worst one."""
    peaks, available = [], []
    for routed in _all_scenarios(problem, multipath):
        peak = routed.utilisations(routes, shares).max(initial=0)
        peaks.append((peak, routed.probability))
        if peak <= 1 + SAME_SHARE and routed.connected:
            available.append(routed.probability)
    worst = max(peak for peak, _ in peaks)
    highest, probability = np.array([*peaks, (worst, problem.uncovered)]).T
    at_risk, conditional = tail(highest, probability, level)
    figures = {
        "utilisation_var": at_risk,
        "utilisation_cvar": conditional,
        "worst_utilisation": worst,
        "mean_utilisation": highest @ probability,
        "availability": math.fsum(available),
    }
    return {name: round(float(value), 12) for name, value in figures.items()}


def _all_scenarios(problem: Problem, multipath: bool) -> Iterator[RoutedScenario]:
    """With one IGP in memory at a time. The usual state is there even if no scenario lists it."""
    arcs = Arcs(problem.network)
    by_failure = {frozenset[str](): {problem.usual_matrix: 0.0}}
    for scenario in problem.scenarios:
        by_failure.setdefault(scenario.failed, {})[scenario.matrix] = scenario.probability
    for failed, matrices in by_failure.items():
        igp = Igp(arcs, problem.state(failed).capacity > 0, multipath)
        for matrix, probability in matrices.items():
            yield RoutedScenario.of(problem.state(failed, matrix), probability, igp)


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
