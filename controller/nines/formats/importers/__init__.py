"""Readers of other people's formats. Each returns a network and what it had to assume."""

from typing import NamedTuple

from nines.model import Network

__all__ = ["Imported"]


class Imported(NamedTuple):
    """A ``network``, and the ``assumptions`` that filled the gaps of its source, as sentences."""

    network: Network
    assumptions: tuple[str, ...]
