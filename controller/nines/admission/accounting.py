"""What each request got, and what is owed for it (Table 1)."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from nines.admission.delivery import Delivery
from nines.admission.request import Request
from nines.scenarios import ROUNDING

__all__ = ["Account", "SlaStatus", "Statement", "refund", "statement", "tally"]


@dataclass(frozen=True, slots=True)
class Account:
    """Seconds for which a request was active (``elapsed``), and had too little (``outage``)."""

    elapsed: float = 0.0
    outage: float = 0.0

    @property
    def availability(self) -> float:
        """The share of its time so far in which it had all its rates."""
        return 1 - self.outage / self.elapsed if self.elapsed else 1.0

    def after(self, seconds: float, whole: bool) -> "Account":
        """A clock that steps back adds nothing."""
        seconds = max(seconds, 0.0)
        return Account(self.elapsed + seconds, self.outage + (0.0 if whole else seconds))


class SlaStatus(StrEnum):
    """How a request stands against its target."""

    MET = "met"
    AT_RISK = "at-risk"
    """Below the target so far, with time enough left to reach it."""
    MISSED = "missed"
    BROKEN = "broken"
    """Not missed so far, but the network has changed so that it is no longer promised."""


class Statement(NamedTuple):
    """A request's ``availability`` so far, its ``status``, and the ``profit`` after any refund."""

    availability: float
    status: SlaStatus
    refund: float
    """Owed if the request ended with this availability."""
    profit: float


def tally(
    accounts: Mapping[str, Account], delivery: Delivery, seconds: float
) -> dict[str, Account]:
    """The accounts, by name, after a delivery has been in force for so long."""
    return dict(accounts) | {
        name: accounts.get(name, Account()).after(seconds, service.whole)
        for name, service in delivery.requests.items()
    }


def refund(request: Request, availability: float) -> float:
    """The largest refund among the tiers that the availability is below."""
    shares = (tier.refund for tier in request.refunds if availability < tier.below - ROUNDING)
    return request.price * max(shares, default=0.0)


def statement(
    request: Request, account: Account, *, remaining: float = 0.0, promised: bool = True
) -> Statement:
    """``remaining`` is the seconds it has yet to run, infinite if it has no end. ``promised`` is
    its booking's, for as long as it has one."""
    target, status = request.availability - ROUNDING, SlaStatus.MET
    if account.availability < target:
        at_best = account.after(remaining, whole=True).availability
        attainable = at_best >= target and request.availability < 1
        status = SlaStatus.AT_RISK if attainable else SlaStatus.MISSED
    if not promised and status is not SlaStatus.MISSED:
        status = SlaStatus.BROKEN
    owed = refund(request, account.availability)
    return Statement(account.availability, status, owed, request.price - owed)
