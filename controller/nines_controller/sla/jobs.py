"""The work on a book of requests that is done in child processes."""

from collections.abc import Iterator
from typing import Any

from nines import Plan
from nines.admission import Book, Delivery, open_book, recover, restore_book
from nines_controller.settings import Settings

__all__ = ["backups", "check_book", "new_book"]


def new_book(settings: Settings, standing: Plan) -> Iterator[Book]:
    with settings.planning.effort() as effort:
        book = open_book(standing, workers=effort.workers)
    yield book


def check_book(settings: Settings, standing: Plan, requests: dict[str, Any]) -> Iterator[Book]:
    with settings.planning.effort() as effort:
        book = restore_book(requests, standing, workers=effort.workers).book
    yield book


def backups(book: Book, now: float) -> Iterator[tuple[frozenset[str], Delivery]]:
    """What the requests active now get with no link down, and with each one, likeliest first."""
    links = sorted(book.supply.network.links, key=lambda link: -link.failure_probability)
    for outage in (frozenset[str](), *(frozenset({k.id}) for k in links if k.capacity)):
        yield outage, recover(book, outage, now)
