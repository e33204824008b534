"""What admission's results show of themselves. Importing this registers the views."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from nines.admission.book import Book, Booking
from nines.admission.decisions import Admitted, Refused
from nines.admission.delivery import Delivery, PairRates
from nines.admission.scheduling import Schedule
from nines.presentation import Record, view_of
from nines.report.result_view import ResultView, listed, percent, preview, short
from nines.units import counted, format_rate

__all__: list[str] = []


@view_of.register
def _booking(booking: Booking) -> ResultView:
    return _bookings_view("Booking", _promise(booking), [booking])


@view_of.register
def _admitted(admitted: Admitted) -> ResultView:
    return _bookings_view("Admitted", _promise(admitted.booking), [admitted.booking])


@view_of.register
def _book(book: Book) -> ResultView:
    return _bookings_view("Book", _contents(book), list(book.bookings.values()))


@view_of.register
def _schedule(schedule: Schedule) -> ResultView:
    summary = _contents(schedule.book)
    if schedule.squeezed:
        summary += f"; {counted(len(schedule.squeezed), 'standing flow')} squeezed"
    return _bookings_view("Schedule", summary, list(schedule.book.bookings.values()))


@view_of.register
def _refused(refused: Refused) -> ResultView:
    def offers() -> Iterator[Record]:
        for offer in ("lower_rate", "lower_availability"):
            if request := getattr(refused, offer):
                rate, target = request.total_rate, request.availability
                yield {"offer": offer, "rate": rate, "availability_target": target}

    return _view("Refused", f"{refused.reason} ({refused.cause})", offers=offers)


@view_of.register
def _delivery(delivery: Delivery) -> ResultView:
    services = delivery.requests

    def requests() -> Iterator[Record]:
        for name, service in services.items():
            rate = math.fsum(rate for pair in service.pairs for rate in pair.rates)
            whole, critical = bool(service.whole), bool(service.critical)
            yield {"request": name, "rate": rate, "whole": whole, "critical": critical}

    def tunnels() -> Iterator[Record]:
        return (row for name in services for row in _tunnels(name, services[name].pairs))

    summary = (
        f"{listed(sorted(delivery.standing.failed)) or 'nothing'} down, "
        f"{sum(service.whole for service in services.values())} of "
        f"{counted(len(services), 'request')} served in full"
    )
    return _view("Delivery", summary, requests=requests, tunnels=tunnels)


def _view(kind: str, summary: str, **tables: Callable[[], Iterable[Record]]) -> ResultView:
    return ResultView(
        kind, summary, tables, lambda: (preview(name.title(), tables[name]()) for name in tables)
    )


def _bookings_view(kind: str, summary: str, bookings: list[Booking]) -> ResultView:
    def tunnels() -> Iterator[Record]:
        return (row for each in bookings for row in _tunnels(each.request.name, each.reserved))

    return _view(kind, summary, requests=partial(map, _request, bookings), tunnels=tunnels)


def _request(booking: Booking) -> Record:
    return {
        "request": booking.request.name,
        "rate": booking.request.total_rate,
        "availability_target": booking.request.availability,
        "availability": float(booking.availability),
        "promised": bool(booking.promised),
        "start": booking.start,
        "end": booking.end if math.isfinite(booking.end) else None,
        "ports": str(booking.ports),
    }


def _tunnels(request: str, pairs: Iterable[PairRates]) -> Iterator[Record]:
    for pair in pairs:
        ends = {"request": request, "source": pair.source, "target": pair.target}
        for links, rate in zip(pair.tunnels, pair.rates, strict=True):
            if rate:
                yield ends | {"links": links, "rate": rate}


def _promise(booking: Booking) -> str:
    request, broken = booking.request, "" if booking.promised else ", broken"
    rate, target = format_rate(request.total_rate), percent(request.availability)
    return f"{short(request.name)}, {rate} at {target}{broken}"


def _contents(book: Book) -> str:
    broken = [name for name, booking in book.bookings.items() if not booking.promised]
    summary = f"{counted(len(book.bookings), 'request')} on {short(book.supply.network.name)}"
    return f"{summary}; broken: {listed(broken)}" if broken else summary
