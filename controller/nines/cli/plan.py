"""``nines plan``"""

import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

import typer

from nines.analysis.evaluation import promises_of
from nines.cli.planning import NetworkOrPlan, Planning, SchemeOption
from nines.cli.promises import NO_FLOWS, plan_json, print_summary, warn_of_unreachable
from nines.cli.shell import (
    JsonFlag,
    check_outputs,
    option_groups,
    print_json,
    print_table,
    say,
    warn,
)
from nines.formats.plan_file import load_plan, save_plan
from nines.schemes import Promise
from nines.units import format_percent


@option_groups
def plan(
    source: NetworkOrPlan,
    planning: Planning,
    scheme: SchemeOption = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Save the plan.")
    ] = None,
    start_from: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A flexile plan with the same tunnels and scenarios."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Plan for failures, and show what each class can be promised."""
    check_outputs([output], source)
    started = time.monotonic()
    with planning.effort() as effort:
        previous = load_plan(start_from) if start_from else None
        made = planning.plan(source, scheme, replace(effort, previous=previous))
        promises = promises_of(made, workers=effort.workers)
    seconds = time.monotonic() - started
    if output:
        save_plan(made, output)
    if previous and not previous.scheme == made.scheme == "flexile":
        warn("--start-from has no effect, because only flexile starts from a flexile plan")
    elif previous and not previous.problem.resembles(made.problem):
        warn(f"--start-from has no effect, because {start_from} has other tunnels or scenarios")
    if not made.network.flows:
        warn(NO_FLOWS)
    warn_of_unreachable(made.problem)
    if as_json:
        classes = [asdict(promise) | {"gap": promise.gap} for promise in promises]
        print_json({"classes": classes, "seconds": seconds} | plan_json(made))
        return
    headers = ["class", ">availability", ">percentile loss", ">lower bound", ">gap"]
    print_table(headers, (row for promise in promises for row in _rows(promise)))
    print_summary(made)
    say(f"Planned in {seconds:.2f} s" + (f", saved to {output}." if output else "."))


def _rows(promise: Promise) -> list[list[str]]:
    def row(name: str, loss: float, bound: float) -> list[str]:
        losses = (format_percent(value, 3) for value in (loss, bound, max(loss - bound, 0)))
        return [name, format_percent(promise.availability, 6), *losses]

    rows = [row(promise.name, promise.percentile_loss, promise.lower_bound)]
    if promise.reachable_loss < promise.percentile_loss:
        rows.append(row("  its other flows", promise.reachable_loss, promise.reachable_bound))
    return rows
