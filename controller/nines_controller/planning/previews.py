"""What a drain or a new file would do: to the promises, and to traffic, given what is down."""

from collections.abc import Iterator
from typing import NamedTuple

from nines import Allocation, Promise
from nines.admission import Book, Delivery, Service
from nines.units import format_percent, format_rate
from nines_controller.failover.peaks import with_room_for_peaks
from nines_controller.failover.responder import Responder
from nines_controller.messages import some
from nines_protos.v1.operator_pb2 import PromiseChange

__all__ = ["Effect", "Setup", "effect_of"]

_WORSE = 1e-4
"""Plans are optimal to within less than this."""


class Setup(NamedTuple):
    """A plan, with the requests beside it and the links that are drained."""

    responder: Responder
    book: Book | None
    drained: frozenset[str]


class Effect(NamedTuple):
    classes: list[PromiseChange]
    broken: list[str]
    """The harm, in words."""
    down: list[str]


class _Evaluation:
    """What a setup promises, and what it gives now. Without one, nothing is lost yet."""

    def __init__(self, setup: Setup | None, down: frozenset[str], now: float) -> None:
        self.promises: dict[str, Promise] = {}
        self.unreachable: dict[str, set[str]] = {}
        self.losses: dict[str, dict[str, float]] = {}
        """By class and flow."""
        self.book = setup.book if setup else None
        self.delivery: Delivery | None = None
        if setup:
            responder = setup.responder
            self.promises = {promise.name: promise for promise in responder.promises}
            self.delivery = responder.deliver(
                responder.outage(down | setup.drained), self.book, now
            )
            requests = self.delivery.requests.values()
            self._note_flows(with_room_for_peaks(self.delivery.standing, requests))

    def worst_loss(self, traffic_class: str) -> float:
        return max(self.losses.get(traffic_class, {}).values(), default=0.0)

    def _note_flows(self, allocation: Allocation) -> None:
        problem = allocation.problem
        columns = problem.network.flows, allocation.losses.tolist(), problem.reachable
        for flow, loss, reachable in zip(*columns, strict=True):
            self.losses.setdefault(flow.traffic_class, {})[str(flow.key)] = loss
            if not reachable:
                self.unreachable.setdefault(flow.traffic_class, set()).add(str(flow.key))


def effect_of(before: Setup | None, after: Setup, down: frozenset[str], now: float) -> Effect:
    """Compare the plan in force, if there is one, with a draft."""
    old, new = _Evaluation(before, down, now), _Evaluation(after, down, now)
    when = f"with {some(sorted(down))} down" if down else "with no link down"
    effect = Effect([], [], sorted(down))
    for name, promise in new.promises.items():
        earlier = old.promises.get(name) or Promise(name, promise.availability, 0.0, 0.0)
        change = PromiseChange(
            name=name,
            availability=promise.availability,
            percentile_loss_before=earlier.percentile_loss,
            percentile_loss_after=promise.percentile_loss,
            worst_loss_before=old.worst_loss(name),
            worst_loss_after=new.worst_loss(name),
        )
        effect.classes.append(change)
        harms = *_to_promise(old, new, earlier, promise), *_to_flows(old, new, earlier, when)
        effect.broken.extend(f"{name}: {harm}" for harm in harms)
    effect.broken.extend(_to_requests(old, new, when))
    return effect


def _to_promise(
    old: _Evaluation, new: _Evaluation, was: Promise, promise: Promise
) -> Iterator[str]:
    name, target = promise.name, format_percent(promise.availability, 6)
    if cut_off := new.unreachable.get(name, set()) - old.unreachable.get(name, set()):
        yield (
            f"{len(cut_off)} of its flows would be connected less than {target} of the time, "
            f"such as {min(cut_off)}"
        )
    if promise.reachable_loss > was.reachable_loss + _WORSE:
        yield (
            f"the loss at {target} would rise from "
            f"{format_percent(was.reachable_loss)} to {format_percent(promise.reachable_loss)}"
        )


def _to_flows(old: _Evaluation, new: _Evaluation, promise: Promise, when: str) -> Iterator[str]:
    """Flows of a class may trade losses, up to what it is promised and what its connected flows
    lose already. Each flow is compared, since one that is cut off would hide all the others."""
    before, after = (side.losses.get(promise.name, {}) for side in (old, new))
    borne = max((loss for loss in before.values() if loss < 1), default=0.0)
    allowed = min(borne, promise.reachable_loss)
    hurt = [f for f, loss in after.items() if loss > max(before.get(f, 0.0), allowed) + _WORSE]
    if hurt:
        worst = max(hurt, key=after.__getitem__)
        yield (
            f"{when}, {len(hurt)} of its flows would lose more at once, such as {worst}: "
            f"from {format_percent(before.get(worst, 0.0))} to {format_percent(after[worst])}"
        )


def _to_requests(old: _Evaluation, new: _Evaluation, when: str) -> Iterator[str]:
    if not (old.book and old.delivery and new.book and new.delivery):
        return
    for name, booking in new.book.bookings.items():
        if old.book.bookings[name].promised and not booking.promised:
            target = format_percent(booking.request.availability, 6)
            yield f"the request {name!r} could no longer be promised {target}"
    for name, service in new.delivery.requests.items():
        has, gets = _rates(old.delivery.requests[name]), _rates(service)
        if any(after < before * (1 - _WORSE) for before, after in zip(has, gets, strict=True)):
            yield (
                f"{when}, the request {name!r} would at once go from "
                f"{format_rate(sum(has))} to {format_rate(sum(gets))}"
            )


def _rates(service: Service) -> list[float]:
    return [sum(pair.rates) for pair in service.pairs]
