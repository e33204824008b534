import grpc
import pytest

from nines_protos import channels
from nines_protos.channels import Outbox, checked_address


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

    async def converse(channel):
        nothing = grpc.aio.Metadata()
        raise grpc.aio.AioRpcError(grpc.StatusCode.UNAVAILABLE, nothing, nothing, reasons.pop(0))

    with pytest.raises(IndexError):
        await channels.stay_attached(address, converse)
    await server.stop(None)

    logged = [line.rpartition(": ")[2] for line in caplog.messages if "detached" in line]
    assert logged == ["not the leader", "internal error"]


@pytest.mark.parametrize("address", ["localhost:50051", "[::1]:1", "unix:/run/a b", "unix:here"])
def test_good_addresses(address):
    assert checked_address(address) == address


@pytest.mark.parametrize("address", ["", "localhost", ":80", "host:port", "host:65536", "unix:"])
def test_bad_addresses(address):
    with pytest.raises(ValueError, match="HOST:PORT or unix:PATH"):
        checked_address(address)
