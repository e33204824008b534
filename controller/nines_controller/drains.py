"""What taking a link out of service does to the promises."""

from collections.abc import Iterator

from nines.admission import Book
from nines.units import format_percent
from nines_controller.responder import Responder
from nines_protos.v1.operator_pb2 import DrainResponse

__all__ = ["broken_requests", "consequences"]

_WORSE = 1e-4
"""Plans are optimal to within less than this."""


def consequences(link: str, before: Responder | None, after: Responder) -> DrainResponse:
    """Compare the plan in force, if there is one, with the plan without the link."""
    verdict = DrainResponse(link=link)
    earlier = {promise.name: promise for promise in before.promises} if before else {}
    for new in after.promises:
        old = earlier.get(new.name)
        old_loss, old_reachable = (old.percentile_loss, old.reachable_loss) if old else (0.0, 0.0)
        verdict.classes.add(
            name=new.name,
            availability=new.availability,
            percentile_loss_before=old_loss,
            percentile_loss_after=new.percentile_loss,
        )
        target = format_percent(new.availability, 6)
        if cut_off := _unreachable(after, new.name) - _unreachable(before, new.name):
            verdict.broken.append(
                f"{new.name}: {len(cut_off)} of its flows would be connected less than {target} "
                f"of the time, such as {min(cut_off)}"
            )
        if new.reachable_loss > old_reachable + _WORSE:
            verdict.broken.append(
                f"{new.name}: the loss at {target} would rise from "
                f"{format_percent(old_reachable)} to {format_percent(new.reachable_loss)}"
            )
    return verdict


def broken_requests(before: Book | None, after: Book | None) -> Iterator[str]:
    for name, booking in after.bookings.items() if before and after else ():
        if before and before.bookings[name].promised and not booking.promised:
            target = format_percent(booking.request.availability, 6)
            yield f"the request {name!r} could no longer be promised {target}"


def _unreachable(responder: Responder | None, traffic_class: str) -> set[str]:
    if responder is None:
        return set()
    flows = zip(responder.network.flows, responder.plan.problem.reachable, strict=True)
    return {
        str(f.key) for f, reachable in flows if f.traffic_class == traffic_class and not reachable
    }
