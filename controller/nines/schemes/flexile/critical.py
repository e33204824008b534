"""Which flows are critical in which scenarios, at one bit for each pair."""

import base64
import zlib
from collections.abc import Iterator
from typing import Self

import numpy as np

from nines.arrays import Mask

__all__ = ["FlowSets"]


class FlowSets:
    """A set of flows for each scenario index. A scenario that was given none has the empty set."""

    def __init__(self, flows: int) -> None:
        self._flows = flows
        self._bits: dict[int, bytes] = {}

    def __getitem__(self, scenario: int) -> Mask:
        if scenario not in self._bits:
            return np.zeros(self._flows, dtype=bool)
        packed = np.frombuffer(self._bits[scenario], dtype=np.uint8)
        return np.unpackbits(packed, count=self._flows).view(bool)

    def __setitem__(self, scenario: int, flows: Mask) -> None:
        if flows.any():
            self._bits[scenario] = np.packbits(flows).tobytes()
        else:
            self._bits.pop(scenario, None)

    def __contains__(self, scenario: int) -> bool:
        return scenario in self._bits

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self._bits))

    def __bool__(self) -> bool:
        return bool(self._bits)

    def __or__(self, other: Self) -> Self:
        union = type(self)(self._flows)
        for scenario in {*self, *other}:
            union[scenario] = self[scenario] | other[scenario]
        return union

    def only(self, scenario: int) -> Self:
        """A copy with one scenario's set, small enough to send to a worker."""
        single = type(self)(self._flows)
        single._bits[scenario] = self._bits[scenario]
        return single

    def encode(self, scenario: int) -> str:
        """One scenario's set as text: a bit a flow, first flow highest, zlib, then Base64."""
        return base64.b64encode(zlib.compress(self._bits[scenario])).decode()

    def decode(self, scenario: int, text: str) -> None:
        size = -(-self._flows // 8)
        try:
            bits = zlib.decompressobj().decompress(base64.b64decode(text, validate=True), size + 1)
        except zlib.error as error:
            raise ValueError(error) from None
        if len(bits) != size:
            raise ValueError("a set of critical flows does not match the network's flows")
        self._bits[scenario] = bits
