"""A plan's answers and figures, checked by plain arithmetic on the paths that it says it uses.

It shares nothing with the schemes but the model and the list of scenarios.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nines import Allocation, FlowKey, Link, Network, Plan, Scenario, list_scenarios

__all__ = ["audit", "conditional_value", "faults_of", "value_at_risk"]

_ROUNDING = 1e-9
"""Of a capacity or a demand."""
_SAME_LOSS = 1e-5
"""A figure may be this much better than what was delivered."""


def audit(plan: Plan) -> Iterator[str]:
    """Every fault in the plan's answers to all scenarios, and then in what it says of them."""
    network, scenarios = plan.network, list_scenarios(plan.network)
    losses = []
    for scenario in scenarios:
        allocation = plan.respond(scenario.failed, matrix=scenario.matrix)
        for fault in faults_of(allocation, network, scenario):
            yield f"with {sorted(scenario.failed)} down, under {scenario.matrix}: {fault}"
        losses.append(allocation.losses.tolist())
    for name, claimed, found in _claims(plan, scenarios, losses):
        if found > claimed + _SAME_LOSS:
            yield f"{name} is given as {claimed:.9g}, but is {found:.9g}"


def faults_of(allocation: Allocation, network: Network, scenario: Scenario) -> Iterator[str]:
    """A scheme may offer a link too much only if it then counts what the link drops as lost."""
    if allocation.fallback:
        yield f"the fallback was used: {allocation.fallback}"
    links = {link.id: link for link in network.links}
    loads: dict[tuple[str, str], float] = defaultdict(float)
    delivered: dict[FlowKey, float] = defaultdict(float)
    for flow, path, rate in allocation.tunnels():
        delivered[flow.key] += rate
        site = flow.source
        for link in map(links.__getitem__, path):
            if site != link.source and (link.directed or site != link.target):
                yield f"{flow.key} cannot enter {link.id} at {site}"
            loads[link.id, site] += rate
            site = link.target if site == link.source else link.source
        if site != flow.target or not rate > 0:
            yield f"{flow.key} sends {rate} to {site}"
    for (name, site), load in loads.items():
        if load > (room := _capacity(links[name], scenario.failed)) * (1 + _ROUNDING):
            yield f"{name} carries {load:.12g} from {site}, and has room for {room:.12g}"
    demands = _demands(network, scenario.matrix)
    for flow, demand, sent, loss in zip(
        network.flows, demands, allocation.rates, allocation.losses, strict=True
    ):
        arrives = delivered[flow.key]
        if not max(sent, arrives) <= demand * (1 + _ROUNDING) or arrives > sent * (1 + _ROUNDING):
            yield f"{flow.key} wants {demand:.12g}, sends {sent:.12g} and delivers {arrives:.12g}"
        if demand and not math.isclose(loss, 1 - arrives / demand, abs_tol=2e-7):
            yield f"{flow.key} is said to lose {loss:.9g}, but loses {1 - arrives / demand:.9g}"


class _Claim(NamedTuple):
    """Of something bad: less is better."""

    name: str
    claimed: float
    found: float


def _claims(
    plan: Plan, scenarios: Sequence[Scenario], losses: list[list[float]]
) -> Iterator[_Claim]:
    network, figures = plan.network, plan.figures()
    probabilities = [scenario.probability for scenario in scenarios]
    probabilities.append(max(1 - math.fsum(probabilities), 0))
    matrices: list[str | None] = [matrix.name for matrix in network.matrices] or [None]
    peaks = [max(each) for each in zip(*(_demands(network, m) for m in matrices), strict=True)]
    by_flow = [[*own, float(peak > 0)] for *own, peak in zip(*losses, peaks, strict=True)]

    for rank, traffic_class in enumerate(network.classes):
        name, target = traffic_class.name, traffic_class.availability
        own = [k for f, k in zip(network.flows, by_flow, strict=True) if f.traffic_class == name]
        if plan.scheme == "teavar" and own:
            own = [[max(each) for each in zip(*own, strict=True)]]
        var = max((value_at_risk(each, probabilities, target) for each in own), default=0)
        if plan.promises:
            yield _Claim(f"{name}'s promise", plan.promises[rank].percentile_loss, var)
        suffix = f"_{name}" if len(network.classes) > 1 else ""
        if f"var{suffix}" in figures:
            yield _Claim(f"{name}'s VaR", figures[f"var{suffix}"], var)
        if f"cvar{suffix}" in figures:
            cvar = max((conditional_value(each, probabilities, target) for each in own), default=0)
            yield _Claim(f"{name}'s CVaR", figures[f"cvar{suffix}"], cvar)

    if "availability" in figures:
        whole = math.fsum(
            p for p, lost in zip(probabilities, losses, strict=False) if not any(lost)
        )
        yield _Claim("the unavailability", 1 - figures["availability"], 1 - whole)
    if plan.scheme == "ffc":
        for scenario, lost in zip(scenarios, losses, strict=True):
            if sum(network.sublinks_down(scenario.failed).values()) <= figures["failures"]:
                usual = plan.respond(matrix=scenario.matrix).losses
                yield _Claim(f"the cost of {sorted(scenario.failed)}", 0, max(lost - usual))


def value_at_risk(values: Sequence[float], probabilities: Sequence[float], level: float) -> float:
    covered = 0.0
    for value, probability in sorted(zip(values, probabilities, strict=True)):
        if (covered := covered + probability) >= level - 1e-12:
            return value
    return max(values)


def conditional_value(
    values: Sequence[float], probabilities: Sequence[float], level: float
) -> float:
    """The mean of the worst ``1 - level`` of the time."""
    left, total = 1 - level, 0.0
    for value, probability in sorted(zip(values, probabilities, strict=True), reverse=True):
        total += value * min(probability, left)
        left -= min(probability, left)
    return total / (1 - level) if level < 1 else max(values)


def _demands(network: Network, name: str | None) -> list[float]:
    for matrix in network.matrices:
        if matrix.name == name:
            listed = dict(matrix.demands)
            return [listed.get(flow.key, flow.demand * matrix.scale) for flow in network.flows]
    return [flow.demand for flow in network.flows]


def _capacity(link: Link, failed: frozenset[str]) -> float:
    down = link.sublinks if link.id in failed else sum(f.startswith(f"{link.id}#") for f in failed)
    return link.capacity * (1 - down / link.sublinks)
