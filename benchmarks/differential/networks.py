"""Small seeded networks that mix the model's features.

Most figures are round, since ties are where a comparison with a solver's output goes wrong.
"""

import itertools
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace

from nines import Flow, Link, Network, Outcome, Policy, RiskGroup, Site, TrafficClass, TrafficMatrix
from nines.model import Tunnel

__all__ = ["random_network"]

_PROBABILITIES = (0.01, 0.02, 0.04, 0.05)
_TARGETS = (0.9, 0.93, 0.95, 0.96, 0.97, 0.98, 0.99)


def random_network(seed: int) -> Network:
    rng = random.Random(seed)
    sites = "ABCDE"[: rng.choice((3, 3, 4, 4, 5))]
    links = _links(rng, sites)
    classes = _classes(rng)
    flows = _flows(rng, sites, links, classes)
    network = Network(name=f"seed-{seed}", links=links, classes=classes, flows=flows)
    policy = Policy(
        cutoff=rng.choice((1e-6, 1e-3, 1e-3)),
        gamma=rng.choice((0.0, 0.1, 0.25, 0.5)) if rng.random() < 0.2 else None,
        margin=0.25 if rng.random() < 0.1 else 0.0,
    )
    matrices = _matrices(rng, flows) if rng.random() < 0.2 else ()
    return replace(_with_risks(rng, network), matrices=matrices, policy=policy)


def _rate(rng: random.Random, round_values: Sequence[float]) -> float:
    return rng.choice(round_values) if rng.random() < 0.85 else round(rng.uniform(2, 12), 2)


def _links(rng: random.Random, sites: str) -> tuple[Link, ...]:
    """A ring, and some chords or parallel links, a few of them one way."""
    ring = list(zip(sites, sites[1:] + sites[0], strict=True))
    extra = rng.choices(list(itertools.permutations(sites, 2)), k=rng.choice((0, 0, 1, 2)))
    return tuple(
        Link(
            f"{source}{target}{number}",
            source,
            target,
            _rate(rng, (6, 6, 6, 10)),
            directed=number >= len(ring) and rng.random() < 0.25,
            unit_cost=rng.choice((1, 1, 2, 3)),
            fixed_cost=rng.choice((0, 0, 0, 5)),
        )
        for number, (source, target) in enumerate(ring + extra)
    )


def _classes(rng: random.Random) -> tuple[TrafficClass, ...]:
    count, weighted = rng.choice((1, 2, 2, 2, 3)), rng.random() < 0.25
    return tuple(
        TrafficClass(
            f"class{rank}",
            rng.choice(_TARGETS),
            weight=rng.choice((1, 2, 5)) if weighted else None,
        )
        for rank in range(count)
    )


def _flows(
    rng: random.Random, sites: str, links: Sequence[Link], classes: Sequence[TrafficClass]
) -> tuple[Flow, ...]:
    pairs, flows = list(itertools.permutations(sites, 2)), []
    for traffic_class in classes:
        for source, target in rng.sample(pairs, rng.randint(1, 6 // len(classes))):
            paths = sorted(_paths(links, source, target, {source}), key=len)
            tunnels = tuple(paths[: rng.choice((2, 3, 3))])
            demand = _rate(rng, (4, 5, 8, 10))
            flows.append(Flow(source, target, traffic_class.name, demand, tunnels=tunnels))
    return tuple(flows)


def _paths(links: Sequence[Link], here: str, target: str, seen: set[str]) -> Iterator[Tunnel]:
    if here == target:
        yield ()
        return
    for link in links:
        ways = [(link.source, link.target), (link.target, link.source)][: 2 - link.directed]
        for there in (end for start, end in ways if start == here and end not in seen):
            yield from ((link.id, *rest) for rest in _paths(links, there, target, seen | {there}))


def _with_risks(rng: random.Random, network: Network) -> Network:
    """Two to four risks: links, links with sub-links, a risk group, or a site."""
    links, sites, groups = list(network.links), list(network.sites), []
    for index in rng.sample(range(len(links)), rng.choice((2, 2, 3, 3, min(len(links), 4)))):
        kind, probability = rng.random(), rng.choice(_PROBABILITIES)
        if kind < 0.85:
            sublinks = rng.choice((2, 3)) if kind < 0.15 else 1
            links[index] = replace(links[index], failure_probability=probability, sublinks=sublinks)
        elif kind < 0.97:
            outcomes = (
                Outcome(frozenset(link.id for link in rng.sample(links, size)), probability / size)
                for size in range(1, rng.randint(2, 3))
            )
            groups.append(RiskGroup(f"group{index}", tuple(outcomes)))
        else:
            sites[0] = Site(sites[0].name, failure_probability=0.01)
    return replace(network, links=tuple(links), sites=tuple(sites), risk_groups=tuple(groups))


def _matrices(rng: random.Random, flows: Sequence[Flow]) -> tuple[TrafficMatrix, ...]:
    rare = rng.choice((0.02, 0.05, 0.4))
    listed = tuple((flow.key, rng.choice((0.0, 3.0, 12.0))) for flow in rng.sample(flows, 1))
    matrices = [
        TrafficMatrix("usual", 1 - rare, demands=listed if rng.random() < 0.3 else ()),
        TrafficMatrix("rare", rare, scale=rng.choice((0.5, 1.5, 2)), demands=listed[: rare > 0.1]),
    ]
    rng.shuffle(matrices)
    return tuple(matrices)
