"""Which failures to plan for, and how probable they are."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nines.errors import InputError
from nines.model import Network, Outcome, Scenario
from nines.validation import check_network

__all__ = ["MAX_SCENARIOS", "ROUNDING", "list_scenarios"]

MAX_SCENARIOS = 200_000
ROUNDING = 1e-12
"""A sum of probabilities may fall short of a target by this much and still meet it."""

Risk = Sequence[Outcome]
"""Outcomes that exclude each other and sum to 1. Different risks are independent."""


def list_scenarios(network: Network) -> tuple[Scenario, ...]:
    """Every scenario to plan for, most probable first: each failure with each traffic matrix."""
    check_network(network)
    merged: defaultdict[frozenset[str], float] = defaultdict(float)
    for outcome in _enumerate(network) if network.scenarios is None else network.scenarios:
        merged[network.outage(outcome.failed)] += outcome.probability
    matrices: dict[str | None, float] = {m.name: m.probability for m in network.matrices}
    scenarios = [
        Scenario(failed, probability * share, matrix=name)
        for failed, probability in merged.items()
        for name, share in (matrices or {None: 1.0}).items()
    ]
    return tuple(sorted(scenarios, key=lambda s: (-s.probability, sorted(s.failed))))


def _enumerate(network: Network) -> Iterator[Outcome]:
    cutoff = network.policy.cutoff
    for count, outcome in enumerate(_most_probable_first(list(_risks(network)))):
        if outcome.probability < cutoff * (1 - 1e-9):
            return
        if count == MAX_SCENARIOS:
            raise InputError(
                f"{network.name}: a cutoff of {cutoff:g} gives more than {MAX_SCENARIOS:,} "
                f"scenarios; raise policy.cutoff above {outcome.probability:.2g}"
            )
        yield outcome


def _risks(network: Network) -> Iterator[Risk]:
    def or_nothing(*outcomes: Outcome) -> Risk:
        rest = 1 - math.fsum(outcome.probability for outcome in outcomes)
        return [Outcome(frozenset(), rest), *outcomes]

    for link in network.links:
        n, p = link.sublinks, link.failure_probability
        yield [
            Outcome(link.outage(k), math.comb(n, k) * p**k * (1 - p) ** (n - k))
            for k in range(n + 1)
        ]
    for site in network.sites:
        if site.failure_probability:
            links = network.site_outage(site.name)
            yield or_nothing(Outcome(links, site.failure_probability))
    for group in network.risk_groups:
        yield or_nothing(*group.outcomes)


class _Departure(NamedTuple):
    """A risk taking another outcome than its most probable one."""

    odds: float
    risk: int
    failed: frozenset[str]


def _most_probable_first(risks: Sequence[Risk]) -> Iterator[Outcome]:
    """Yield the joint outcomes of independent risks in falling order of probability.

    A joint outcome is a set of departures from the most probable one. With the departures sorted
    by falling odds, each set has two successors that are no more probable: add the next departure,
    or swap the last for the next. That reaches every set once, so a heap yields them in order, and
    the work follows the number of outcomes taken rather than 2^n.
    """
    usual = [max(risk, key=lambda outcome: outcome.probability) for risk in risks]
    usually_failed = {
        index: outcome.failed for index, outcome in enumerate(usual) if outcome.failed
    }
    departures = sorted(
        (
            _Departure(outcome.probability / usual[index].probability, index, outcome.failed)
            for index, risk in enumerate(risks)
            for outcome in risk
            if outcome is not usual[index] and outcome.probability > 0
        ),
        key=lambda departure: -departure.odds,
    )
    peak = math.prod(outcome.probability for outcome in usual)
    heap: list[tuple[float, tuple[int, ...]]] = [(-peak, ())]

    def push(chosen: tuple[int, ...]) -> None:
        if chosen[-1] < len(departures):
            heapq.heappush(heap, (-peak * math.prod(departures[i].odds for i in chosen), chosen))

    while heap:
        negated, chosen = heapq.heappop(heap)
        following = chosen[-1] + 1 if chosen else 0
        if chosen:
            push((*chosen[:-1], following))
        changes = {departures[i].risk: departures[i].failed for i in chosen}
        if len(changes) == len(chosen):  # Otherwise one risk has two outcomes.
            push((*chosen, following))
            yield Outcome(frozenset().union(*(usually_failed | changes).values()), -negated)
