"""Every scheme, at loads from 0.5 to 3, in every scenario: no solver error and no false figure.

python -m benchmarks.sweep [--seeds N] [--first SEED] [--scheme NAME]... [NETWORK...]

A network is ``example:NAME``, the name of a Flexile network, or ``random:RATIO`` for seeded ones
whose largest capacity is RATIO times their smallest. ``benchmarks.audit`` does the checking.
"""

import argparse
import itertools
import sys
import time
from collections.abc import Iterator

from benchmarks.audit import audit
from benchmarks.datasets import flexile_network
from nines import (
    SCHEMES,
    Effort,
    Network,
    SolverError,
    list_scenarios,
    load_network,
    make_plan,
)
from nines.conformance.networks import seeded_network

__all__ = ["LOADS", "faults"]

LOADS = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0)
_NETWORKS = ("random:4", "random:1e3", "random:1e6", "random:1e9", "example:wan12", "sprint", "b4")
_TIME_LIMIT = 20.0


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
