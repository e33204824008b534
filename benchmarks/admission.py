"""Admission and recovery against their exact programs, over seeded arrivals on B4 and IBM.

    python -m benchmarks.admission [--requests N] [--seeds N] [--load SHARE] [--pairs N]

Every rule judges each arrival on the same book, which then follows the default rule. Times are CPU
time, and the default rule's include its counter-offers. A pair's tunnels are found beforehand, for
both. Exits 1 if a target is missed.
"""

import argparse
import math
import statistics
import sys
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks.datasets import flexile_network
from nines import Network, make_plan
from nines.admission import Admission, Admitted, Book, Request, decide, expire, open_book, recover
from nines.admission.arrivals import Arrivals, requests
from nines.admission.backup_allocation import allocate_exactly
from nines.cli.shell import print_table
from nines.schemes.bate.exact import reserve_exactly
from nines.solver import TimeLimitError

MIP_SECONDS = 20.0
RECOVER_EVERY = 150
RECOVERY_GAP = 0.02


@dataclass
class Findings:
    arrivals: int = 0
    admitted: int = 0
    undecided: int = 0
    """The program ran out of time. A refusal then counts as false."""
    false_admissions: int = 0
    false_refusals: Counter[Admission] = field(default_factory=Counter)
    seconds: list[float] = field(default_factory=list)
    mip_seconds: list[float] = field(default_factory=list)
    profit: list[float] = field(default_factory=list)
    """Greedy recovery's, as a share of the optimum, in each failure."""
    stakes: list[float] = field(default_factory=list)
    """The same for only the part of the profit that recovery can affect."""


def is_sound(book: Book) -> bool:
    """Check every promise scenario by scenario, with none of the library's arithmetic."""
    network = book.supply.network
    loads: defaultdict[tuple[str, str], float] = defaultdict(float)
    for booking in book.bookings.values():
        pairs = list(zip(booking.request.bandwidth, booking.reserved, strict=True))
        availability = math.fsum(
            scenario.probability
            for scenario in network.scenarios or ()
            if all(
                sum(r for t, r in zip(*held[2:], strict=True) if scenario.failed.isdisjoint(t))
                >= asked.rate * (1 - 1e-8)
                for asked, held in pairs
            )
        )
        if availability < booking.request.availability - 1e-12:
            return False
        for _, held in pairs:
            for tunnel, rate in zip(held.tunnels, held.rates, strict=True):
                site = held.source
                for link in map(network.link, tunnel):
                    loads[link.id, site] += rate
                    site = link.target if site == link.source else link.source
    return all(load <= network.link(id_).capacity * (1 + 1e-8) for (id_, _), load in loads.items())


def judge(book: Book, request: Request, now: float, findings: Findings) -> Book:
    claim = book.supply.claim(request, request.life(now))
    claims = [*(held.claim for held in book.held()), claim]
    began = time.process_time()
    decision = decide(book, request, now)
    findings.seconds.append(time.process_time() - began)

    began = time.process_time()
    try:
        admissible = reserve_exactly(book.supply.budget, claims, time_limit=MIP_SECONDS) is not None
    except TimeLimitError:
        admissible = True
        findings.undecided += 1
    findings.mip_seconds.append(time.process_time() - began)

    admitted = isinstance(decision, Admitted)
    findings.arrivals += 1
    findings.admitted += admitted
    findings.false_admissions += admitted and not (admissible and is_sound(decision.book))
    findings.false_refusals[Admission.BATE] += admissible and not admitted
    for rule in (Admission.FIXED, Admission.GREEDY):
        other = decide(book, request, now, admission=rule, offers=False)
        findings.false_refusals[rule] += admissible and not isinstance(other, Admitted)
    return decision.book


def compare_recovery(book: Book, now: float, findings: Findings) -> None:
    """The optimum may move or drop any request, even one whose promise counts on the scenario. It
    is solved to within a gap, which is then added to it."""
    active, problem = book.active(now), book.supply.plan.problem
    stakes = {booking.request.name: booking.request.stake for booking in active}
    safe = sum(booking.request.price for booking in active) - sum(stakes.values())
    for link in book.supply.network.links:
        services = recover(book, [link.id], now).requests
        greedy = sum(stakes[name] for name, service in services.items() if service.whole)
        room = np.asarray(problem.state([link.id]).capacity * problem.unit)
        best = sum(stakes[name] for name in allocate_exactly(active, room, RECOVERY_GAP, 10**9))
        best = min(best * (1 + RECOVERY_GAP), sum(stakes.values()))
        findings.profit.append((safe + greedy) / (safe + best))
        findings.stakes.append(greedy / best if best else 1.0)


def measure(network: Network, workload: Arrivals, seeds: int) -> Findings:
    findings = Findings()
    for seed in range(seeds):
        book = open_book(make_plan(replace(network, flows=()), "bate"))
        for number, request in enumerate(requests(network, replace(workload, seed=seed)), 1):
            now, _ = request.life(0)
            book = judge(expire(book, now)[0], request, now, findings)
            if number % RECOVER_EVERY == 0 or number == workload.requests:
                compare_recovery(book, now, findings)
    return findings


def figures(found: Findings) -> dict[str, str]:
    ours, theirs = statistics.median(found.seconds), statistics.median(found.mip_seconds)
    return {
        "arrivals": f"{found.arrivals}",
        "admitted": f"{found.admitted / found.arrivals:.1%}",
        "false admissions": f"{found.false_admissions}",
        **{
            f"false refusals, {rule}": f"{count / found.arrivals:.1%}"
            for rule, count in found.false_refusals.items()
        },
        "MIP out of time": f"{found.undecided}",
        "median decision": f"{ours * 1e3:.2f} ms",
        "slowest decision": f"{max(found.seconds) * 1e3:.0f} ms",
        "median MIP": f"{theirs * 1e3:.1f} ms",
        "MIP / decision, medians": f"{theirs / ours:.0f}",
        "MIP / decision, means": f"{sum(found.mip_seconds) / sum(found.seconds):.1f}",
        "recovery / optimal profit, worst": f"{min(found.profit):.1%}",
        "refunds avoided / optimal, mean": f"{statistics.mean(found.stakes):.1%}",
        "refunds avoided / optimal, worst": f"{min(found.stakes):.1%}",
    }


def meets_targets(found: Findings) -> bool:
    return (
        found.false_admissions == 0
        and found.false_refusals[Admission.BATE] <= 0.03 * found.arrivals
        and statistics.median(found.mip_seconds) >= 30 * statistics.median(found.seconds)
        and min(found.profit) >= 0.9
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--load", type=float, default=0.1)
    parser.add_argument("--pairs", type=int, default=1)
    options = parser.parse_args()
    workload = Arrivals(
        requests=options.requests,
        lifetime=80 * Arrivals.interval,
        load=options.load,
        pairs=options.pairs,
    )
    found = {n: measure(flexile_network(n, 1), workload, options.seeds) for n in ("b4", "ibm")}
    columns = [figures(findings) for findings in found.values()]
    rows = ([name, *(column[name] for column in columns)] for name in columns[0])
    print_table(["", *(f">{name}" for name in found)], rows)
    if not all(map(meets_targets, found.values())):
        sys.exit("a target was missed")


if __name__ == "__main__":
    main()
