"""What a design leaves exposed, as the smallest combinations of failures that do the harm."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nines.model import Flow
from nines.problem import Problem
from nines.routing.arcs import Arcs
from nines.schemes.lancet.design import Design
from nines.schemes.lancet.failures import FailureModel, FailureSet

__all__ = ["Weakness", "lost", "unprotected"]


@dataclass(frozen=True, slots=True)
class Weakness:
    failed: frozenset[str]
    matrix: str | None
    description: str
    """Such as "A-B together with C-D"."""
    cut_off: tuple[Flow, ...] = ()
    """The flows that it leaves without a path."""


def lost(problem: Problem, made: Design) -> Iterator[Weakness]:
    """The scenarios that no routing survives, except those that only add failures to another."""
    arcs, smallest = Arcs(problem.network), list[FailureSet]()
    ever_connected = arcs.connected(problem.capacity > 0)
    for failures in made.classification.lost:
        if any(failures.includes(smaller) for smaller in smallest):
            continue
        for scenario in failures.scenarios():
            if not any(scenario.includes(smaller) for smaller in smallest):
                smallest.append(scenario)
                failed, matrix, description = _named(made.model, scenario)
                state = problem.state(failed, matrix)
                cut = ever_connected & (state.demand > 0) & ~arcs.connected(state.capacity > 0)
                flows = tuple(problem.network.flows[index] for index in np.flatnonzero(cut))
                yield Weakness(failed, matrix, description, flows)


def unprotected(made: Design) -> Iterator[Weakness]:
    """The scenarios that rerouting would survive, but the detours do not. Fewest failures first."""
    for failures in sorted(made.unprotected, key=lambda s: s.down.sum() + s.more):
        for scenario in failures.scenarios():
            yield Weakness(*_named(made.model, scenario))


def _named(model: FailureModel, scenario: FailureSet) -> tuple[frozenset[str], str | None, str]:
    parts = [str(model.group_failures[index]) for index in scenario.groups]
    own = scenario.down - model.down_with(scenario.groups)
    for index in np.flatnonzero(own):
        link = model.network.links[index]
        whole = own[index] == link.sublinks
        parts.append(link.id if whole else f"{own[index]} of {link.id}'s {link.sublinks} sub-links")
    first, *others = parts or ["nothing failed"]
    text = f"{first} together with {' and '.join(others)}" if others else first
    matrix = model.matrices[scenario.matrix]
    return model.failed(scenario.down), matrix, f"{text}, under {matrix}" if matrix else text
