"""The Flexile paper's comparison of schemes (§6.2), on its 17 public networks.

    python -m benchmarks.comparison [--results FILE] [--time-limit SECONDS] [NETWORK...]

Prints each scheme's percentile loss with one class, with two, and with every link made of two
sub-links, and then the medians beside the paper's. A run that is given the same ``--results`` file
goes on where the last one stopped.
"""

import argparse
import json
import math
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.datasets import flexile_names, flexile_network
from nines import Effort, Network, Plan, make_plan
from nines.arrays import Floats
from nines.cli.shell import print_table
from nines.problem import Problem
from nines.scenarios import ROUNDING

_NINES = (0.99, 0.999, 0.9999, 0.99999)
_DIGITS = tuple(round(1 - digit / 10**k, k) for k in range(2, 7) for digit in range(1, 10))


def with_sublinks(network: Network, targets: Iterable[float]) -> Network:
    """Split every link into two halves, each as likely to fail as the link was.

    The data lists scenarios and not probabilities of links, so those are recovered from the odds
    of each single failure. As in the paper, the target is the highest at which the network stays
    connected. The paper does not say how it is rounded, so it is chosen from ``targets``.
    """
    listed = {outcome.failed: outcome.probability for outcome in network.scenarios or ()}
    odds = [listed.get(frozenset({k.id}), 0) / listed[frozenset()] for k in network.links]
    links = tuple(
        replace(link, sublinks=2, failure_probability=odd / (1 + odd))
        for link, odd in zip(network.links, odds, strict=True)
    )
    problem = Problem(replace(network, links=links, scenarios=None))
    connected = math.fsum(
        probability
        for index, probability in enumerate(problem.probability)
        if problem.scenario_state(index).servable.all()
    )
    target = max(target for target in targets if target <= connected)
    return replace(problem.network, classes=(replace(network.classes[0], availability=target),))


_VARIANTS: dict[str, tuple[Callable[[str], Network], tuple[str, ...]]] = {
    "sub-links": (
        lambda name: with_sublinks(flexile_network(name, 1), _DIGITS),
        ("flexile", "smore", "teavar"),
    ),
    "sub-links, whole nines": (
        lambda name: with_sublinks(flexile_network(name, 1), _NINES),
        ("flexile", "smore", "teavar"),
    ),
    "two classes": (
        lambda name: flexile_network(name, 2),
        ("flexile", "swan-maxmin", "swan-throughput"),
    ),
    "one class": (
        lambda name: flexile_network(name, 1),
        ("flexile", "smore", "cvar-flow-adaptive", "cvar-flow-static", "teavar"),
    ),
}


@dataclass(frozen=True)
class Result:
    variant: str
    network: str
    scheme: str
    target: float
    losses: list[float]
    """Of each class. For ``teavar`` it is the VaR, which is 1 where the paper's is."""
    cut_short: bool
    cpu_seconds: float


def percentile_losses(plan: Plan) -> list[float]:
    """What ``nines.evaluate`` finds, but answering scenarios only until the rest cannot matter."""
    problem = plan.problem
    losses: list[Floats] = []

    def if_the_rest_lose(loss: float) -> list[float]:
        known = problem.probability[: len(losses)]
        unknown = math.fsum(problem.probability[len(losses) :])
        table = np.vstack([*losses, loss * problem.has_demand, problem.has_demand])
        probability = np.append(known, [unknown, 1])
        order = np.argsort(table, axis=0)
        target = problem.availability[problem.flow_class] - ROUNDING
        enough = (np.cumsum(probability[order], axis=0) >= target).argmax(axis=0)
        own = np.take_along_axis(table, order, 0)[enough, np.arange(len(enough))]
        return [float(own[problem.flow_class == k].max()) for k in np.unique(problem.flow_class)]

    for count, scenario in enumerate(problem.scenarios, start=1):
        losses.append(plan.respond(scenario.failed, matrix=scenario.matrix).losses)
        if count % 32 == 0 and np.allclose(if_the_rest_lose(0), if_the_rest_lose(1), 0, 1e-7):
            break
    return if_the_rest_lose(0)


