"""One OpenFlow 1.5 connection over an asyncio stream: requests, replies and bundles."""

import asyncio
import itertools
import ssl
import struct
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from nines_broker.codec import HEADER, PROTOCOL, Message, encode, frame, ofp, parser, records
from nines_rpc.security import AUTHORITY, CERTIFICATE, KEY, Identity, Security, is_local

__all__ = ["Connection", "RefusedError", "Tls", "connect", "tls_for"]

_TIMEOUT_SECONDS = 15

_LONGEST_REPLY_BYTES = 256 << 20
_ATOMIC = ofp.OFPBF_ATOMIC | ofp.OFPBF_ORDERED


class RefusedError(Exception):
    """The switch answered with an error."""


class Tls(NamedTuple):
    context: ssl.SSLContext
    server_name: str


@dataclass
class _Exchange:
    """Messages sent under one transaction id, of which the last is answered."""

    reply_type: int
    done: asyncio.Future[None]
    body: bytearray = field(default_factory=bytearray)
    errors: list[str] = field(default_factory=list)


class Connection:
    """Every method raises OSError once the connection is lost."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._ids = (1 + count % 0xFFFFFFFF for count in itertools.count())
        self._exchanges: dict[int, _Exchange] = {}

    async def handshake(self) -> None:
        self._send(0, frame(ofp.OFPT_HELLO))
        version, kind, _, _ = await self._receive()
        if kind != ofp.OFPT_HELLO or version < ofp.OFP_VERSION:
            raise ConnectionError("it does not offer OpenFlow 1.5; set protocols=OpenFlow15")
        # Open vSwitch tells a client that dialled in nothing of its ports until this is nonzero.
        self._send(0, encode(parser.OFPSetConfig(PROTOCOL, miss_send_len=128)))

    async def listen(self, handlers: Mapping[int, Callable[[Message], None]]) -> None:
        """Dispatch what the switch sends, by its type. No request completes unless this runs."""
        while True:
            version, kind, xid, message = await self._receive()
            if kind == ofp.OFPT_ECHO_REQUEST:
                self._send(xid, frame(ofp.OFPT_ECHO_REPLY, message[HEADER.size :]))
            elif handle := handlers.get(kind):
                handle(parser.msg_parser(PROTOCOL, version, kind, len(message), xid, message))
            elif (exchange := self._exchanges.get(xid)) and not exchange.done.done():
                _advance(exchange, kind, message)

    @asynccontextmanager
    async def answering(self) -> AsyncIterator[None]:
        """Listen just for the replies to the requests in the block. A refusal is an OSError."""
        listening = asyncio.create_task(self.listen({}))
        try:
            yield
        except RefusedError as error:
            raise OSError(str(error)) from None
        finally:
            listening.cancel()
            await asyncio.gather(listening, return_exceptions=True)

    async def dump(self, request: Message) -> bytes:
        """The body of a multipart reply, all parts joined."""
        return await self._exchange(next(self._ids), [encode(request)], ofp.OFPT_MULTIPART_REPLY)

    async def dump_records(self, request: Message) -> list[bytes]:
        return list(records(await self.dump(request)))

    def send(self, message: bytes) -> None:
        """Send a message whose fate does not matter."""
        self._send(0, message)

    async def apply(self, modifications: Sequence[bytes]) -> None:
        """Make the modifications one by one. Those that the switch accepts stay, whatever else."""
        if modifications:
            messages = [*modifications, frame(ofp.OFPT_BARRIER_REQUEST)]
            await self._exchange(next(self._ids), messages, ofp.OFPT_BARRIER_REPLY)

    async def commit(self, modifications: Sequence[bytes], validated: bool = False) -> None:
        """Make all of the modifications at once, or none of them.

        A switch commits a bundle without the messages that it cannot parse, so it takes a round
        trip to hear of any first. `validated` skips that: it has accepted every such form before.
        """
        if not modifications:
            return
        # One id serves the bundle, its messages and the messages inside those, as the last must.
        xid = next(self._ids)

        def control(command: int) -> bytes:
            body = struct.pack(ofp.OFP_BUNDLE_CTRL_MSG_PACK_STR, xid, command, _ATOMIC)
            return frame(ofp.OFPT_BUNDLE_CONTROL, body)

        add = struct.pack(ofp.OFP_BUNDLE_ADD_MSG_0_PACK_STR, xid, _ATOMIC)
        staged = [
            control(ofp.OFPBCT_OPEN_REQUEST),
            *(frame(ofp.OFPT_BUNDLE_ADD_MESSAGE, add + _stamped(m, xid)) for m in modifications),
        ]
        commit, barrier = control(ofp.OFPBCT_COMMIT_REQUEST), frame(ofp.OFPT_BARRIER_REQUEST)
        if validated:
            await self._exchange(xid, [*staged, commit, barrier], ofp.OFPT_BARRIER_REPLY)
            return
        try:
            await self._exchange(xid, [*staged, barrier], ofp.OFPT_BARRIER_REPLY)
        except RefusedError:
            self._send(0, control(ofp.OFPBCT_DISCARD_REQUEST))
            raise
        await self._exchange(xid, [commit], ofp.OFPT_BUNDLE_CONTROL)

    async def _exchange(self, xid: int, messages: list[bytes], reply_type: int) -> bytes:
        exchange = _Exchange(reply_type, asyncio.get_running_loop().create_future())
        self._exchanges[xid] = exchange
        try:
            self._send(xid, *messages)
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                await exchange.done
        finally:
            del self._exchanges[xid]
        if exchange.errors:
            raise RefusedError(f"the switch refused: {exchange.errors[0]}")
        return bytes(exchange.body)

    def _send(self, xid: int, *messages: bytes) -> None:
        self._writer.write(b"".join(_stamped(message, xid) for message in messages))

    async def _receive(self) -> tuple[int, int, int, bytes]:
        try:
            header = await self._reader.readexactly(HEADER.size)
            version, kind, length, xid = HEADER.unpack(header)
            body = await self._reader.readexactly(max(0, length - HEADER.size))
        except asyncio.IncompleteReadError:
            raise ConnectionError("it closed the connection") from None
        return version, kind, xid, header + body


def _stamped(message: bytes, xid: int) -> bytes:
    return message[:4] + xid.to_bytes(4) + message[HEADER.size :]


def _advance(exchange: _Exchange, kind: int, message: bytes) -> None:
    if kind == ofp.OFPT_ERROR:
        error_type, code = struct.unpack_from("!HH", message, HEADER.size)
        exchange.errors.append(ofp.ofp_error_code_to_str(error_type, code))
        # A barrier is answered whatever went wrong before it. Other requests end with the error.
        finished = exchange.reply_type != ofp.OFPT_BARRIER_REPLY
    elif kind == ofp.OFPT_MULTIPART_REPLY:
        _, flags = struct.unpack_from("!HH", message, HEADER.size)
        exchange.body += message[ofp.OFP_MULTIPART_REPLY_SIZE :]
        if len(exchange.body) > _LONGEST_REPLY_BYTES:
            raise ConnectionError("it sent an endless reply")
        finished = not flags & ofp.OFPMPF_REPLY_MORE
    else:
        finished = kind == exchange.reply_type
    if finished:
        exchange.done.set_result(None)


def tls_for(address: str, security: Security, site: str) -> Tls | None:
    """How to secure the way to a switch, if at all. Raises OSError if it would not be safe."""
    if not address.startswith("ssl:"):
        if not (security.insecure or is_local(address.removeprefix("tcp:"))):
            raise OSError(f"{address} is not on loopback: use ssl:HOST:PORT, or else --insecure")
        return None
    if security.tls is None:
        raise OSError(f"{address} needs --tls DIR")
    security.check(address)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(security.tls / AUTHORITY)
    context.load_cert_chain(security.tls / CERTIFICATE, security.tls / KEY)
    # A switch and its broker are one party, and show the same certificate.
    return Tls(context, Identity("broker", site).server_name)


@asynccontextmanager
async def connect(address: str, tls: Tls | None = None) -> AsyncIterator[Connection]:
    """Dial a switch at `unix:PATH`, or at `HOST:PORT` with `tcp:`, `ssl:` or nothing before it."""
    async with asyncio.timeout(_TIMEOUT_SECONDS):
        if address.startswith("unix:"):
            reader, writer = await asyncio.open_unix_connection(address.removeprefix("unix:"))
        else:
            host, _, port = address.removeprefix("tcp:").removeprefix("ssl:").rpartition(":")
            context, name = tls or (None, None)
            reader, writer = await asyncio.open_connection(
                host.strip("[]"), int(port), ssl=context, server_hostname=name
            )
    try:
        connection = Connection(reader, writer)
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            await connection.handshake()
        yield connection
    finally:
        writer.close()
