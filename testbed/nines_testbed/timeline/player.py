"""Put a testbed through a timeline, on the clock, whether or not the controller keeps up."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import grpc

from nines import Plan, make_plan, save_network
from nines_protos.v1.operator_pb2 import Reaction, ReloadRequest
from nines_testbed.errors import EmulationError
from nines_testbed.experiment.selection import overloads
from nines_testbed.testbed import Testbed
from nines_testbed.timeline.phases import Conditions, Timeline
from nines_testbed.timeline.results import Prediction, Recording, Run, summarise
from nines_testbed.traffic.generator import TrafficGenerator
from nines_testbed.traffic.scaling import fit_scale, streams_of

__all__ = ["ScaledTimeline", "play"]

_WARM_UP_SECONDS = 1.0
_SPARE_SECONDS = 30
_POLL_SECONDS = 0.1
# The controller remembers only its latest reactions, so they are fetched after this many phases.
_PHASES_PER_FETCH = 32


class ScaledTimeline:
    """A timeline at the scale of the emulation, and what each scheme's model says of it."""

    def __init__(self, timeline: Timeline, packet_rate: float) -> None:
        self.timeline = timeline
        self.scale = fit_scale(timeline.peak, packet_rate)
        self.streams = streams_of(timeline.peak.scaled(self.scale), packet_rate)
        scale_network = cache(lambda network: network.scaled(self.scale))
        self.baseline = Conditions(scale_network(timeline.network))
        self.conditions = [
            replace(phase.conditions, network=scale_network(phase.conditions.network))
            for phase in timeline.phases
        ]
        self.predictions = {scheme: self._predictions(scheme) for scheme in timeline.schemes}

    def _predictions(self, scheme: str) -> list[Prediction]:
        plan = cache(lambda network: make_plan(network, scheme))
        return [_predict(plan(now.network), now) for now in self.conditions]


def play(
    testbed: Testbed, scaled: ScaledTimeline, show_progress: Callable[[str], None]
) -> Iterator[Run]:
    """Run each scheme in turn, on a testbed that was started with the first."""
    for index, (scheme, predictions) in enumerate(scaled.predictions.items()):
        if index:
            _change(testbed, scaled.conditions[-1], scaled.baseline)
            testbed.change_scheme(scheme)
        recording = _record(testbed, scaled, scheme, show_progress)
        yield summarise(scheme, scaled.timeline, scaled.scale, predictions, recording)


def _record(
    testbed: Testbed, scaled: ScaledTimeline, scheme: str, show_progress: Callable[[str], None]
) -> Recording:
    timeline, wan, before = scaled.timeline, testbed.wan, scaled.baseline
    with TrafficGenerator(wan, scaled.streams, timeline.duration + _SPARE_SECONDS) as traffic:
        traffic.set_rates(scaled.predictions[scheme][0].allocation.demands.tolist())
        zero = time.time() + _WARM_UP_SECONDS
        began, made, planned, streams = [], [], [], []
        reactions: dict[float, Reaction] = {}
        dropped, replan = wan.datapath_drops(), None
        time.sleep(max(0, zero - time.time()))
        columns = timeline.phases, scaled.conditions, scaled.predictions[scheme]
        for phase, now, prediction in zip(*columns, strict=True):
            began.append(time.time())
            _change(testbed, before, now)
            made.append(time.time())
            if now.network != before.network:
                # Sooner than the controller would notice the file by itself.
                replan = testbed.operator.Reload.future(ReloadRequest())
            traffic.set_rates(prediction.allocation.demands.tolist())
            traffic.smooth = overloads(prediction.allocation)
            streams.append(traffic.streams)
            show_progress(f"{scheme}, {phase.start:g} s: {phase.event}")
            planned.append(_await_plan(testbed, replan, zero + phase.end) if replan else began[-1])
            before, replan = now, replan if planned[-1] == math.inf else None
            time.sleep(max(0, zero + phase.end - time.time()))
            if len(began) % _PHASES_PER_FETCH == 0:
                reactions |= _reactions(testbed)
        trace, _ = traffic.final_trace(began[-1])
        dropped = wan.datapath_drops() - dropped + traffic.counts().lost_by_machine
    answers = list((reactions | _reactions(testbed)).values())
    return Recording(zero, began, made, planned, streams, trace, answers, dropped)


def _reactions(testbed: Testbed) -> dict[float, Reaction]:
    """Those that the controller remembers, by when they ended."""
    status = testbed.daemons.wait_for("the controller", testbed.status)
    if status.error:
        raise EmulationError(f"the controller could not follow the timeline: {status.error}")
    return {reaction.acknowledged_at: reaction for reaction in status.reactions}


def _await_plan(testbed: Testbed, reload: "grpc.Future[Any]", deadline: float) -> float:
    """The time at which the reloaded file's plan was in force, or infinity after the deadline."""
    while time.time() + _POLL_SECONDS < deadline:
        time.sleep(_POLL_SECONDS)
        if (
            reload.done()
            and (status := testbed.status())
            and status.settled
            and not status.planning
        ):
            return time.time()
    return math.inf


def _change(testbed: Testbed, before: Conditions, now: Conditions) -> None:
    wan = testbed.wan

    def state(conditions: Conditions, link: str) -> tuple[bool, bool, float | None]:
        return link in conditions.cut, link in conditions.silenced, conditions.losses.get(link)

    changed = {link for link in wan.layout.cables if state(before, link) != state(now, link)}
    # A link that stays cut is left alone, as restoring it would bring it up for a moment.
    changed -= before.cut & now.cut
    if impaired := changed & (before.down | before.losses.keys()):
        wan.restore(impaired)
    for links, silent in ((changed & now.cut, False), (changed & now.silenced, True)):
        if links:
            wan.fail(links, silent)
    for link in changed & now.losses.keys():
        wan.set_loss(link, now.losses[link])
    testbed.down = now.down
    if now.network != before.network:
        for old, new in zip(before.network.links, now.network.links, strict=True):
            if new.capacity != old.capacity:
                wan.set_capacity(new.id, new.capacity)
        save_network(now.network, testbed.network_file)


def _predict(plan: Plan, conditions: Conditions) -> Prediction:
    """The plan's answer, less what degraded links drop. It takes them to stay up."""
    allocation = plan.respond(conditions.down)
    delivered = allocation.delivered.copy()
    for flow, links, rate in allocation.tunnels() if conditions.losses else ():
        surviving = math.prod(1 - conditions.losses.get(link, 0) for link in links)
        delivered[plan.network.flow_index[flow.key]] -= rate * (1 - surviving)
    return Prediction(allocation, delivered)
