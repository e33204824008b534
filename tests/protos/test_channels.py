import pytest

from nines_protos.channels import Outbox, checked_address


async def test_a_slow_reader_gets_the_newest_of_each_kind_in_order():
    outbox = Outbox()
    for kind, message in [("hello", "hi"), ("state", 1), ("telemetry", 2), ("state", 3)]:
        outbox.put(message, kind)
    stream = outbox.drain()

    assert [await anext(stream) for _ in range(3)] == ["hi", 3, 2]
    outbox.close()
    assert [message async for message in stream] == []


@pytest.mark.parametrize("address", ["localhost:50051", "[::1]:1", "unix:/run/a b", "unix:here"])
def test_good_addresses(address):
    assert checked_address(address) == address


@pytest.mark.parametrize("address", ["", "localhost", ":80", "host:port", "host:65536", "unix:"])
def test_bad_addresses(address):
    with pytest.raises(ValueError, match="HOST:PORT or unix:PATH"):
        checked_address(address)
