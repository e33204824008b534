"""The highest round availability that a network's flows are connected often enough for."""

import math
from dataclasses import replace
from random import Random

from nines.model import Network
from nines.problem import Problem
from nines.routing.tunnels import tunnel_choices

__all__ = ["highest_target"]

_TARGETS = (0.9999, 0.9995, 0.999, 0.995, 0.99, 0.98, 0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.25, 0.1)
_ALL_PAIRS_UP_TO = 1_000
_SAMPLED_PAIRS = 200


def highest_target(network: Network, rng: Random) -> float:
    """Judged by the first class, which has the fewest tunnels.

    Choosing tunnels is slow, so of a large network only the flows from a few sites are tried. Any
    other flow could go by way of such a site, and so is taken to be cut at most twice as often.
    """
    first = network.classes[0]
    flows = [flow for flow in network.flows if flow.traffic_class == first.name]
    sources = list(dict.fromkeys(flow.source for flow in flows))
    exact = len(flows) <= _ALL_PAIRS_UP_TO
    if not exact:
        count = math.ceil(len(sources) * _SAMPLED_PAIRS / len(flows))
        tried = set(sorted(sources, key=lambda _: rng.random())[:count])
        flows = [flow for flow in flows if flow.source in tried]
    first = replace(first, tunnels=tunnel_choices(network)[first.name])
    problem = Problem(replace(network, classes=(first,), flows=tuple(flows)))
    covered = problem.covered
    cut = covered - float(problem.best_availability.min())
    reachable = covered - cut * (1 if exact else 2)
    return next((target for target in _TARGETS if target <= reachable), _TARGETS[-1])