def measure(variant: str, network: Network, scheme: str, time_limit: float) -> Result:
    started, deadline = time.process_time(), time.monotonic() + time_limit
    plan = make_plan(network, scheme, effort=Effort(time_limit=time_limit))
    cut_short = time.monotonic() > deadline
    losses = [plan.figures()["var"]] if scheme == "teavar" else percentile_losses(plan)
    target, seconds = network.classes[0].availability, time.process_time() - started
    return Result(variant, network.name, scheme, target, losses, cut_short, seconds)


def run(names: list[str], time_limit: float, kept: Path | None) -> list[Result]:
    lines = kept.read_text().splitlines() if kept and kept.exists() else []
    results = [result for line in lines if (result := Result(**json.loads(line))).network in names]
    done = {(result.variant, result.network, result.scheme) for result in results}
    for variant, (load, schemes) in _VARIANTS.items():
        for name in names:
            missing = [scheme for scheme in schemes if (variant, name, scheme) not in done]
            if not missing:
                continue
            network = load(name)
            for scheme in missing:
                results.append(measure(variant, network, scheme, time_limit))
                print(f"{variant}, {name}, {scheme}", file=sys.stderr)
                if kept:
                    with kept.open("a") as file:
                        print(json.dumps(asdict(results[-1])), file=file)
    return results


def report(names: list[str], results: Iterable[Result]) -> None:
    found = {(result.variant, result.network, result.scheme): result for result in results}

    def losses(variant: str, scheme: str, rank: int = -1) -> list[float]:
        return [found[variant, name, scheme].losses[rank] for name in names]

    def reduction(variant: str, scheme: str, rival: str) -> str:
        pairs = zip(losses(variant, scheme), losses(variant, rival), strict=True)
        shares = [1 - ours / theirs for ours, theirs in pairs if theirs > 0]
        return f"{statistics.median(shares):.0%} (on {len(shares)})" if shares else "no loss"

    def median(variant: str, scheme: str) -> str:
        return f"{statistics.median(losses(variant, scheme)):.1%}"

    def cell(result: Result) -> str:
        return f"{'*' * result.cut_short}{result.losses[-1]:.1%}"

    for variant, (_, schemes) in _VARIANTS.items():
        print(f"\n{variant}: percentile loss of the last class (* cut short by the time limit)")
        rows = [
            [name, f"{100 * found[variant, name, 'flexile'].target:g}%"]
            + [cell(found[variant, name, scheme]) for scheme in schemes]
            for name in names
        ]
        rows.append(["median", "", *(median(variant, scheme) for scheme in schemes)])
        print_table(["network", ">first target", *(f">{scheme}" for scheme in schemes)], rows)

    high = max(max(losses("two classes", scheme, 0)) for scheme in _VARIANTS["two classes"][1])
    static = reduction("one class", "cvar-flow-static", "teavar")
    print()
    print_table(
        ["median", ">here", ">paper"],
        [
            *(
                [f"{variant}: flexile below {rival}", reduction(variant, "flexile", rival), paper]
                for variant in ("sub-links", "sub-links, whole nines")
                for rival, paper in (("smore", "46%"), ("teavar", "63%"))
            ),
            ["low class: flexile", median("two classes", "flexile"), "0%"],
            ["low class: swan-maxmin", median("two classes", "swan-maxmin"), "58%"],
            ["low class: swan-throughput", median("two classes", "swan-throughput"), "100%"],
            ["high class: worst of all (no median)", f"{high:.1%}", "0%"],
            ["one class: cvar-flow-static below teavar", static, "over 50%"],
        ],
    )
    print(f"\n{sum(result.cpu_seconds for result in found.values()):.0f} s of CPU in all")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("networks", nargs="*", metavar="NETWORK", help="default: all 17")
    parser.add_argument("--results", type=Path, help="keep results here, and skip those it has")
    parser.add_argument("--time-limit", type=float, default=300, help="seconds for each plan")
    options = parser.parse_args()
    if unknown := set(options.networks) - set(flexile_names()):
        parser.error(f"unknown networks: {', '.join(sorted(unknown))}")
    names = options.networks or flexile_names()
    report(names, run(names, options.time_limit, options.results))


if __name__ == "__main__":
    main()
