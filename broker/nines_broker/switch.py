"""A connected switch: its ports, its counters, and tables that can be set to a wanted state."""

from collections.abc import Callable
from typing import NamedTuple

from nines_broker import codec
from nines_broker.codec import PROTOCOL, Message, ofp, parser
from nines_broker.openflow import Connection
from nines_broker.rules import Match, Tables, diff
from nines_broker.wiring import Port

__all__ = ["PortCounters", "Switch"]


class PortCounters(NamedTuple):
    sent_bytes: int
    received_bytes: int


class Switch:
    def __init__(self, connection: Connection) -> None:
        self.ports: dict[int, Port] = {}
        self._connection = connection
        self._held: Tables | None = None
        self._wanted = Tables()

    async def listen(self, on_port_change: Callable[[], None]) -> None:
        """Keep `ports` up to date until the connection is lost. All else needs this running."""

        def update(status: Message) -> None:
            port = codec.decode_port(status.desc)
            self.ports[port.number] = port
            if status.reason == ofp.OFPPR_DELETE:
                del self.ports[port.number]
            on_port_change()

        await self._connection.listen(update)

    async def read_ports(self) -> None:
        body = await self._connection.dump(parser.OFPPortDescStatsRequest(PROTOCOL))
        offset = 0
        while offset < len(body):
            description = parser.OFPPort.parser(body, offset)
            # A status message that overtook this reply is the newer of the two.
            self.ports.setdefault(description.port_no, codec.decode_port(description))
            offset += max(description.length, ofp.OFP_PORT_SIZE)

    async def read_tables(self) -> Tables:
        flows = await self._connection.dump_records(parser.OFPFlowDescStatsRequest(PROTOCOL))
        groups = await self._connection.dump_records(parser.OFPGroupDescStatsRequest(PROTOCOL))
        return Tables(
            {key: flow for key, flow, _ in map(codec.decode_flow, flows)},
            dict(map(codec.decode_group, groups)),
        )

    async def program(self, wanted: Tables) -> int:
        """Forward as `wanted` says, atomically. Returns how many changes that took.

        Groups that fall out of use stay until `sweep`. The datapath turns what it has cached for a
        deleted select group into drops, and these would eat packets if the group came back soon.
        """
        self._held = self._held or await self.read_tables()
        self._wanted = wanted
        return await self._become(Tables(wanted.flows, self._held.groups | wanted.groups))

    async def sweep(self) -> int:
        """Delete the groups that the last `program` left unused. Returns how many."""
        return await self._become(self._wanted)

    async def _become(self, tables: Tables) -> int:
        # Until the switch confirms, what it holds is not known, and would have to be read again.
        held, self._held = self._held or await self.read_tables(), None
        if changes := diff(held, tables):
            await self._connection.commit(codec.modifications(changes))
        self._held = tables
        return len(changes)

    async def port_counters(self) -> dict[int, PortCounters]:
        request = parser.OFPPortStatsRequest(PROTOCOL, 0, ofp.OFPP_ANY)
        replies = await self._connection.dump_records(request)
        ports = (parser.OFPPortStats.parser(record, 0) for record in replies)
        return {port.port_no: PortCounters(port.tx_bytes, port.rx_bytes) for port in ports}

    async def flow_counters(self, table: int) -> dict[Match, int]:
        """The bytes that each entry of `table` has matched."""
        request = parser.OFPFlowDescStatsRequest(PROTOCOL, table_id=table)
        replies = await self._connection.dump_records(request)
        return {key: count for key, _, count in map(codec.decode_flow, replies)}
