"""Seeded time: requests that come and go, and links that fail and recover (BATE §5.2)."""

import itertools
import math
import random
from dataclasses import dataclass

from nines.admission.request import Bandwidth, RefundTier, Request
from nines.errors import InputError
from nines.model import Network
from nines.scenarios import list_scenarios

__all__ = ["Arrivals", "outages", "requests"]

_MAX_DRAWS = 1e8


@dataclass(frozen=True, kw_only=True)
class Arrivals:
    """Times are seconds."""

    requests: int = 200
    interval: float = 3600.0
    """The mean time between arrivals, which are Poisson."""
    lifetime: float = 40 * 3600.0
    """The mean life of a request, which is exponential."""
    repair: float = 900.0
    """About the mean length of a failure."""
    load: float = 0.3
    """The mean rate of a request, as a share of the median link's capacity."""
    pairs: int = 1
    """The most pairs of sites in one request."""
    availabilities: tuple[float, ...] = (0.9, 0.95, 0.99, 0.995, 0.999)
    seed: int = 0

    def __post_init__(self) -> None:
        if min(self.interval, self.lifetime, self.repair, self.load) <= 0:
            raise InputError("the interval, lifetime, repair time and load must be above 0")


def requests(network: Network, arrivals: Arrivals) -> list[Request]:
    """Requests between the sites of the network's flows, drawn in proportion to their demands, or
    between any sites if it has none. Each pays 1 for a Mbit/s, and gets back 10% below its target,
    30% with ten times the downtime and all with fifty times, much as in the paper's Table 1."""
    rng = random.Random(f"requests {arrivals.seed}")
    demands: dict[tuple[str, str], float] = {}
    for flow in network.flows:
        if flow.demand:
            demands[flow.key[:2]] = demands.get(flow.key[:2], 0) + flow.demand
    names = [site.name for site in network.sites]
    demands = demands or dict.fromkeys(itertools.permutations(names, 2), 1.0)
    capacities = sorted(link.capacity for link in network.links if link.capacity)
    if not capacities:
        raise InputError(f"{network.name}: no link has any capacity")
    mean_rate = arrivals.load * capacities[len(capacities) // 2]

    drawn, now = [], 0.0
    for number in range(1, arrivals.requests + 1):
        now += rng.expovariate(1 / arrivals.interval)
        count = rng.randint(1, arrivals.pairs)
        pairs = dict.fromkeys(rng.choices(list(demands), list(demands.values()), k=count))
        rates = [max(mean_rate / len(pairs) * rng.uniform(1 / 3, 5 / 3), 1e-3) for _ in pairs]
        target = rng.choice(arrivals.availabilities)
        tiers = {1 - times * (1 - target): share for times, share in ((50, 1.0), (10, 0.3))}
        tiers[target] = 0.1
        drawn.append(
            Request(
                f"request{number}",
                target,
                tuple(Bandwidth(*pair, rate) for pair, rate in zip(pairs, rates, strict=True)),
                price=math.fsum(rates),
                refunds=tuple(RefundTier(*tier) for tier in tiers.items() if tier[0] > 1e-9),
                start=now,
                end=math.nextafter(now + rng.expovariate(1 / arrivals.lifetime), math.inf),
            )
        )
    return drawn


def outages(network: Network, arrivals: Arrivals, until: float) -> dict[float, frozenset[str]]:
    """The links that are down from each time on, in order of time.

    The network draws its scenario anew at Poisson times, and so spends its stated share of the time
    in each. A failure lasts until the next draw.
    """
    rng = random.Random(f"outages {arrivals.seed}")
    scenarios = [s for s in list_scenarios(network) if s.probability > 0]
    if until / arrivals.repair > _MAX_DRAWS:
        raise InputError("that is too long to simulate; lengthen the repair time, or play less")
    cumulative = list(itertools.accumulate(scenario.probability for scenario in scenarios))
    now, failed = 0.0, frozenset[str]()
    trace = {now: failed}
    while scenarios and now < until:
        (scenario,) = rng.choices(scenarios, cum_weights=cumulative)
        if scenario.failed != failed:
            trace[now] = failed = scenario.failed
        now += rng.expovariate(1 / arrivals.repair)
    return trace
