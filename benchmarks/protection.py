"""Lancet against enumeration, on Topology Zoo networks with two sub-links a link and two failures.

python -m benchmarks.protection [NETWORK...]

Enumeration solves a multi-commodity flow for each scenario, and then LP (H) with a block of rows
for each survivable one. Each step is stopped at a fixed multiple of Lancet's time for both.
"""

import math
import sys
import time

from benchmarks.datasets import datasets
from benchmarks.plain_protection import PlainProgram, scenarios_of
from nines import Effort, Network
from nines.arrays import Indices
from nines.formats.importers.tidy import Tidy
from nines.formats.importers.zoo import import_zoo
from nines.problem import Problem
from nines.schemes.lancet.design import ProtectionGoal, design, scenarios_in
from nines.solver import TimeLimitError
from nines.workload import Workload, generate

_FAILURES = 2
_COMPARED = "Geant2012"
_LEAST_SPEED_UP = 20
_CAP = 40


def main() -> None:
    for name in sys.argv[1:] or [_COMPARED, "Deltacom"]:
        tidy = Tidy(merge_parallel=True, prune_stubs=True)
        topology = import_zoo(datasets() / "zoo" / f"{name}.graphml", tidy=tidy).network
        network = generate(topology, Workload(sublinks=2)).network
        problem = Problem(network)
        started = time.process_time()
        made = design(problem, ProtectionGoal(failures=_FAILURES), Effort(time_limit=math.inf))
        seconds = time.process_time() - started
        found = made.classification
        print(
            f"{name}: {len(network.sites)} sites, {len(network.links)} links, "
            f"{scenarios_in(found.survivable + found.lost):,} scenarios, "
            f"{scenarios_in(found.survivable):,} survivable in {len(found.survivable)} sets, "
            f"{scenarios_in(made.protected):,} protected, "
            f"MLU {made.utilisation:.5f}, {seconds:.2f} s"
        )
        if name == _COMPARED:
            survivable = [s.down for each in found.survivable for s in each.scenarios()]
            spent = _classify(network, _CAP * seconds) + _design(
                network, survivable, _CAP * seconds
            )
            print(f"  enumeration: {spent:.1f} s, {spent / seconds:.0f} times as long")
            if spent < _LEAST_SPEED_UP * seconds:
                sys.exit(f"{name}: Lancet must be at least {_LEAST_SPEED_UP} times faster")


def _classify(network: Network, cap: float) -> float:
    started, done = time.process_time(), 0
    for down in scenarios_of(network, _FAILURES):
        PlainProgram(network).reroute(down).solve()
        done += 1
        if time.process_time() - started > cap:
            break
    spent = time.process_time() - started
    print(f"  one LP a scenario: {done:,} classified in {spent:.1f} s")
    return spent


def _design(network: Network, survivable: list[Indices], cap: float) -> float:
    started, wall = time.process_time(), time.monotonic()
    program = PlainProgram(network).protect_each([(down, 0) for down in survivable])
    # The solver's limit is in wall time, which on a busy machine passes faster than CPU time.
    slowdown = (time.monotonic() - wall) / (time.process_time() - started)
    try:
        outcome = f"MLU {program.solve(cap * slowdown):.5f}"
    except TimeLimitError:
        outcome = "no solution"
    spent = time.process_time() - started
    print(f"  enumerated LP (H): {outcome} after {spent:.1f} s")
    return spent


if __name__ == "__main__":
    main()
