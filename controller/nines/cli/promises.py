"""How the planning commands show what they found."""

from typing import Any

import numpy as np

from nines.cli.shell import say, warn
from nines.model import Flow, Network
from nines.problem import Problem
from nines.scenarios import ROUNDING
from nines.schemes import Plan
from nines.units import format_percent

NO_FLOWS = "there are no flows to plan for; `nines generate` adds some"

_NAMED_FLOWS = 5


def flow_json(flow: Flow) -> dict[str, Any]:
    return {"from": flow.source, "to": flow.target, "class": flow.traffic_class}


def plan_json(plan: Plan) -> dict[str, Any]:
    """The keys that describe a plan besides its classes."""
    problem = plan.problem
    return {
        "network": plan.network.name,
        "scheme": plan.scheme,
        "scenarios": len(problem.scenarios),
        "uncovered_probability": problem.uncovered,
        **plan.figures(),
        "unreachable": unreachable_json(problem),
    }


def unreachable_json(problem: Problem) -> list[dict[str, Any]]:
    return [flow_json(flow) | {"best_availability": best} for flow, best in _unreachable(problem)]


def print_summary(plan: Plan) -> None:
    problem = plan.problem
    counts = f"{len(plan.network.flows)} flows, {len(problem.scenarios)} scenarios"
    say(f"\n{plan.scheme} on {plan.network.name}: {counts}.")
    if uncovered := problem.uncovered:
        say(f"No scenario covers {uncovered:.2g} of the time, which counts as total loss.")
    if plan.network.policy.margin and "margin" in plan.settings_used:
        say("Promises and bounds are for the targets as raised by the margin.")
    for name, value in plan.figures().items():
        say(f"{name.replace('_', ' ')}: {value:.6g}")


def warn_of_ignored_policy(network: Network) -> None:
    if network.policy.gamma is not None or network.policy.strict_priority:
        warn("this answer is for the classes' targets alone, without gamma or strict priority")


def warn_of_unreachable(problem: Problem) -> None:
    exposed = problem.reachable & (problem.best_availability < problem.guarded_target - ROUNDING)
    if exposed.any():
        example = problem.network.flows[int(exposed.argmax())].key
        warn(f"{exposed.sum()} flows, such as {example}, are cut off too often to have the margin")
    unreachable = _unreachable(problem)
    for traffic_class in problem.network.classes:
        flows = [
            (flow, best) for flow, best in unreachable if flow.traffic_class == traffic_class.name
        ]
        if not flows:
            continue
        lines = [f"  {flow.key}: at best {format_percent(best, 6)}" for flow, best in flows]
        if len(lines) > _NAMED_FLOWS:
            lines[_NAMED_FLOWS:] = [f"  and {len(lines) - _NAMED_FLOWS} more (see --json)"]
        if problem.covered < traffic_class.availability:
            lines.append(
                "  The scenarios cover less than the target: lower the cutoff or add some."
            )
        target = format_percent(traffic_class.availability, 6)
        heading = f"no plan can reach {target} for these flows, which are connected less often:"
        warn("\n".join([heading, *lines]))


def _unreachable(problem: Problem) -> list[tuple[Flow, float]]:
    best = problem.best_availability
    indices = sorted(np.flatnonzero(~problem.reachable), key=lambda index: best[index])
    return [(problem.network.flows[index], float(best[index])) for index in indices]
