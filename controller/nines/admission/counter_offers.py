"""What a refused request could have instead, in round numbers.

Each offer is tried just as it would be if it came back, and so is the next better one.
"""

import math
from bisect import bisect_left
from dataclasses import replace
from decimal import ROUND_FLOOR, Context, Decimal

import numpy as np

from nines.admission.book import Book
from nines.admission.request import LEAST_RATE, Request
from nines.arrays import Floats
from nines.schemes.bate.claims import Claim
from nines.schemes.bate.placing import Admission, largest_level, place
from nines.tolerances import FITS

__all__ = ["CounterOffers"]

_THREE_DIGITS = Context(prec=3, rounding=ROUND_FLOOR)
_FINEST_STEP = 1.01
"""For several pairs, whose rates round up at different levels."""
_SMALLEST_LEVEL = 1e-3
"""Where to look for a rate if the linear program sees none."""
_AVAILABILITIES = [  # 99.9999990% down to 1%, with two digits of unavailability.
    round(1 - digits * 10.0**-places, places)
    for places in range(9, 1, -1)
    for digits in range(10, 100)
]


class CounterOffers:
    def __init__(self, book: Book, request: Request, claim: Claim, admission: Admission) -> None:
        self._request, self._claim, self._admission = request, claim, admission
        self._budget, self._held = book.supply.budget, book.held()
        self._policy = book.supply.network.policy

    def rate(self) -> Request | None:
        """The request at the highest *level*, or common share of its rates, that fits."""
        estimate = largest_level(self._budget, self._claim, self._held, self._admission)
        lowest = LEAST_RATE / self._claim.rates.min()
        low, high, back_off = max(estimate or _SMALLEST_LEVEL, lowest), 1.0, 0.95
        while low >= high or not self._fits_at(low):
            if low <= lowest or not estimate:
                return None
            low, high, back_off = max(low * back_off, lowest), min(low, high), back_off**1.5

        # The estimate is usually right, so one trial of the next step ends the bisection.
        level = self._step_above(low)
        while level < high:
            low, high = (level, high) if self._fits_at(level) else (low, level)
            level = max(math.sqrt(low * high), self._step_above(low))
        pairs = zip(self._request.bandwidth, self._rates_at(low).tolist(), strict=True)
        bandwidth = tuple(pair._replace(rate=rate) for pair, rate in pairs)
        return replace(self._request, bandwidth=bandwidth)

    def availability(self) -> Request | None:
        """The request at the highest availability that fits."""

        def fits(availability: float) -> bool:
            return self._fits(replace(self._claim, target=self._policy.with_margin(availability)))

        lower = [value for value in _AVAILABILITIES if value < self._request.availability]
        if not lower or not fits(lower[-1]):
            return None
        best = bisect_left(lower, True, hi=len(lower) - 1, key=fits)
        return replace(self._request, availability=lower[best])

    def _rounded(self, level: float) -> list[Decimal]:
        rates = self._claim.rates * level * (1 + FITS)
        return [_THREE_DIGITS.create_decimal(rate) for rate in rates.tolist()]

    def _rates_at(self, level: float) -> Floats:
        return np.array(self._rounded(level), dtype=float)

    def _step_above(self, level: float) -> float:
        """The next level at which some rate rounds to more."""
        above = np.array([_THREE_DIGITS.next_plus(r) for r in self._rounded(level)], dtype=float)
        step = float((above / self._claim.rates).min())
        return step if len(above) == 1 else max(step, level * _FINEST_STEP)

    def _fits_at(self, level: float) -> bool:
        return self._fits(replace(self._claim, rates=self._rates_at(level)))

    def _fits(self, claim: Claim) -> bool:
        return bool(place(self._budget, claim, self._held, self._admission))
