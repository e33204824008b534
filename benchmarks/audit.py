"""A plan's answers, and the figures that the built-in schemes give, checked by plain arithmetic."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nines import Plan, Scenario, list_scenarios
from nines.conformance.arithmetic import SAME_LOSS, faults_of, losses_over_time, value_at_risk

__all__ = ["audit", "conditional_value"]


def audit(plan: Plan) -> Iterator[str]:
    """Every fault in the plan's answers to all scenarios, and then in what it says of them."""
    network, scenarios = plan.network, list_scenarios(plan.network)
    losses = []
    for scenario in scenarios:
        allocation = plan.respond(scenario.failed, matrix=scenario.matrix)
        for fault in faults_of(allocation, network, scenario):
            yield f"with {sorted(scenario.failed)} down, under {scenario.matrix}: {fault}"
        losses.append(allocation.losses.tolist())
    for name, claimed, found in _claims(plan, scenarios, losses):
        if found > claimed + SAME_LOSS:
            yield f"{name} is given as {claimed:.9g}, but is {found:.9g}"


class _Claim(NamedTuple):
    """Of something bad: less is better."""

    name: str
    claimed: float
    found: float


def _claims(
    plan: Plan, scenarios: Sequence[Scenario], losses: list[list[float]]
) -> Iterator[_Claim]:
    network, figures = plan.network, plan.figures()
    by_flow, probabilities = losses_over_time(network, scenarios, losses)

    for rank, traffic_class in enumerate(network.classes):
        name, target = traffic_class.name, traffic_class.availability
        own = [k for f, k in zip(network.flows, by_flow, strict=True) if f.traffic_class == name]
        if plan.scheme == "teavar" and own:
            own = [[max(each) for each in zip(*own, strict=True)]]
        var = max((value_at_risk(each, probabilities, target) for each in own), default=0)
        if plan.promises:
            yield _Claim(f"{name}'s promise", plan.promises[rank].percentile_loss, var)
        suffix = f"_{name}" if len(network.classes) > 1 else ""
        if f"var{suffix}" in figures:
            yield _Claim(f"{name}'s VaR", figures[f"var{suffix}"], var)
        if f"cvar{suffix}" in figures:
            cvar = max((conditional_value(each, probabilities, target) for each in own), default=0)
            yield _Claim(f"{name}'s CVaR", figures[f"cvar{suffix}"], cvar)

    if "availability" in figures:
        whole = math.fsum(
            p for p, lost in zip(probabilities, losses, strict=False) if not any(lost)
        )
        yield _Claim("the unavailability", 1 - figures["availability"], 1 - whole)
    if plan.scheme == "ffc":
        for scenario, lost in zip(scenarios, losses, strict=True):
            if sum(network.sublinks_down(scenario.failed).values()) <= figures["failures"]:
                usual = plan.respond(matrix=scenario.matrix).losses
                yield _Claim(f"the cost of {sorted(scenario.failed)}", 0, max(lost - usual))


def conditional_value(
    values: Sequence[float], probabilities: Sequence[float], level: float
) -> float:
    """The mean of the worst ``1 - level`` of the time."""
    left, total = 1 - level, 0.0
    for value, probability in sorted(zip(values, probabilities, strict=True), reverse=True):
        total += value * min(probability, left)
        left -= min(probability, left)
    return total / (1 - level) if level < 1 else max(values)
