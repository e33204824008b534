"""``nines protect``"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer

from nines import units
from nines.cli.promises import flow_json
from nines.cli.shell import (
    JsonFlag,
    NetworkArgument,
    check_outputs,
    print_json,
    progress_bar,
    quantity,
    say,
    warn,
)
from nines.errors import InputError
from nines.formats.network_reader import load_network
from nines.formats.plan_file import save_plan
from nines.problem import Problem
from nines.scenarios import ROUNDING
from nines.schemes import Effort
from nines.schemes.lancet import weaknesses
from nines.schemes.lancet.design import Design, ProtectionGoal, design, scenarios_in
from nines.schemes.lancet.plan import LancetPlan
from nines.schemes.lancet.weaknesses import Weakness
from nines.units import format_percent
from nines.workers import Workers

_LINES = 20


def protect(
    source: NetworkArgument,
    failures: Annotated[
        int | None,
        typer.Option(min=0, max=16, metavar="F", help="Failures at once.  [default: 2]"),
    ] = None,
    limit: Annotated[
        float,
        quantity(
            units.parse_fraction,
            "SHARE",
            "The most that a link may carry, of its capacity.",
            "--max-utilisation",
        ),
    ] = 1.0,
    risk_groups: Annotated[
        bool, typer.Option("--risk-groups", help="Also count each risk group as one failure.")
    ] = False,
    target: Annotated[
        float | None,
        quantity(
            units.parse_availability,
            "P",
            "Stop on knowing whether scenarios this probable can be survived.",
        ),
    ] = None,
    elastic: Annotated[
        bool, typer.Option("--elastic", help="Leave the last class the most room to grow.")
    ] = False,
    time_limit: Annotated[
        float,
        quantity(units.parse_duration, "TIME", "Settle for what is known after this long."),
    ] = 600.0,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Save it as a plan.")
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="List every weakness.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Find the survivable failures, and design detours for them."""
    if not 0 < limit <= 100:
        raise InputError("--max-utilisation: give a share above 0 and at most 100, such as 80%")
    check_outputs([output], source)
    network = load_network(source)
    if failures is not None:
        network = replace(network, policy=replace(network.policy, failures=failures))
    failures = (
        LancetPlan.goal.failures if network.policy.failures is None else network.policy.failures
    )
    goal = ProtectionGoal(
        failures=failures, limit=limit, risk_groups=risk_groups, target=target, elastic=elastic
    )
    problem = Problem(network)
    with progress_bar() as progress:
        made = design(
            problem, goal, Effort(time_limit=time_limit, workers=Workers(progress=progress))
        )
    if output:
        save_plan(LancetPlan.from_design(problem, made), output)
    _warn(problem, goal, made)

    figures = _figures(goal, made)
    lost, unprotected = weaknesses.lost(problem, made), weaknesses.unprotected(made)
    if as_json:
        lists = {"lost": list(map(_json, lost)), "unprotected": list(map(_json, unprotected))}
        print_json({"network": network.name} | figures | lists)
        return
    _summarise(network.name, goal, figures)
    lines = None if everything else _LINES
    _list("No routing survives these, alone or with more failures:", map(_why, lost), lines)
    _list(
        "Rerouting would survive these, but the detours do not:",
        (w.description for w in unprotected),
        lines,
    )
    if output:
        say(f"\nSaved to {output}.")


def _warn(problem: Problem, goal: ProtectionGoal, made: Design) -> None:
    flows = zip(problem.network.flows, problem.has_demand, made.protection.routes, strict=True)
    if stranded := [flow.key for flow, sends, route in flows if sends and not route]:
        warn(f"{len(stranded)} flows have no path at all, such as {stranded[0]}; they are left out")
    if problem.network.risk_groups and not goal.risk_groups:
        warn(
            "links are failed one by one; --risk-groups also counts each risk group as one failure"
        )
    if not made.finished:
        warn("time ran out, so more may be survivable and protected; raise --time-limit")


def _figures(goal: ProtectionGoal, made: Design) -> dict[str, Any]:
    found = made.classification
    figures: dict[str, Any] = {
        "failures": goal.failures,
        "scenarios": scenarios_in(found.survivable + found.lost + found.undecided),
        "survivable": scenarios_in(found.survivable),
        "undecided": scenarios_in(found.undecided),
        "protected": scenarios_in(made.protected),
        "mlu": made.utilisation,
        "finished": made.finished,
        "survivable_probability": {
            "at_least": round(found.at_least, 14),
            "at_most": round(max(found.at_most, found.at_least), 14),
        },
        "protected_probability": round(sum(map(made.model.probability, made.protected)), 14),
    }
    if goal.target is not None:
        met, possible = (
            bound >= goal.target - ROUNDING for bound in (found.at_least, found.at_most)
        )
        figures["target_reachable"] = met if met == possible else None
    return figures if made.scale is None else figures | {"scale": made.scale}


def _summarise(name: str, goal: ProtectionGoal, figures: dict[str, Any]) -> None:
    least, most = (format_percent(p, 6) for p in figures["survivable_probability"].values())
    often = format_percent(figures["protected_probability"], 6)
    say(f"{name}: {figures['scenarios']:,} scenarios with at most {goal.failures} failed at once.")
    say(f"Survivable by rerouting: {figures['survivable']:,}, {least} to {most} of the time.")
    say(f"Protected by the detours: {figures['protected']:,}, {often} of the time.")
    if figures["undecided"]:
        say(f"Not examined: {figures['undecided']:,}.")
    say(f"Highest utilisation: {format_percent(figures['mlu'])}.")
    if "scale" in figures:
        say(f"The last class can grow to {figures['scale']:.4g} times its demand.")
    if goal.target is not None:
        verdict = {
            True: "can be reached",
            False: "cannot be reached by any routing",
            None: "depends on scenarios that were not examined; raise --failures",
        }[figures["target_reachable"]]
        say(f"The target of {format_percent(goal.target, 6)} {verdict}.")


def _list(heading: str, lines: Iterator[str], most: int | None) -> None:
    if shown := list(islice(lines, most)):
        say("\n  ".join([f"\n{heading}", *shown]))
    if next(lines, None):
        say("  and more; --all lists them")


def _why(weakness: Weakness) -> str:
    if not weakness.cut_off:
        return f"{weakness.description}: too little capacity"
    first, *others = weakness.cut_off
    more = f" and {len(others)} more" if others else ""
    return f"{weakness.description}: no path for {first.key}{more}"


def _json(weakness: Weakness) -> dict[str, Any]:
    return {
        "failed": sorted(weakness.failed),
        "matrix": weakness.matrix,
        "description": weakness.description,
        "cut_off": [flow_json(flow) for flow in weakness.cut_off],
    }
