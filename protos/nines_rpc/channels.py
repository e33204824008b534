"""gRPC set-up that both ends of every stream agree on: keep-alives, back-off and flow control."""

import asyncio
import logging
import re
import socket
import time
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Coroutine, Hashable
from contextlib import suppress
from typing import Any, Generic, NoReturn, TypeVar

import grpc
from google.protobuf.message import DecodeError

from nines_rpc.handshake import diagnose
from nines_rpc.security import CONTROLLER, Identity, Security, client_credentials

__all__ = [
    "CHANNEL_OPTIONS",
    "RETRY_SECONDS",
    "SERVER_OPTIONS",
    "Outbox",
    "channel_options",
    "checked_address",
    "listen",
    "readable",
    "stay_attached",
]

log = logging.getLogger(__name__)

Message = TypeVar("Message")

RETRY_SECONDS = 0.5
_CONNECTING_SECONDS = 10
_RECURRING_SECONDS = 600

_LOCAL_ONLY = Security()

# A peer that vanishes without closing its connection is given up on within 20 seconds.
_KEEPALIVE = (
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
)
CHANNEL_OPTIONS = (
    *_KEEPALIVE,
    # Left alone, gRPC backs off to two minutes, and a restarted peer waits that long.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1_000),
    ("grpc.enable_http_proxy", 0),
    ("grpc.max_receive_message_length", 64 << 20),
)
SERVER_OPTIONS = (
    *_KEEPALIVE,
    # Left alone, a server hangs up on clients that ping more often than every five minutes.
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    # Two servers on one port would each get some of the clients.
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", 4 << 20),
    ("grpc.max_concurrent_streams", 1024),
)


def checked_address(address: str) -> str:
    """Return `address` if it is `HOST:PORT` or `unix:PATH`, and raise ValueError if not."""
    head, _, tail = address.rpartition(":")
    is_path = address.startswith("unix:") and address != "unix:"
    # The resolver takes no name with an empty or overlong label.
    is_host = head and ".." not in head and not re.search(r"^\.|[^.]{64}", head)
    if not is_path and not (is_host and tail.isdecimal() and int(tail) < 2**16):
        raise ValueError(f"expected HOST:PORT or unix:PATH, not {address!r}")
    return address


def listen(server: grpc.aio.Server, address: str, security: Security = _LOCAL_ONLY) -> None:
    """Bind `server` to `address`, or raise OSError."""
    credentials = security.server_credentials(address)
    if address.startswith("unix:"):
        # gRPC would unlink the socket of a live server without a word.
        with socket.socket(socket.AF_UNIX) as client:
            if client.connect_ex(address.removeprefix("unix:")) == 0:
                raise OSError(f"cannot listen on {address}: another process does")
    try:
        if credentials:
            server.add_secure_port(address, credentials)
        else:
            server.add_insecure_port(address)
    except RuntimeError:
        raise OSError(f"cannot listen on {address}: it is in use or does not exist") from None


def channel_options(peer: Identity) -> tuple[tuple[str, int | str], ...]:
    """For a TLS channel whose server must prove that it is `peer`."""
    return *CHANNEL_OPTIONS, ("grpc.ssl_target_name_override", peer.server_name)


async def stay_attached(
    address: str,
    run_stream: Callable[[grpc.aio.Channel], Awaitable[None]],
    security: Security = _LOCAL_ONLY,
    peer: Identity = CONTROLLER,
) -> NoReturn:
    """Run one stream after another to `peer` at `address`, for ever.

    A reason for losing it is not logged again while it keeps recurring. A peer that refuses at once
    has two that alternate: gRPC reports an internal error if it was still sending the hello.
    `security.check(address)` raises what this would, before anything has started.
    """
    if (files := security.files_for(address)) is None:
        async with grpc.aio.insecure_channel(address, CHANNEL_OPTIONS) as channel:
            await _keep_streaming(address, channel, run_stream, security, peer)
    while True:
        # A channel keeps its certificate, and the peer goes by that one's expiry.
        credentials = client_credentials(held := files.current)
        async with grpc.aio.secure_channel(address, credentials, channel_options(peer)) as channel:
            await _first_of(
                _keep_streaming(address, channel, run_stream, security, peer), files.replaced(held)
            )


async def _first_of(*work: Coroutine[Any, Any, None]) -> None:
    tasks = [asyncio.create_task(each) for each in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    for task in done:
        task.result()


async def _keep_streaming(
    address: str,
    channel: grpc.aio.Channel,
    run_stream: Callable[[grpc.aio.Channel], Awaitable[None]],
    security: Security,
    peer: Identity,
) -> NoReturn:
    recent: dict[str, float] = {}
    while True:
        try:
            if await _is_ready(channel):
                await run_stream(channel)
                reason = "it ended the stream"
            else:
                cause = await asyncio.to_thread(diagnose, address, security.tls, peer)
                reason = cause or "no connection; check that it runs, and its address"
        except DecodeError:
            reason = "it sent a message that cannot be read"
        except grpc.aio.AioRpcError as error:
            reason = f"{error.code().name}: {error.details()}"
        now = time.monotonic()
        recent = {said: at for said, at in recent.items() if now - at < _RECURRING_SECONDS}
        if reason not in recent:
            log.warning("detached from %s, and will keep trying: %s", address, reason)
        recent[reason] = now
        await asyncio.sleep(RETRY_SECONDS)


async def _is_ready(channel: grpc.aio.Channel) -> bool:
    """gRPC keeps dialling, and does not say why it fails."""
    with suppress(TimeoutError):
        async with asyncio.timeout(_CONNECTING_SECONDS):
            await channel.channel_ready()
    return channel.get_state() is grpc.ChannelConnectivity.READY


async def readable(replies: AsyncIterable[Message]) -> AsyncIterator[Message]:
    """Raises DecodeError where gRPC would yield None, at a message that it cannot parse."""
    async for reply in replies:
        if reply is None:
            raise DecodeError
        yield reply


class Outbox(Generic[Message]):
    """The messages waiting to go out on a stream: only the newest of each kind.

    Every message states something whole, so a slow reader loses nothing by skipping some, and the
    writer never blocks or queues without bound.
    """

    def __init__(self) -> None:
        self._waiting: dict[Hashable, Message] = {}
        self._changed = asyncio.Event()
        self._closed = False

    def put(self, message: Message, kind: Hashable = None) -> None:
        self._waiting[kind] = message
        self._changed.set()

    def close(self) -> None:
        self._closed = True
        self._changed.set()

    async def drain(self) -> AsyncIterator[Message]:
        """Yield messages as they come, until the outbox is closed."""
        while not self._closed:
            if self._waiting:
                yield self._waiting.pop(next(iter(self._waiting)))
            else:
                self._changed.clear()
                await self._changed.wait()
