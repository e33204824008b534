"""An allocation and its losses, checked by plain arithmetic on the paths that it says it uses.

It shares nothing with the schemes but the model.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from nines.allocation import Allocation
from nines.model import FlowKey, Link, Network, Scenario

__all__ = ["SAME_LOSS", "faults_of", "losses_over_time", "value_at_risk"]

_ROUNDING = 1e-9
"""Of a capacity or a demand."""
SAME_LOSS = 1e-5
"""A promise or a figure may be this much better than what was delivered."""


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


def losses_over_time(
    network: Network, scenarios: Sequence[Scenario], losses: Sequence[Sequence[float]]
) -> tuple[list[list[float]], list[float]]:
    """Each flow's loss in each scenario, and the scenarios' probabilities. Both end with the time
    that no scenario covers, in which a flow loses all of its demand."""
    probabilities = [scenario.probability for scenario in scenarios]
    probabilities.append(max(1 - math.fsum(probabilities), 0))
    matrices: list[str | None] = [matrix.name for matrix in network.matrices] or [None]
    peaks = [max(each) for each in zip(*(_demands(network, m) for m in matrices), strict=True)]
    by_flow = [[*own, float(peak > 0)] for *own, peak in zip(*losses, peaks, strict=True)]
    return by_flow, probabilities


def value_at_risk(values: Sequence[float], probabilities: Sequence[float], level: float) -> float:
    covered = 0.0
    for value, probability in sorted(zip(values, probabilities, strict=True)):
        if (covered := covered + probability) >= level - 1e-12:
            return value
    return max(values)


def _demands(network: Network, name: str | None) -> list[float]:
    for matrix in network.matrices:
        if matrix.name == name:
            listed = dict(matrix.demands)
            return [listed.get(flow.key, flow.demand * matrix.scale) for flow in network.flows]
    return [flow.demand for flow in network.flows]


def _capacity(link: Link, failed: frozenset[str]) -> float:
    down = link.sublinks if link.id in failed else sum(f.startswith(f"{link.id}#") for f in failed)
    return link.capacity * (1 - down / link.sublinks)
