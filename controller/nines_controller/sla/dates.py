"""Admitting a request whose dates are the wall clock's to a book that is in steady time."""

from dataclasses import replace

from nines.admission import Admitted, Book, Decision, Request, decide

__all__ = ["decide_in_steady_time"]


def decide_in_steady_time(book: Book, request: Request, now: float, lead: float) -> Decision:
    """Decide with the request's dates ``lead`` later, in steady time. The booking and the
    counter-offers keep the dates as they were asked for, so that a retry is recognised."""
    if not lead or request.name in book.bookings:
        return decide(book, request, now)
    start, end = (None if date is None else date + lead for date in (request.start, request.end))
    decision = decide(book, replace(request, start=start, end=end), now)
    if isinstance(decision, Admitted):
        booking = replace(decision.booking, request=request)
        bookings = {**decision.book.bookings, request.name: booking}
        return Admitted(replace(decision.book, bookings=bookings), booking)
    rate, availability = (
        offer and replace(offer, start=request.start, end=request.end)
        for offer in (decision.lower_rate, decision.lower_availability)
    )
    return replace(decision, lower_rate=rate, lower_availability=availability)
