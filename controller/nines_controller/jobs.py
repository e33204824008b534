"""What the controller has done in child processes: reading, planning and precomputing."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from nines import FlowKey, Network, Plan, make_plan, promises_of, with_tunnels
from nines.formats.plan_file import parse_plan, plan_text
from nines_controller.responder import Responder
from nines_controller.settings import Settings

__all__ = ["Brief", "Planned", "plan", "read", "restore"]

_Answer = tuple[frozenset[str], bytes]


@dataclass(frozen=True)
class Brief:
    """Everything that a plan is made from."""

    network: Network
    demands: dict[FlowKey, float]
    drained: frozenset[str]


class Planned(NamedTuple):
    responder: Responder
    text: str
    """The plan as its file."""
    seconds: float


def read(settings: Settings) -> Iterator[Network]:
    yield settings.planning.load(settings.source)


def plan(settings: Settings, brief: Brief, previous: Plan | None) -> Iterator[Planned | _Answer]:
    """The plan, and then the answers to likely failures one by one."""
    started = time.monotonic()
    with settings.planning.effort(show_progress=False) as effort:
        # Tunnels are chosen before links are drained, so that a drain changes no label.
        network = brief.network.with_demands(brief.demands)
        network = with_tunnels(_keeping_tunnels(network, previous), effort.workers)
        network = network.without_capacity(brief.drained)
        made = make_plan(network, settings.scheme, replace(effort, previous=previous))
        responder = Responder(made, promises_of(made, effort.workers))
    yield Planned(responder, plan_text(made), time.monotonic() - started)
    yield from responder.precompute(settings.cache_bytes)


def _keeping_tunnels(network: Network, previous: Plan | None) -> Network:
    known = {flow.key: flow.tunnels for flow in previous.network.flows} if previous else {}
    flows = (replace(flow, tunnels=known.get(flow.key, flow.tunnels)) for flow in network.flows)
    return replace(network, flows=tuple(flows))


def restore(
    settings: Settings, text: str, seconds: float, place: str
) -> Iterator[Planned | _Answer]:
    """The same for a stored plan."""
    stored = parse_plan(text, Path(place))
    responder = Responder(stored, promises_of(stored))
    yield Planned(responder, text, seconds)
    yield from responder.precompute(settings.cache_bytes)
