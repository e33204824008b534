"""`nines-testbed drill`."""

import os
import statistics
from collections.abc import Sequence
from typing import Annotated

import typer
from typer import Option

from nines import InputError, load_network, make_plan
from nines.cli import shell
from nines.cli.planning import SchemeOption
from nines_testbed.cli.emulation import Emulation, needs_demand, show_progress, shown
from nines_testbed.drill import Drill, FaultResult, Kind, draw_faults
from nines_testbed.drill.faults import NEEDS_STANDBY
from nines_testbed.drill.resources import Resources
from nines_testbed.emulation import prerequisites

__all__ = ["drill"]

_MOST_SHOWN = 10


@shell.option_groups
def drill(
    net: shell.NetworkArgument,
    emulation: Emulation,
    scheme: SchemeOption = None,
    faults: Annotated[int, Option(min=1, max=100_000, help="How many to inject.")] = 12,
    seed: Annotated[int, Option(help="The same seed gives the same faults.")] = 0,
    kind: Annotated[
        list[Kind] | None,
        Option(metavar="NAME", help=f"Only these, of {', '.join(Kind)}. Repeatable."),
    ] = None,
    etcd: Annotated[
        str | None, Option(metavar="URL", help="Run two controllers, which elect a leader here.")
    ] = None,
    as_json: shell.JsonFlag = False,
) -> None:
    """Inject random faults under traffic, and check rules and rates after each.

    Exits with 1 if anything is violated.
    """
    scheme = emulation.scheme(scheme)
    possible = set(Kind) if etcd else set(Kind) - NEEDS_STANDBY
    if impossible := set(kind or ()) - possible:
        raise InputError(f"--kind {min(impossible)} needs a standby controller; give --etcd")
    network = needs_demand(load_network(net), net)
    prerequisites.check()
    network = network.scaled(emulation.scale_for(network))
    plan = make_plan(network, scheme)
    outcomes: list[FaultResult] = []
    with (
        emulation.start(network, scheme, f"drill-{os.getpid()}", etcd=etcd) as testbed,
        Drill.under_traffic(testbed, plan, emulation.packet_rate) as running,
    ):
        for fault in draw_faults(network, faults, seed, kind or possible):
            outcomes.append(outcome := running.inject(fault))
            show_progress(
                f"[{len(outcomes)}/{faults}] {fault}: {'FAILED' if outcome.violations else 'ok'}"
            )
            for violation in outcome.violations[:_MOST_SHOWN]:
                show_progress(f"  {violation}")
            if outcome.fatal:
                break

    violations = [
        f"fault {number}, {outcome.fault}: {violation}"
        for number, outcome in enumerate(outcomes, start=1)
        for violation in outcome.violations
    ]
    violations += running.resources.leaks()
    if as_json:
        about = {"network": network.name, "scheme": scheme, "seed": seed, "violations": violations}
        details = {"faults": list(map(_fault, outcomes)), "processes": _usage(running.resources)}
        shell.print_json(about | details)
    else:
        _print_recoveries(outcomes)
        _print_resources(running.resources)
        shell.say(f"\nFaults: {len(outcomes)}. Violations: {len(violations) or 'none'}.")
        for violation in violations:
            shell.say(f"  {violation}")
    raise typer.Exit(1 if violations else 0)


def _fault(outcome: FaultResult) -> dict[str, object]:
    fault, (lost, sent) = outcome.fault, outcome.packets or (None, None)
    return {
        "kind": fault.kind,
        "site": fault.site or None,
        "links": sorted(fault.links),
        "repairs": sorted(fault.repairs),
        "recovery_seconds": outcome.recovery_seconds,
        "packets_lost": lost,
        "packets_sent": sent,
        "violations": outcome.violations,
    }


def _usage(resources: Resources) -> dict[str, object]:
    return {
        name: {
            "pid": [usage.pid for usage in history],
            "mebibytes": [round(usage.mebibytes, 1) for usage in history],
            "descriptors": [usage.descriptors for usage in history],
        }
        for name, history in sorted(resources.history.items())
    }


def _print_recoveries(outcomes: Sequence[FaultResult]) -> None:
    def row(kind: Kind, alike: list[FaultResult]) -> list[object]:
        times = [each.recovery_seconds for each in alike if each.recovery_seconds is not None]
        packets = [each.packets for each in alike if each.packets]
        return [
            kind,
            len(alike),
            shown(statistics.median(times) if times else None, ".2f"),
            shown(max(times, default=None), ".2f"),
            " of ".join(f"{sum(column):,}" for column in zip(*packets, strict=True)) or "-",
        ]

    by_kind = {kind: [each for each in outcomes if each.fault.kind is kind] for kind in Kind}
    shell.print_table(
        ["Fault", ">Times", ">Median recovery s", ">Longest", ">Packets lost"],
        (row(kind, alike) for kind, alike in by_kind.items() if alike),
    )


def _print_resources(resources: Resources) -> None:
    def row(name: str) -> list[object]:
        first, last = resources.history[name][0], resources.history[name][-1]
        return [
            name,
            f"{first.mebibytes:.0f} → {last.mebibytes:.0f}",
            f"{first.descriptors} → {last.descriptors}",
            len(resources.longest_lifetime(name)),
        ]

    shell.say()
    headers = ["Process", ">MiB", ">Descriptors", ">Most faults without a restart"]
    shell.print_table(headers, map(row, sorted(resources.history)))
