"""``nines explain``"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import typer

from nines.analysis import explanation
from nines.analysis.augmentation import augment, by_targets_alone
from nines.analysis.evaluation import Evaluation, evaluate
from nines.analysis.explanation import Explanation, Obstacle
from nines.cli.planning import NetworkOrPlan, Planning, SchemeOption
from nines.cli.promises import flow_json
from nines.cli.shell import JsonFlag, option_groups, print_json, print_table, say
from nines.errors import InputError, unknown
from nines.model import FlowKey, Network
from nines.schemes import Effort, Plan, make_plan
from nines.units import format_percent, format_rate

_SHOWN = 8
_SECONDS_FOR_A_FIX = 15.0


@option_groups
def explain(
    source: NetworkOrPlan,
    planning: Planning,
    flow: Annotated[
        tuple[str, str] | None,
        typer.Option(
            metavar="FROM TO", help="The flow to explain.  [default: the worst flow of each class]"
        ),
    ] = None,
    traffic_class: Annotated[
        str | None, typer.Option("--class", metavar="NAME", help="Only this class.")
    ] = None,
    scheme: SchemeOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Say why a flow misses its target, and what would fix it."""
    with planning.effort() as effort:
        plan = planning.plan(
            source, scheme, effort, check=lambda network: _named(network, flow, traffic_class)
        )
        evaluation = evaluate(plan, workers=effort.workers)
        keys = _named(plan.network, flow, traffic_class) or _worst(evaluation, traffic_class)
        found = [explanation.explain(evaluation, key) for key in keys]
        congested = any(e.percentile_loss and e.reachable for e in found)
        general = list(_network_fixes(plan, effort)) if congested else []
    if as_json:
        print_json({"scheme": plan.scheme, "flows": [_json(e, general) for e in found]})
        return
    for index, each in enumerate(found):
        _print(each, general, "\n" * bool(index))
    if not found:
        say("There is no flow to explain.")


def _named(network: Network, ends: tuple[str, str] | None, name: str | None) -> list[FlowKey]:
    names = [c.name for c in network.classes]
    if name and name not in names:
        raise InputError(unknown("class", name, names))
    if not ends:
        return []
    keys = [network.flow_key(*ends, traffic_class=each) for each in ([name] if name else names)]
    if not (keys := [key for key in keys if key in network.flow_index]):
        raise InputError(f"no such flow goes from {ends[0]} to {ends[1]}")
    return keys


def _worst(evaluation: Evaluation, name: str | None) -> list[FlowKey]:
    """The worst flow of this class, or of each."""
    network, problem = evaluation.plan.network, evaluation.plan.problem
    names = [c.name for c in network.classes]
    worst_first = np.lexsort((evaluation.availabilities, -evaluation.percentile_losses))
    ranks = [names.index(name)] if name else range(len(names))
    worst = (worst_first[problem.flow_class[worst_first] == rank][:1] for rank in ranks)
    return [network.flows[index].key for indices in worst for index in indices]


def _network_fixes(plan: Plan, effort: Effort) -> Iterator[str]:
    effort = replace(effort, time_limit=min(effort.time_limit, _SECONDS_FOR_A_FIX))
    added = augment(plan.network, effort=effort).added
    if added:
        upgrades = ", ".join(f"{format_rate(rate)} to {link}" for link, rate in added.items())
        condition = (
            ""
            if by_targets_alone(plan.network) == plan.network
            else " and neither gamma nor strict priority"
        )
        yield f"Add {upgrades}; with that{condition}, flexile meets every reachable target."
    elif plan.scheme != "flexile":
        promises = make_plan(plan.network, "flexile", effort=effort).promises or ()
        if not any(promise.reachable_loss for promise in promises):
            yield "Use --scheme flexile, which meets the target on this capacity."
    else:
        yield "Relax gamma or strict priority, or plan for longer: the capacity is enough."


def _fixes(found: Explanation, general: list[str]) -> Iterator[str]:
    if not found.percentile_loss:
        return
    if found.reachable:
        yield from general
        if found.percentile_loss < 1:
            rate = format_rate(found.flow.demand * (1 - found.percentile_loss))
            yield f"Promise {rate}, which it gets {format_percent(found.target, 6)} of the time."
    else:
        if found.uncovered > (1 - found.target) / 10:
            yield "Lower the cutoff, or list more scenarios: time that none covers counts as loss."
        if culprits := found.culprits(Obstacle.NO_TUNNEL):
            yield f"Give it another tunnel that avoids {culprits[0][0]}: a path is there."
        if culprits := found.culprits(Obstacle.CUT_OFF):
            yield f"Add a link that bypasses {culprits[0][0]}, or make that one fail less."
    if found.availability:
        achieved = format_percent(np.floor(found.availability * 1e6) / 1e6, 6)
        yield f"Lower its target to {achieved}, which it gets now."


def _json(found: Explanation, general: list[str]) -> dict[str, Any]:
    return flow_json(found.flow) | {
        "target": found.target,
        "percentile_loss": found.percentile_loss,
        "availability": found.availability,
        "best_availability": found.best_availability,
        "uncovered_probability": found.uncovered,
        "scenarios": [
            {
                "failed": sorted(shortfall.scenario.failed),
                "matrix": shortfall.scenario.matrix,
                "probability": shortfall.scenario.probability,
                "loss": shortfall.loss,
                "cause": shortfall.cause,
                "bottlenecks": shortfall.bottlenecks,
            }
            for shortfall in found.shortfalls
        ],
        "bottlenecks": [
            {"link": k, "probability": p} for k, p in found.culprits(Obstacle.CONGESTION)
        ],
        "fixes": list(_fixes(found, general)),
    }


def _print(found: Explanation, general: list[str], lead: str) -> None:
    def percent(fraction: float) -> str:
        return format_percent(fraction, 4)

    verdict = "meets its target"
    if found.percentile_loss:
        verdict = f"misses its target, and loses {format_percent(found.percentile_loss)} at it"
    say(f"{lead}{found.flow.key} {verdict}.")
    achieved, target = percent(found.availability), percent(found.target)
    say(f"It gets all its demand {achieved} of the time; the target is {target}.")
    parts = {str(cause): found.probability_of(cause) for cause in Obstacle}
    parts["not covered by a scenario"] = found.uncovered
    if spent := ", ".join(f"{name} {percent(p)}" for name, p in parts.items() if p >= 5e-7):
        say(f"The rest: {spent}.")
    if not found.percentile_loss:
        return
    say()
    print_table(
        ["failed", ">probability", ">loss", "cause", "full links"],
        (
            [
                (", ".join(sorted(s.scenario.failed)) or "nothing")
                + (f" ({s.scenario.matrix})" if s.scenario.matrix else ""),
                percent(s.scenario.probability),
                format_percent(s.loss),
                s.cause,
                ", ".join(s.bottlenecks),
            ]
            for s in found.shortfalls[:_SHOWN]
        ),
    )
    if len(found.shortfalls) > _SHOWN:
        say(f"and {len(found.shortfalls) - _SHOWN} less probable scenarios")
    say("\nWhat would fix it:")
    for fix in _fixes(found, general):
        say(f"- {fix}")
