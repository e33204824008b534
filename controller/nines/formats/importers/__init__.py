"""Readers of other people's formats. Each returns a network and what it had to assume."""

from typing import NamedTuple

from nines.model import Network

__all__ = ["Imported"]


class Imported(NamedTuple):
    network: Network
    assumptions: tuple[str, ...]
