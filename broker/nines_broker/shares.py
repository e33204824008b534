"""Divide a site's rate limit among its hosts."""

from collections.abc import Sequence

__all__ = ["remainder", "share"]

# An idle host keeps this part of an equal share, so that it can start sending and be noticed.
_MINIMUM_SHARE = 0.1


def remainder(limit: float, held: Sequence[float]) -> float:
    """What is left of `limit` beside shares that cannot be changed, but at least a tenth of it."""
    return max(limit - sum(held), _MINIMUM_SHARE * limit)


def share(limit: float, offered: Sequence[float]) -> list[float]:
    """Max-min fair shares of `limit`, given each host's offered rate. They sum to the limit.

    What no host asks for is spread evenly, as room to grow.
    """
    count = len(offered)
    shares = [0.0] * count
    left = limit
    for served, host in enumerate(sorted(range(count), key=offered.__getitem__)):
        wanted = max(offered[host], _MINIMUM_SHARE * limit / count)
        shares[host] = min(wanted, left / (count - served))
        left -= shares[host]
    return [granted + left / count for granted in shares]
