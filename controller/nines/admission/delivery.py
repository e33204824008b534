"""What requests and standing flows may send in one state of the network."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from nines.allocation import Allocation
from nines.model import Tunnel
from nines.presentation import Presentable

__all__ = ["Delivery", "PairRates", "Service"]


class PairRates(NamedTuple):
    """The ``rates`` on the ``tunnels`` of one pair of a request, from ``source`` to ``target``.

    Unused tunnels are there too, with 0.
    """

    source: str
    target: str
    tunnels: tuple[Tunnel, ...]
    rates: tuple[float, ...]


class Service(NamedTuple):
    """What one request may send between each of its ``pairs`` of sites."""

    pairs: tuple[PairRates, ...]
    whole: bool
    """Every pair has its full rate."""
    critical: bool
    """Its promise counts on this scenario."""


@dataclass(frozen=True, eq=False, repr=False)
class Delivery(Presentable):
    """What requests and standing flows may send while some links are down.

    Tables of ``records``: requests, tunnels.
    """

    requests: Mapping[str, Service]
    """The active ones, by name."""
    standing: Allocation
    """Like any allocation, it must be attached to its problem again after pickling."""
