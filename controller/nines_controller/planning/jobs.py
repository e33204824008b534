"""What the controller has done in child processes: reading, planning and precomputing."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from nines import (
    FlowKey,
    InputError,
    Network,
    Plan,
    Promise,
    load_network,
    make_plan,
    promises_of,
    with_tunnels,
)
from nines.admission import Book, reschedule, restore_book
from nines.formats.network_reader import network_from
from nines.formats.network_writer import network_data
from nines.formats.plan_file import parse_plan, plan_text
from nines_controller.clock import Clock
from nines_controller.failover.responder import Responder
from nines_controller.intents import Numbering, has_tunnels
from nines_controller.settings import Settings
from nines_input.document import Document

__all__ = [
    "Incumbent",
    "PlanInputs",
    "Planned",
    "Reading",
    "StoredPlan",
    "plan",
    "read",
    "read_stored",
    "restore",
]

_BETTER = 1e-6

_Answer = tuple[frozenset[str], bytes]


@dataclass(frozen=True)
class PlanInputs:
    """Everything that a plan is made from."""

    network: Network
    demands: dict[FlowKey, float]
    drained: frozenset[str]


class Incumbent(NamedTuple):
    """The plan in force."""

    inputs: PlanInputs | None
    plan: Plan
    promises: tuple[Promise, ...]
    numbering: Numbering


class Planned(NamedTuple):
    responder: Responder | None
    """None if the plan in force answers the same question no worse, and should stay."""
    text: str
    """The plan as its file."""
    seconds: float
    book: Book | None
    """The requests, if there are any, scheduled beside the plan."""
    unserved: str
    """Why there is no book, if there are requests."""


class StoredPlan(NamedTuple):
    text: str
    made_at: float
    seconds: float
    numbering: Numbering
    promises: tuple[Promise, ...] | None


class Reading(NamedTuple):
    """What a network file says."""

    network: Network
    """As the flags change it."""
    text: str
    """As the file has it, in JSON."""


def read(settings: Settings) -> Iterator[Reading]:
    network = load_network(settings.source)
    yield Reading(settings.planning.adjust(network), json.dumps(network_data(network)))


def read_stored(settings: Settings, place: str, text: str) -> Reading:
    data = json.loads(text)
    network = network_from(Document(Path(place), text, data), data)
    return Reading(settings.planning.adjust(network), text)


def plan(
    settings: Settings,
    inputs: PlanInputs,
    incumbent: Incumbent | None,
    requests: dict[str, Any] | None,
    now: float,
) -> Iterator[Planned | _Answer]:
    """The plan, and then the answers to likely failures one by one."""
    started = (clock := Clock()).monotonic()
    previous = (
        incumbent.plan if incumbent and _only_demands_differ(incumbent.inputs, inputs) else None
    )
    with settings.planning.effort() as effort:
        # Tunnels are chosen before links are drained, so that a drain changes no label.
        network = _keeping_tunnels(inputs.network.with_demands(inputs.demands), previous)
        network = with_tunnels(network, workers=effort.workers).without_capacity(inputs.drained)
        made = make_plan(network, settings.scheme, effort=replace(effort, previous=previous))
        promises, responder = promises_of(made, workers=effort.workers), None
        if incumbent and not _improves(made, promises, incumbent):
            made = incumbent.plan
        else:
            earlier = incumbent.numbering if incumbent else Numbering(settings.vxlan)
            responder = Responder(made, promises, earlier)
        book, unserved = _beside(made, requests, workers=effort.workers)
    if book:
        book = reschedule(book, now).book
    yield Planned(responder, plan_text(made), clock.monotonic() - started, book, unserved)
    if responder:
        yield from responder.precompute(settings.cache_bytes)


def restore(
    settings: Settings, place: str, stored: StoredPlan, requests: dict[str, Any] | None
) -> Iterator[Planned | _Answer]:
    """The same for a stored plan. Failures wait for this, so it takes what is stored on trust."""
    made = parse_plan(stored.text, Path(place))
    if settings.vxlan and not has_tunnels(made.scheme):
        raise InputError(f"{made.scheme} uses no tunnels, so needs --encapsulation mpls")
    promises = made.promises or stored.promises or promises_of(made)
    responder = Responder(made, promises, stored.numbering)
    yield Planned(responder, stored.text, stored.seconds, *_beside(made, requests, check=False))
    yield from responder.precompute(settings.cache_bytes)


def _only_demands_differ(old: PlanInputs | None, new: PlanInputs) -> bool:
    """Only then does a plan start from the last: a new file must act as on a fresh start."""
    return old is not None and replace(old, demands=new.demands) == new


def _keeping_tunnels(network: Network, previous: Plan | None) -> Network:
    tunnels = {flow.key: flow.tunnels for flow in previous.network.flows} if previous else {}
    flows = (replace(flow, tunnels=tunnels.get(flow.key, flow.tunnels)) for flow in network.flows)
    return replace(network, flows=tuple(flows))


def _improves(made: Plan, promises: tuple[Promise, ...], incumbent: Incumbent) -> bool:
    if (made.scheme, made.network) != (incumbent.plan.scheme, incumbent.plan.network):
        return True
    for mine, theirs in zip(promises, incumbent.promises, strict=True):
        if abs(difference := mine.reachable_loss - theirs.reachable_loss) > _BETTER:
            return difference < 0
    return False


def _beside(
    standing: Plan, requests: dict[str, Any] | None, **options: Any
) -> tuple[Book | None, str]:
    """The book, or why this plan can have none. That is no reason to go without the plan."""
    try:
        return restore_book(requests, standing, **options).book if requests else None, ""
    except InputError as error:
        return None, str(error)
