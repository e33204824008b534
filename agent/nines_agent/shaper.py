"""Keep an interface's HTB tree as wanted, and read its counters."""

import asyncio
import logging
from collections.abc import Mapping
from typing import NamedTuple

from nines_agent import htb
from nines_agent.tc import Tc
from nines_protos.traffic import Traffic

__all__ = ["Shaper", "Usage"]

log = logging.getLogger(__name__)


class Usage(NamedTuple):
    """A lane's running totals. The kernel counts drops in packets only, so `offered_bytes` takes
    a dropped packet to be as large as those sent around the same time."""

    offered_bytes: int = 0
    sent_bytes: int = 0
    sent_packets: int = 0
    dropped_packets: int = 0
    packet_size: float = 1514

    def advanced(self, sent_bytes: int, sent_packets: int, dropped_packets: int) -> "Usage":
        if sent_bytes < self.sent_bytes:
            return Usage().advanced(sent_bytes, sent_packets, dropped_packets)
        # The kernel's packet counts are 32 bits wide.
        packets = (sent_packets - self.sent_packets) % 2**32
        dropped = (dropped_packets - self.dropped_packets) % 2**32
        sent = sent_bytes - self.sent_bytes
        size = sent / packets if packets else self.packet_size
        offered = self.offered_bytes + sent + round(dropped * size)
        return Usage(offered, sent_bytes, sent_packets, dropped_packets, size)


class Shaper:
    """Methods raise OSError with what `tc` said. The tree outlives the shaper and the process."""

    def __init__(self, interface: str) -> None:
        self._interface = interface
        self._tc = Tc()
        self._limits: Mapping[Traffic, float] | None = None
        # None when the kernel has to be asked: at first, and after anything went wrong.
        self._tree: htb.Tree | None = None
        self._usage: dict[tuple[Traffic, int], Usage] = {}
        self._turn = asyncio.Lock()

    async def enforce(self, limits: Mapping[Traffic, float]) -> None:
        async with self._turn:
            expected = limits if self._limits is None else self._limits
            self._limits = limits
            # A lane that ends and returns starts its counters again.
            self._usage = {key: totals for key, totals in self._usage.items() if key[0] in limits}
            await self._become(self._tree or htb.parse_tree(await self._read(), expected), limits)

    async def audit(self) -> dict[Traffic, Usage]:
        """Read the counters, and undo whatever others have done to the tree."""
        async with self._turn:
            if self._limits is None:
                return {}
            listing = await self._read()
            tree, counters = htb.parse_tree(listing, self._limits), htb.parse_counters(listing)
            self._usage = {
                key: self._usage.get(key, Usage()).advanced(*counters[lane.number])
                for traffic, lane in tree.lanes.items()
                for key in [(traffic, lane.number)]
            }
            if mended := await self._become(tree, self._limits):
                log.warning("the limits had drifted, and took %d commands to mend", mended)
            return {traffic: totals for (traffic, _), totals in self._usage.items()}

    async def _become(self, tree: htb.Tree, limits: Mapping[Traffic, float]) -> int:
        self._tree = None
        if batch := htb.commands(self._interface, tree, limits):
            await self._tc.run(batch)
        # The kernel names new filters, so after those it has to be asked again.
        if tree.planted and not any(command.startswith("filter add") for command in batch):
            lanes = {key: tree.lanes[key]._replace(rate=rate) for key, rate in limits.items()}
            self._tree = htb.Tree(lanes)
        return len(batch)

    async def _read(self) -> str:
        return await self._tc.run(htb.queries(self._interface))
