"""``nines evaluate``"""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from nines.analysis import evaluation
from nines.cli.planning import NetworkOrPlan, Planning, SchemeOption
from nines.cli.promises import NO_FLOWS, flow_json, plan_json, print_summary, warn_of_unreachable
from nines.cli.shell import JsonFlag, check_outputs, option_groups, print_json, print_table, warn
from nines.formats.allocations_csv import allocations_csv
from nines.tolerances import SAME_SHARE
from nines.units import format_percent


@option_groups
def evaluate(
    source: NetworkOrPlan,
    planning: Planning,
    scheme: SchemeOption = None,
    allocations: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write every scenario's tunnel rates.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Answer every scenario, and show the losses. The controller would answer the same."""
    check_outputs([allocations], source)
    with planning.effort() as effort:
        plan = planning.plan(source, scheme, effort)
        with allocations_csv(plan.network, allocations) if allocations else nullcontext() as write:
            result = evaluation.evaluate(plan, workers=effort.workers, observe=write)
    if not plan.network.flows:
        warn(NO_FLOWS)
    warn_of_unreachable(plan.problem)
    if result.fallbacks:
        warn(f"the solver failed on {result.fallbacks} scenarios, whose answers are only feasible")
    classes = _classes(result)
    if as_json:
        losses, availabilities = result.percentile_losses.tolist(), result.availabilities.tolist()
        flows = [
            flow_json(flow) | {"percentile_loss": loss, "availability": availability}
            for flow, loss, availability in zip(
                plan.network.flows, losses, availabilities, strict=True
            )
        ]
        print_json(
            {"classes": classes} | plan_json(plan) | {"fallbacks": result.fallbacks, "flows": flows}
        )
        return
    print_table(
        ["class", ">availability", ">percentile loss", ">flows meeting it"],
        (
            [
                row["name"],
                format_percent(row["availability"], 6),
                format_percent(row["percentile_loss"], 3),
                f"{row['flows_meeting_target']} of {row['flows']}",
            ]
            for row in classes
        ),
    )
    print_summary(plan)


def _classes(result: evaluation.Evaluation) -> list[dict[str, Any]]:
    rows = []
    for rank, promise in enumerate(result.classes):
        losses = result.percentile_losses[result.plan.problem.flow_class == rank]
        rows.append(
            {
                "name": promise.name,
                "availability": promise.availability,
                "percentile_loss": promise.percentile_loss,
                "reachable_loss": promise.reachable_loss,
                "flows": len(losses),
                "flows_meeting_target": int((losses < SAME_SHARE).sum()),
            }
        )
    return rows
