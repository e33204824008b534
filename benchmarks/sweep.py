"""Every scheme, at loads from 0.5 to 3, in every scenario: no solver error and no false figure.

python -m benchmarks.sweep [--seeds N] [--first SEED] [--scheme NAME]... [NETWORK...]

A network is ``example:NAME``, the name of a Flexile network, or ``random:RATIO`` for seeded ones
whose largest capacity is RATIO times their smallest. ``benchmarks.audit`` does the checking.
"""

import argparse
import itertools
import random
import sys
import time
from collections.abc import Iterator
from dataclasses import replace

from benchmarks.audit import audit
from benchmarks.datasets import flexile_network
from nines import (
    SCHEMES,
    Effort,
    Flow,
    Link,
    Network,
    Outcome,
    Policy,
    RiskGroup,
    Site,
    SolverError,
    TrafficClass,
    TrafficMatrix,
    list_scenarios,
    load_network,
    make_plan,
)

__all__ = ["LOADS", "faults", "seeded_network"]

LOADS = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0)
_NETWORKS = ("random:4", "random:1e3", "random:1e6", "random:1e9", "example:wan12", "sprint", "b4")
_TIME_LIMIT = 20.0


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


def faults(network: Network, scheme: str) -> list[str]:
    try:
        return list(audit(make_plan(network, scheme, effort=Effort(time_limit=_TIME_LIMIT))))
    except SolverError as error:
        return [f"{type(error).__name__}: {error}"]


def _networks(name: str, seeds: range) -> Iterator[Network]:
    kind, _, ratio = name.partition(":")
    if kind == "random":
        yield from (seeded_network(seed, float(ratio)) for seed in seeds)
    else:
        yield load_network(name) if kind == "example" else flexile_network(name, classes=2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=_NETWORKS)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--scheme", action="append", choices=SCHEMES)
    options = parser.parse_args()
    seeds, faulty = range(options.first, options.first + options.seeds), 0
    for name in options.networks:
        started, plans, answers, before = time.process_time(), 0, 0, faulty
        for network in _networks(name, seeds):
            for load, scheme in itertools.product(LOADS, options.scheme or SCHEMES):
                plans, answers = plans + 1, answers + len(list_scenarios(network))
                if found := faults(network.with_demands_scaled(load), scheme):
                    faulty += 1
                    print(f"{name}, {network.name}, load {load}, {scheme}: {found[0]}", flush=True)
        print(
            f"{name:16} {plans:6,} plans {answers:9,} allocations {faulty - before:4} faulty plans "
            f"{time.process_time() - started:7.1f} s",
            flush=True,
        )
    if faulty:
        sys.exit(f"{faulty} plans have faults")


if __name__ == "__main__":
    main()
