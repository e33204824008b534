import asyncio

import grpc
import pytest

from nines_protos.v1.intent_pb2 import Intent
from nines_rpc import channels
from nines_rpc.channels import Outbox, checked_address


async def test_a_slow_reader_gets_the_newest_of_each_kind_in_order():
    outbox = Outbox()
    for kind, message in [("hello", "hi"), ("state", 1), ("telemetry", 2), ("state", 3)]:
        outbox.put(message, kind)
    stream = outbox.drain()

    assert [await anext(stream) for _ in range(3)] == ["hi", 3, 2]
    outbox.close()
    assert [message async for message in stream] == []


async def test_reasons_that_keep_recurring_are_logged_once(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(channels, "RETRY_SECONDS", 0)
    reasons = ["not the leader", "internal error"] * 3
    server = grpc.aio.server()
    channels.listen(server, address := f"unix:{tmp_path}/peer")
    await server.start()

    async def run_stream(channel):
        nothing = grpc.aio.Metadata()
        raise grpc.aio.AioRpcError(grpc.StatusCode.UNAVAILABLE, nothing, nothing, reasons.pop(0))

    with pytest.raises(IndexError):
        await channels.stay_attached(address, run_stream)
    await server.stop(None)

    logged = [line.rpartition(": ")[2] for line in caplog.messages if "detached" in line]
    assert logged == ["not the leader", "internal error"]


async def test_a_peer_that_cannot_be_reached_is_logged(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(channels, "_CONNECTING_SECONDS", 0.01)
    attaching = asyncio.create_task(channels.stay_attached(f"unix:{tmp_path}/absent", None))

    while "no connection; check" not in caplog.text:
        assert not attaching.done()
        await asyncio.sleep(0.01)
    attaching.cancel()


async def test_a_reply_that_cannot_be_parsed_ends_only_its_stream(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(channels, "RETRY_SECONDS", 0)
    replies, heard = [b"\xff", Intent(version=7).SerializeToString()], []

    async def answer(request, context):
        yield replies.pop(0)

    async def run_stream(channel):
        call = channel.unary_stream("/peer/call", response_deserializer=Intent.FromString)(b"")
        heard.extend([intent.version async for intent in channels.readable(call)])
        raise LookupError

    methods = {"call": grpc.unary_stream_rpc_method_handler(answer)}
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("peer", methods)])
    channels.listen(server, address := f"unix:{tmp_path}/peer")
    await server.start()
    with pytest.raises(LookupError):
        await channels.stay_attached(address, run_stream)
    await server.stop(None)

    assert heard == [7]
    assert "cannot be read" in caplog.text


@pytest.mark.parametrize("address", ["localhost:50051", "[::1]:1", "unix:/run/a b", "unix:here"])
def test_good_addresses(address):
    assert checked_address(address) == address


@pytest.mark.parametrize("address", ["", "localhost", ":80", "host:port", "host:65536", "unix:"])
def test_bad_addresses(address):
    with pytest.raises(ValueError, match="HOST:PORT or unix:PATH"):
        checked_address(address)
