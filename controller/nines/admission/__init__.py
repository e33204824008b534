"""Bandwidth at an availability, on request (BATE), beside a network's standing flows.

    plan = nines.make_plan(nines.load_network("example:four-datacenters"), "bate")
    book = open_book(plan)
    request = Request("user1", 0.99, (Bandwidth("DC1", "DC4", 6000),), duration=3600)

    decision = decide(book, request, now=0)          # Admitted, or Refused with counter-offers
    book = prepare(decision.book, now=0)             # backups for every single failure
    delivery = recover(book, ["DC1-DC3"], now=60)    # .requests["user1"].pairs, and .standing
    accounts = tally({}, delivery, seconds=5)

    book, ended = expire(book, now=600)              # at book.next_change(now)
    book = reschedule(book, now=600).book            # on a timer, or with a new plan
    book = restore_book(book_data(book), plan).book  # across a restart; see its `check`

All of these are deterministic functions of their arguments, which they leave unchanged. None reads
a clock, and every value can be pickled. Rates are Mbit/s, and times are seconds since 1970.
"""

from nines.admission import views as _views  # noqa: F401 - It registers how results are shown.
from nines.admission.accounting import Account, SlaStatus, Statement, refund, statement, tally
from nines.admission.book import Book, Booking, cancel, expire, open_book
from nines.admission.decisions import Admitted, Cause, Decision, Refused, decide
from nines.admission.delivery import Delivery, PairRates, Service
from nines.admission.recovery import prepare, recover
from nines.admission.request import Bandwidth, Ports, RefundTier, Request
from nines.admission.scheduling import Schedule, reschedule
from nines.admission.storage import book_data, request_data, restore_book, restore_request
from nines.schemes.bate.placing import Admission

__all__ = [
    "Account",
    "Admission",
    "Admitted",
    "Bandwidth",
    "Book",
    "Booking",
    "Cause",
    "Decision",
    "Delivery",
    "PairRates",
    "Ports",
    "RefundTier",
    "Refused",
    "Request",
    "Schedule",
    "Service",
    "SlaStatus",
    "Statement",
    "book_data",
    "cancel",
    "decide",
    "expire",
    "open_book",
    "prepare",
    "recover",
    "refund",
    "request_data",
    "reschedule",
    "restore_book",
    "restore_request",
    "statement",
    "tally",
]
