"""Small seeded networks for property tests."""

import itertools
import random

from nines import Flow, Link, Network, Policy, TrafficClass, TunnelChoice, with_tunnels


def random_network(seed, *, sites=5, extra_links=2, flows=5, classes=1, cutoff=3e-4, load=1.0):
    """A ring with chords, loaded so that some failures congest it, with its tunnels listed."""
    rng = random.Random(seed)
    names = [chr(ord("A") + index) for index in range(sites)]
    ring = [tuple(sorted(pair)) for pair in zip(names, names[1:] + names[:1], strict=True)]
    chords = [pair for pair in itertools.combinations(names, 2) if pair not in ring]
    links = tuple(
        Link(
            f"{a}-{b}",
            a,
            b,
            rng.choice([6, 10, 10, 15]),
            failure_probability=round(rng.uniform(0.004, 0.03), 5),
        )
        for a, b in ring + rng.sample(chords, min(extra_links, len(chords)))
    )
    targets = sorted((round(rng.uniform(0.95, 0.99), 4) for _ in range(classes)), reverse=True)
    traffic_classes = tuple(
        TrafficClass(f"class{rank}", target, tunnels=TunnelChoice(disjoint=3))
        for rank, target in enumerate(targets)
    )
    demands = tuple(
        Flow(a, b, traffic_class.name, round(rng.uniform(2, 11) * load / classes, 3))
        for traffic_class in traffic_classes
        for a, b in rng.sample(list(itertools.permutations(names, 2)), flows)
    )
    return with_tunnels(
        Network(
            name=f"random-{seed}",
            links=links,
            classes=traffic_classes,
            flows=demands,
            policy=Policy(cutoff=cutoff),
        )
    )


def arcs_of(network, source, tunnel):
    """The (link id, site it is entered from) pairs of a tunnel."""
    arcs = []
    for link in map(network.link, tunnel):
        arcs.append((link.id, source))
        source = link.target if source == link.source else link.source
    return arcs
