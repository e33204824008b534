"""Choose the scenarios that an experiment goes through."""

from itertools import islice

from nines import Allocation, Plan, list_scenarios

__all__ = ["choose_failures", "emulable_failures", "is_congested", "overloads"]

# Less than this cannot be told from no loss in a few seconds of packets.
_NOTICEABLE_LOSS = 0.02
_LONGEST_SEARCH = 1000


def emulable_failures(plan: Plan) -> list[frozenset[str]]:
    """The scenarios' sets of failed links, most probable first. A part of a link cannot be cut."""
    links = plan.network.link_index.keys()
    failures = dict.fromkeys(scenario.failed for scenario in list_scenarios(plan.network))
    return [failed for failed in failures if failed <= links] or [frozenset()]


def is_congested(plan: Plan, allocation: Allocation) -> bool:
    """Some flow loses traffic although one of its tunnels is alive."""
    return any(
        loss >= _NOTICEABLE_LOSS and any(map(allocation.failed.isdisjoint, flow.tunnels or ()))
        for flow, loss in zip(plan.network.flows, allocation.losses, strict=True)
    )


def overloads(allocation: Allocation) -> bool:
    """The scheme leaves it to a full link to drop what does not fit."""
    return any(0 < link.capacity < link.load * (1 - 1e-6) for link in allocation.link_loads())


def choose_failures(plan: Plan, count: int) -> list[frozenset[str]]:
    """The most probable scenarios, except that half are informative if there are so many: they
    congest the network, and some flow fares differently than with no failure.

    The most probable alone would often change nothing, and agree with any model that says so.
    """
    failures = emulable_failures(plan)
    if count >= len(failures):
        return failures
    usual = plan.respond().losses

    def is_informative(failed: frozenset[str]) -> bool:
        allocation = plan.respond(failed)
        differs = bool((abs(allocation.losses - usual) >= _NOTICEABLE_LOSS).any())
        return differs and is_congested(plan, allocation)

    informative = filter(is_informative, failures[:_LONGEST_SEARCH])
    preferred = dict.fromkeys([*islice(informative, (count + 1) // 2), *failures])
    chosen = set(islice(preferred, count))
    return [failed for failed in failures if failed in chosen]
