"""Run `tc` to keep an interface's HTB tree as wanted, and read its counters."""

import asyncio
import json
import subprocess
from collections.abc import Mapping
from typing import Any, NamedTuple

from nines_agent import htb
from nines_protos.traffic import Traffic

__all__ = ["Shaper", "Usage"]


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
        # None when the kernel has to be asked: at first, and after anything went wrong.
        self._lanes: dict[Traffic, htb.Lane] | None = None
        self._usage: dict[tuple[Traffic, int], Usage] = {}
        self._turn = asyncio.Lock()

    async def enforce(self, limits: Mapping[Traffic, float]) -> None:
        async with self._turn:
            lanes = await self._adopt() if self._lanes is None else self._lanes
            self._lanes = None
            if batch := htb.commands(self._interface, lanes, limits):
                await _tc("-batch", "-", script="\n".join(batch) + "\n")
            if any(command.startswith("filter") for command in batch):
                lanes = await self._read_lanes()
            self._lanes = {key: lane._replace(rate=limits.get(key)) for key, lane in lanes.items()}

    async def usage(self) -> dict[Traffic, Usage]:
        async with self._turn:
            queues = await self._read_qdiscs()
            lanes, self._lanes = self._lanes or {}, None
            usage = {}
            for traffic, lane in lanes.items():
                if (queue := queues.get(f"{lane.number:x}:")) is None:
                    raise OSError(f"the limit for {traffic.prefix} has gone from {self._interface}")
                before = self._usage.get((traffic, lane.number), Usage())
                now = before.advanced(queue["bytes"], queue["packets"], queue["drops"])
                usage[traffic, lane.number] = now
            self._lanes, self._usage = lanes or None, usage
            return {traffic: totals for (traffic, _), totals in usage.items()}

    async def _adopt(self) -> dict[Traffic, htb.Lane]:
        """Take over the tree that an earlier agent left, or plant one."""
        if htb.ROOT not in await self._read_qdiscs():
            await _tc("qdisc", "replace", "dev", self._interface, "root", "handle", htb.ROOT, "htb")
        return await self._read_lanes()

    async def _read_lanes(self) -> dict[Traffic, htb.Lane]:
        return htb.parse_filters(await _tc("filter", "show", "dev", self._interface))

    async def _read_qdiscs(self) -> dict[str, Any]:
        listing = await _tc("-json", "-statistics", "qdisc", "show", "dev", self._interface)
        return {qdisc["handle"]: qdisc for qdisc in json.loads(listing)}


async def _tc(*arguments: str, script: str = "") -> str:
    result = await asyncio.to_thread(
        subprocess.run, ["tc", *arguments], input=script, capture_output=True, text=True
    )
    if result.returncode:
        raise OSError(f"tc failed: {' '.join(result.stderr.split())}")
    return result.stdout
