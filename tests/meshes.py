"""Seeded networks with every kind of link, for the schemes that route on links."""

import random
from dataclasses import replace

from nines import Flow, Link, Network, TrafficClass
from tests.networks import random_network


def awkward_network(seed, *, sublinks=(1, 1, 2), classes=1, load=0.5):
    """A ring with chords, a parallel link, a one-way link, unequal metrics and an idle flow."""
    rng = random.Random(seed)
    network = random_network(seed, sites=5, extra_links=1, flows=6, classes=classes, load=load)
    twin, (start, end) = rng.choice(network.links), rng.sample("ABCDE", 2)
    one_way = Link("one-way", start, end, 8, directed=True, failure_probability=0.01)
    links = tuple(
        replace(link, sublinks=rng.choice(sublinks), metric=rng.choice([1.0, 1.0, 2.0]))
        for link in (*network.links, replace(twin, id="twin"), one_way)
    )
    flows = (replace(network.flows[0], demand=0.0), *network.flows[1:])
    return replace(network, links=links, flows=flows)


def sketch(links, flows, capacity=10, **fields):
    """From "AB BC" and {"AC": 4}."""
    return Network(
        name="sketch",
        links=tuple(
            Link(f"{a}-{b}", a, b, capacity, failure_probability=0.01) for a, b in links.split()
        ),
        classes=(TrafficClass("gold", 0.99),),
        flows=tuple(Flow(a, b, "gold", demand) for (a, b), demand in flows.items()),
        **fields,
    )
