"""A connected switch: its ports, its counters, and tables that can be set to a wanted state."""

import asyncio
import time
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

from nines_broker import codec
from nines_broker.codec import PROTOCOL, FlowCounters, Message, ofp, parser
from nines_broker.openflow import Connection
from nines_broker.rules import Match, Tables, diff
from nines_broker.wiring import Port

__all__ = ["PortCounters", "Switch"]

# Open vSwitch forgets an idle cached flow after 10 seconds. Unused groups must last longer.
_LINGER_SECONDS = 12


class PortCounters(NamedTuple):
    sent_bytes: int
    received_bytes: int


class Switch:
    def __init__(self, connection: Connection) -> None:
        self.ports: dict[int, Port] = {}
        self._connection = connection
        self._installed: Tables | None = None
        self._read_at = time.monotonic()
        # The forms of message that the switch has taken since it last refused a bundle.
        self._accepted: set[Hashable] = set()
        # When each unused group may go.
        self._lingering: dict[int, float] = {}

    @property
    def seconds_since_read(self) -> float:
        """Since its tables were last read back."""
        return time.monotonic() - self._read_at

    async def listen(
        self, on_port_change: Callable[[], None], on_packet: Callable[[int, bytes], None]
    ) -> None:
        """Keep `ports` up to date, and pass on packets with the port that they came in on, until
        the connection is lost. All else needs this running."""

        def update(status: Message) -> None:
            port = codec.decode_port(status.desc)
            self.ports[port.number] = port
            if status.reason == ofp.OFPPR_DELETE:
                del self.ports[port.number]
            on_port_change()

        def pass_on(packet: Message) -> None:
            on_packet(packet.match.get("in_port"), bytes(packet.data))

        await self._connection.listen({ofp.OFPT_PORT_STATUS: update, ofp.OFPT_PACKET_IN: pass_on})

    async def read_ports(self) -> None:
        body = await self._connection.dump(parser.OFPPortDescStatsRequest(PROTOCOL))
        offset = 0
        while offset < len(body):
            description = parser.OFPPort.parser(body, offset)
            # A status message that overtook this reply is the newer of the two.
            self.ports.setdefault(description.port_no, codec.decode_port(description))
            offset += max(description.length, ofp.OFP_PORT_SIZE)

    async def read_tables(self) -> Tables:
        """Find out what the switch holds, whatever it was last told."""
        requests = (
            parser.OFPFlowDescStatsRequest(PROTOCOL),
            parser.OFPGroupDescStatsRequest(PROTOCOL),
            parser.OFPMeterDescStatsRequest(PROTOCOL),
        )
        flows, groups, meters = await asyncio.gather(*map(self._connection.dump_records, requests))
        self._read_at = time.monotonic()
        self._installed = Tables(
            dict(map(codec.decode_flow, flows)),
            dict(map(codec.decode_group, groups)),
            dict(map(codec.decode_meter, meters)),
        )
        return self._installed

    async def program(self, wanted: Tables) -> int:
        """Forward as `wanted` says, atomically. Returns how many changes that took.

        Groups that fall out of use linger. The datapath turns what it has cached for a deleted
        select group into drops, and these would eat packets if the group came back soon.
        """
        installed = self._installed or await self.read_tables()
        expiry = time.monotonic() + _LINGER_SECONDS
        unused = installed.groups.keys() - wanted.groups.keys()
        self._lingering = {group: self._lingering.get(group, expiry) for group in unused}
        return await self._apply(
            installed, replace(wanted, groups=installed.groups | wanted.groups)
        )

    async def repair(self, wanted: Tables) -> int:
        """Undo what others have done since `program`, and delete groups that have lingered long
        enough. Returns how many changes the first took."""
        installed, now = await self.read_tables(), time.monotonic()
        lingering = self._lingering.keys() & installed.groups.keys()
        self._lingering = {
            key: self._lingering[key] for key in lingering if self._lingering[key] > now
        }
        kept = {key: installed.groups[key] for key in self._lingering}
        changes = await self._apply(installed, replace(wanted, groups=kept | wanted.groups))
        return changes - (len(lingering) - len(kept))

    async def _apply(self, installed: Tables, tables: Tables) -> int:
        # Until the switch confirms, what it holds is not known, and would have to be read again.
        self._installed = None
        changes = diff(installed, tables)
        # Open vSwitch takes no meter in a bundle, and deletes a meter's flows along with it.
        await self._connection.apply(list(codec.meter_settings(changes)))
        forms, accepted, self._accepted = changes.forms(), self._accepted, set()
        await self._connection.commit(list(codec.bundled(changes)), forms <= accepted)
        self._accepted = accepted | forms
        await self._connection.apply(list(codec.meter_deletions(changes)))
        self._installed = tables
        return len(changes)

    def send(self, port: int, packet: bytes) -> None:
        self._connection.send(codec.packet_out(port, packet))

    async def port_counters(self) -> dict[int, PortCounters]:
        request = parser.OFPPortStatsRequest(PROTOCOL, 0, ofp.OFPP_ANY)
        replies = await self._connection.dump_records(request)
        ports = (parser.OFPPortStats.parser(record, 0) for record in replies)
        return {port.port_no: PortCounters(port.tx_bytes, port.rx_bytes) for port in ports}

    async def flow_counters(self, table: int) -> dict[Match, FlowCounters]:
        """What each entry of `table` has matched. Open vSwitch refreshes this twice a second."""
        request = parser.OFPFlowDescStatsRequest(PROTOCOL, table_id=table)
        replies = await self._connection.dump_records(request)
        return {codec.decode_flow(each)[0]: codec.decode_counters(each) for each in replies}
