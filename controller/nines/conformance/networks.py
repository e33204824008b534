"""Small networks that hold what a scheme is likely to get wrong."""

import itertools
import random
from dataclasses import replace

from nines.formats.network_reader import load_network
from nines.model import (
    Flow,
    Link,
    Network,
    Outcome,
    Policy,
    RiskGroup,
    Site,
    TrafficClass,
    TrafficMatrix,
)

__all__ = ["seeded_network", "standard_networks"]


def standard_networks() -> list[Network]:
    """Between them: classes, matrices, sub-links, one-way links, shared risks, a site that fails,
    too much demand, a drained link, an idle flow, a flow with no path, and no flows at all."""
    triangle = load_network("example:triangle")
    mesh = seeded_network(156, cutoff=2e-3)
    last = mesh.classes[-1].name
    awkward = replace(
        mesh,
        name="awkward",
        sites=(*mesh.sites, Site("island"), Site("idle")),
        links=(*mesh.links, Link("A-idle", "A", "idle", 1.0)),
        classes=(*mesh.classes, TrafficClass("unused", 0.5)),
        flows=(*mesh.flows, Flow("A", "island", last, 1.0), Flow("A", "idle", last, 0.0)),
    )
    return [
        triangle,
        replace(mesh.with_demands_scaled(3), name="congested"),
        awkward,
        replace(triangle.without_capacity(frozenset({"A-B"})), name="drained"),
        replace(triangle, name="no flows", flows=()),
    ]


def seeded_network(seed: int, ratio: float = 4, cutoff: float = 2e-4) -> Network:
    """A ring with chords, and by chance classes, weights, matrices, sub-links and shared risks.

    With an even seed, sites differ in size, and a link or a flow is as large as its smaller end.
    With an odd one, capacities and demands are drawn apart, so large flows meet small links.
    """
    rng = random.Random(seed)
    names = "ABCDEF"[: rng.choice([5, 6])]
    exponents = [1.0, 1.0, 0.0, *(rng.choice([1.0, rng.random()]) for _ in names[3:])]

    def size(a: str, b: str) -> float:
        ends = min(exponents[names.index(a)], exponents[names.index(b)])
        drawn = rng.choice([1.0, rng.random()]) if seed % 2 and a + b not in ("AB", "BC") else ends
        return float(ratio**drawn)

    ring = list(zip(names, names[1:] + names[0], strict=True))
    chords = [
        (a, b) for a, b in itertools.combinations(names, 2) if {(a, b), (b, a)}.isdisjoint(ring)
    ]
    links = tuple(
        Link(
            f"{a}-{b}",
            a,
            b,
            size(a, b),
            failure_probability=rng.uniform(0.001, 0.02),
            directed=index >= len(ring) and rng.random() < 0.2,
            metric=rng.choice([1.0, 1.0, 2.0]),
            sublinks=rng.choice([1, 1, 1, 2, 3]),
        )
        for index, (a, b) in enumerate(ring + rng.sample(chords, 3))
    )
    targets = sorted(rng.sample([0.9, 0.95, 0.98, 0.99, 0.995], rng.randint(1, 3)), reverse=True)
    weighted = rng.random() < 0.2
    classes = tuple(
        TrafficClass(f"class{rank}", target, weight=4.0**-rank if weighted else None)
        for rank, target in enumerate(targets)
    )
    flows = tuple(
        Flow(a, b, traffic_class.name, size(a, b) * rng.uniform(0.1, 0.7) / len(classes))
        for traffic_class in classes
        for a, b in rng.sample(list(itertools.permutations(names, 2)), 6)
    )
    network = Network(
        name=f"seed {seed}", links=links, classes=classes, flows=flows, policy=Policy(cutoff=cutoff)
    )
    if rng.random() < 0.4:
        surge = (flows[0].key, 0.0), (flows[1].key, 2 * flows[1].demand)
        night = TrafficMatrix("night", 0.3, scale=0.5, demands=surge)
        network = replace(network, matrices=(night, TrafficMatrix("day", 0.7)))
    if rng.random() < 0.4:
        cut = network.outage(f"{link.id}#1" for link in rng.sample(links, 2))
        network = replace(network, risk_groups=(RiskGroup("duct", (Outcome(cut, 0.003),)),))
    if rng.random() < 0.3:
        network = replace(network, sites=(Site(rng.choice(names), failure_probability=0.001),))
    return network
