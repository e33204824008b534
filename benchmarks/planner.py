"""The Flexile planner: ``python -m benchmarks.planner [optimum|speed|online|replan|scale]...``"""

import csv
import json
import random
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.datasets import datasets, flexile_network
from benchmarks.memory import resident_megabytes
from benchmarks.plain_pass import PlainPass
from nines import Effort, Network, evaluate, make_plan, open_workers, save_network
from nines.formats.importers.hub import import_topohub
from nines.formats.importers.tidy import Tidy
from nines.formats.importers.zoo import import_zoo
from nines.problem import Problem
from nines.workload import Workload, generate

_REPEATS = 5
_SIZES = (10, 25, 50, 100, 200)
_LARGE = ("tinet", "xspedius")


def optimum() -> None:
    """Every proven optimum of the Flexile data, from the plan and from its evaluation."""
    with (datasets() / "flexile" / "optimum.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    errors, gaps = [], []
    with open_workers() as workers:
        for row in rows:
            plan = make_plan(flexile_network(row["network"], int(row["classes"])))
            wanted = [0.0] * (int(row["classes"]) - 1) + [float(row["percentile_loss"])]
            for promises in (plan.promises or (), evaluate(plan, workers=workers).classes):
                errors += [
                    abs(p.percentile_loss - w) for p, w in zip(promises, wanted, strict=True)
                ]
            gaps += [promise.gap for promise in plan.promises or ()]
    print(f"{len(rows)} instances: largest error {max(errors):.1e}, largest gap {max(gaps):.1e}")


def speed() -> None:
    """The whole ``nines plan`` process against one plain pass."""
    for name in _LARGE:
        network = flexile_network(name, 2)
        baseline, how = PlainPass(Problem(network)).seconds()
        ours = statistics.median(seconds for _, seconds, _ in _plans(network, _REPEATS))
        print(f"{name}: {ours:.2f} s; plain pass {baseline:.1f} s ({how}); {baseline / ours:.0f}x")


def online() -> None:
    """An uncached allocation against a cold full LP, over the congested scenarios."""
    plan = make_plan(flexile_network("tinet", 2))
    plain, problem, pairs = PlainPass(plan.problem), plan.problem, []
    plan.respond()
    for index, scenario in enumerate(problem.scenarios):
        started = time.perf_counter()
        losses = plan.respond(scenario.failed).losses
        seconds = time.perf_counter() - started
        if losses[problem.scenario_state(index).connected].any():
            pairs.append((seconds, seconds / plain.solve(index, warm=False)))
    milliseconds, ratio = (statistics.median(column) for column in zip(*pairs, strict=True))
    print(
        f"tinet: {len(pairs)} congested; median {milliseconds * 1e3:.0f} ms, {ratio:.2f} cold LPs"
    )


def replan() -> None:
    """``make_plan`` after a 5% change, from the last plan and from nothing."""
    for name in _LARGE:
        previous, rng = make_plan(network := flexile_network(name, 2)), random.Random(1)
        jitter = {flow.key: flow.demand * rng.choice((0.95, 1.05)) for flow in network.flows}
        for change, changed in {
            "each flow 5% up or down": network.with_demands(jitter),
            "all 5% up": network.with_demands_scaled(1.05),
            "all 5% down": network.with_demands_scaled(0.95),
        }.items():
            cold, warm = (_seconds(changed, Effort(previous=start)) for start in (None, previous))
            print(f"{name}, {change}: {warm:.2f} s against {cold:.2f} s; {cold / warm:.1f}x")


def scale() -> None:
    """Time and peak memory of ``nines plan``, tunnels and scenarios derived, by network size."""
    core = Tidy(merge_parallel=True, prune_stubs=True)
    deltacom = import_zoo(datasets() / "zoo" / "Deltacom.graphml", tidy=core).network
    cases = {"Deltacom": (deltacom, 2.0)}
    cases |= {f"gabriel-{n}": (import_topohub(f"gabriel/{n}/0").network, 1.0) for n in _SIZES}
    for name, (topology, low_class_scale) in cases.items():
        network, _ = generate(topology, Workload(classes=2, scale=low_class_scale))
        ((result, seconds, megabytes),) = _plans(network, 1)
        classes = [
            f"{k['reachable_loss']:.4f} at {k['availability']:g} (gap {k['gap']:.1g})"
            for k in result["classes"]
        ]
        sizes = f"{len(network.links)} links, {len(network.flows)} flows"
        cost = f"{result['scenarios']} scenarios, {seconds:.1f} s, {megabytes:.0f} MB"
        print(f"{name}: {sizes}, {cost}; {', '.join(classes)}", flush=True)


def _seconds(network: Network, effort: Effort) -> float:
    def once() -> float:
        started = time.perf_counter()
        make_plan(network, effort=effort)
        return time.perf_counter() - started

    return statistics.median(once() for _ in range(_REPEATS))


def _plans(network: Network, count: int) -> list[tuple[Any, float, float]]:
    """Each run's output, seconds, and the peak of the memory of all its processes in MB."""
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        save_network(network, file := Path(folder, "network.yaml"))
        for _ in range(count):
            with Path(folder, "output").open("w+") as output:
                started, peak = time.perf_counter(), 0.0
                line = [sys.executable, "-m", "nines", "plan", str(file), "--json"]
                process = subprocess.Popen(line, stdout=output, stderr=subprocess.DEVNULL)
                while process.poll() is None:
                    peak = max(peak, resident_megabytes(process.pid))
                    time.sleep(0.01)
                seconds = time.perf_counter() - started
                output.seek(0)
                runs.append((json.load(output), seconds, peak))
    return runs


def main() -> None:
    parts = {part.__name__: part for part in (optimum, speed, online, replan, scale)}
    if unknown := sys.argv[1:] - parts.keys():
        sys.exit(f"unknown parts: {', '.join(sorted(unknown))}; choose from {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        parts[name]()
        sys.stdout.flush()


if __name__ == "__main__":
    main()
