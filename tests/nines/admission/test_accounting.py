import math

import pytest

from nines.admission import Account, RefundTier, SlaStatus, recover, refund, statement, tally
from tests.bookings import ask, book_of, figure_one

TIERS = (RefundTier(0.9999, 0.1), RefundTier(0.99, 0.3), RefundTier(0.95, 1))
REQUEST = ask("a", 1, 0.9999, price=200, refunds=TIERS)


@pytest.mark.parametrize(
    ("availability", "owed"), [(1, 0), (0.9999, 0), (0.999, 20), (0.99, 20), (0.96, 60), (0, 200)]
)
def test_refund_tiers(availability, owed):
    assert refund(REQUEST, availability) == pytest.approx(owed)


def test_a_status_depends_on_the_time_left():
    account = Account().after(999, whole=True).after(1, whole=False).after(-5, whole=False)
    assert statement(REQUEST, account) == (0.999, SlaStatus.MISSED, 20, 180)
    statuses = [
        statement(REQUEST, account, remaining=left).status for left in (8999, 9000, math.inf)
    ]
    assert statuses == [SlaStatus.MISSED, SlaStatus.AT_RISK, SlaStatus.AT_RISK]
    assert statement(REQUEST, Account()) == (1, SlaStatus.MET, 0, 200)


def test_only_active_requests_run_up_time():
    book = book_of(figure_one(), ask("a", 6, 0.99), ask("b", 12, 0.9), ask("c", 1, 0.9, start=999))
    accounts = tally({}, recover(book, [], 0), 90)
    accounts = tally(accounts, recover(book, ["DC1-DC2"], 90), 10)
    assert accounts == {"a": Account(100, 0), "b": Account(100, 10)}


def test_a_broken_promise_is_never_met():
    request = ask("a", 1, 0.99)
    lives = [(Account(100, 0), 1e6), (Account(100, 50), 1e6), (Account(100, 50), 1)]
    statuses = [
        statement(request, got, remaining=left, promised=False).status for got, left in lives
    ]
    assert statuses == ["broken", "broken", "missed"]
