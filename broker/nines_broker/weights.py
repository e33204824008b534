"""Bucket weights that Open vSwitch honours exactly.

A select group hashes into a table of total weight / least weight slots, rounded up to a power of
two. Past 256 slots it silently falls back to a method that ignores UDP ports, and with few slots
the split is coarse. Weights that sum to 256, the least of them 1, get exactly 256 slots.
"""

from collections.abc import Sequence

__all__ = ["SLOTS", "apportion", "slots"]

SLOTS = 256


def apportion(weights: Sequence[float]) -> list[int]:
    """Share out the slots by largest remainder: each share is within one slot of its quota."""
    largest = max(weights)
    relative = [weight / largest for weight in weights]
    total = sum(relative)
    quotas = [SLOTS * weight / total for weight in relative]
    shares = [int(quota) for quota in quotas]
    by_remainder = sorted(range(len(quotas)), key=lambda index: shares[index] - quotas[index])
    for index in by_remainder[: SLOTS - sum(shares)]:
        shares[index] += 1
    return shares


def slots(weights: Sequence[float]) -> list[tuple[int, int]]:
    """The buckets to install, as (index into `weights`, integer weight).

    A weight too small for a slot gets no bucket, and the heaviest may get two.
    """
    buckets = [(index, share) for index, share in enumerate(apportion(weights)) if share]
    if len(buckets) > 1 and all(share > 1 for _, share in buckets):
        heaviest = max(range(len(buckets)), key=lambda position: buckets[position][1])
        index, share = buckets[heaviest]
        buckets[heaviest : heaviest + 1] = [(index, share - 1), (index, 1)]
    return buckets
