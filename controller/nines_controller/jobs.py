"""What the controller has done in child processes: reading, planning and precomputing."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from nines import FlowKey, Network, Plan, Promise, Workers, make_plan, promises_of, with_tunnels
from nines.admission import Book, open_book, reschedule, restore_book
from nines.formats.plan_file import parse_plan, plan_text
from nines_controller.intents import Numbering
from nines_controller.responder import Responder
from nines_controller.settings import Settings

__all__ = ["Brief", "Incumbent", "Planned", "new_book", "plan", "read", "restore"]

_BETTER = 1e-6

_Answer = tuple[frozenset[str], bytes]


@dataclass(frozen=True)
class Brief:
    """Everything that a plan is made from."""

    network: Network
    demands: dict[FlowKey, float]
    drained: frozenset[str]


class Incumbent(NamedTuple):
    """The plan in force."""

    brief: Brief | None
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


def read(settings: Settings) -> Iterator[Network]:
    yield settings.planning.load(settings.source)


def plan(
    settings: Settings, brief: Brief, incumbent: Incumbent | None, requests: dict[str, Any] | None
) -> Iterator[Planned | _Answer]:
    """The plan, and then the answers to likely failures one by one."""
    started = time.monotonic()
    previous = (
        incumbent.plan if incumbent and _only_demands_differ(incumbent.brief, brief) else None
    )
    with settings.planning.effort(show_progress=False) as effort:
        # Tunnels are chosen before links are drained, so that a drain changes no label.
        network = _keeping_tunnels(brief.network.with_demands(brief.demands), previous)
        network = with_tunnels(network, workers=effort.workers).without_capacity(brief.drained)
        made = make_plan(network, settings.scheme, effort=replace(effort, previous=previous))
        promises, responder = promises_of(made, workers=effort.workers), None
        if incumbent and not _improves(made, promises, incumbent):
            made = incumbent.plan
        else:
            earlier = incumbent.numbering if incumbent else Numbering(settings.vxlan)
            responder = Responder(made, promises, earlier)
        book = _beside(made, requests, effort.workers)
    if book:
        book = reschedule(book, time.time()).book
    yield Planned(responder, plan_text(made), time.monotonic() - started, book)
    if responder:
        yield from responder.precompute(settings.cache_bytes)


def restore(
    settings: Settings,
    place: str,
    text: str,
    seconds: float,
    numbering: Numbering,
    requests: dict[str, Any] | None,
) -> Iterator[Planned | _Answer]:
    """The same for a stored plan."""
    stored = parse_plan(text, Path(place))
    responder = Responder(stored, promises_of(stored), numbering)
    yield Planned(responder, text, seconds, _beside(stored, requests, None))
    yield from responder.precompute(settings.cache_bytes)


def new_book(settings: Settings, standing: Plan) -> Iterator[Book]:
    with settings.planning.effort(show_progress=False) as effort:
        book = open_book(standing, workers=effort.workers)
    yield book


def _only_demands_differ(old: Brief | None, new: Brief) -> bool:
    """Only then does a plan start from the last: a new file must act as on a fresh start."""
    return old is not None and replace(old, demands=new.demands) == new


def _keeping_tunnels(network: Network, previous: Plan | None) -> Network:
    known = {flow.key: flow.tunnels for flow in previous.network.flows} if previous else {}
    flows = (replace(flow, tunnels=known.get(flow.key, flow.tunnels)) for flow in network.flows)
    return replace(network, flows=tuple(flows))


def _improves(made: Plan, promises: tuple[Promise, ...], incumbent: Incumbent) -> bool:
    if (made.scheme, made.network) != (incumbent.plan.scheme, incumbent.plan.network):
        return True
    for mine, theirs in zip(promises, incumbent.promises, strict=True):
        if abs(difference := mine.reachable_loss - theirs.reachable_loss) > _BETTER:
            return difference < 0
    return False


def _beside(
    standing: Plan, requests: dict[str, Any] | None, workers: Workers | None
) -> Book | None:
    return restore_book(requests, standing, workers=workers).book if requests else None
