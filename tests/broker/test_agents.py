"""The broker's agent service, over real gRPC, with scripted agents."""

import asyncio

import grpc
import pytest

from nines_broker.agents import Agents
from nines_protos.traffic import Traffic
from nines_protos.v1 import agent_pb2 as pb
from nines_protos.v1 import agent_pb2_grpc
from nines_protos.v1.intent_pb2 import RateLimit
from nines_protos.v1.site_pb2 import Acknowledgement, SourceCounters
from nines_rpc.channels import listen
from nines_rpc.security import Security

GOLD = Traffic("10.0.2.0/24", 46)


@pytest.fixture
def agents():
    return Agents("A", 2, Security(), lambda: None, lambda: None)


@pytest.fixture
async def attach(agents, tmp_path):
    address = f"unix:{tmp_path}/s"
    server = grpc.aio.server()
    agent_pb2_grpc.add_HostServiceServicer_to_server(agents, server)
    listen(server, address)
    await server.start()

    async def attach(host, unanswered=(), share=None):
        call = agent_pb2_grpc.HostServiceStub(channel).Attach()
        held = [RateLimit(destination=GOLD.selector(), bits_per_second=share)] if share else []
        await call.write(pb.HostReport(hello=pb.HostHello(host=host, limits=held)))
        state = pb.HostState(interface_up=True, unanswered=unanswered)
        await call.write(pb.HostReport(state=state))
        return call

    async with grpc.aio.insecure_channel(address) as channel:
        yield attach
    await server.stop(None)


async def until(condition):
    async with asyncio.timeout(10):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


async def next_limit(call):
    return (await asyncio.wait_for(call.read(), 10)).limits[0].bits_per_second


async def count(call, offered, sent):
    source = SourceCounters(destination=GOLD.selector(), offered_bytes=offered, sent_bytes=sent)
    await call.write(pb.HostReport(telemetry=pb.HostTelemetry(sources=[source])))


async def test_an_agent_hears_nothing_before_the_first_intent(agents, attach):
    call = await attach("one")
    await until(lambda: agents.online == 1)
    agents.probe([pb.ProbeTarget(link="a")])

    agents.limit({GOLD: 100})

    orders = await call.read()
    assert (orders.version, len(orders.limits), len(orders.probes)) == (1, 1, 1)


async def test_a_limit_follows_the_hosts_and_what_they_offer(agents, attach):
    agents.limit({GOLD: 100})
    busy = await attach("busy")
    assert await next_limit(busy) == 100
    idle = await attach("idle")
    assert (await next_limit(busy), await next_limit(idle)) == (50, 50)

    await count(busy, 0, 0)
    await count(busy, 10**9, 10)
    await until(agents.counters)
    agents.rebalance()
    assert (await next_limit(busy), await next_limit(idle)) == (95, 5)


async def test_a_dead_agents_share_is_set_aside_until_its_host_is_given_up(
    agents, attach, monkeypatch
):
    one, two = await attach("one", share=70), await attach("two", share=30)
    await until(lambda: agents.online == 2)
    agents.limit({GOLD: 100})
    assert (await next_limit(one), await next_limit(two)) == (70, 30)

    two.cancel()
    await until(lambda: agents.online == 1)
    agents.limit({GOLD: 80})
    assert await next_limit(one) == 50

    monkeypatch.setattr("nines_broker.agents._DETACHED_SECONDS", 0)
    two = await attach("two")
    assert await next_limit(two) == 30
    two.cancel()
    assert await next_limit(one) == 80


async def test_a_restarted_broker_waits_for_all_agents_and_leaves_their_shares(agents, attach):
    starting = asyncio.create_task(agents.wait_for_startup())
    one = await attach("one", share=70)
    await until(lambda: agents.online == 1)
    agents.limit({GOLD: 100})
    assert agents.busy

    two = await attach("two", share=30)

    assert (await next_limit(one), await next_limit(two)) == (70, 30)
    starting.cancel()


async def test_a_bad_report_ends_that_stream_only(agents, attach):
    agents.limit({GOLD: 100})
    sound, faulty = await attach("sound"), await attach("faulty")
    await until(lambda: agents.online == 2)
    nonsense = SourceCounters(destination=Traffic("no prefix").selector())

    await faulty.write(pb.HostReport(telemetry=pb.HostTelemetry(sources=[nonsense])))

    await until(lambda: agents.online == 1)
    assert not sound.done()


async def test_the_site_is_busy_until_every_agent_has_answered(agents, attach):
    calls = [await attach("one"), await attach("two")]
    await until(lambda: agents.online == 2)
    agents.limit({GOLD: 100})

    for call, error in zip(calls, ["no room", ""], strict=True):
        assert agents.busy
        answer = Acknowledgement(version=(await call.read()).version, error=error)
        await call.write(pb.HostReport(acknowledgement=answer))
        await until(lambda: agents.error == "host one: no room")
    await until(lambda: not agents.busy)

    agents.limit({GOLD: 100})
    assert not agents.busy


async def test_an_agent_that_never_answers_is_dismissed(agents, attach, monkeypatch):
    agents.limit({GOLD: 100})
    call = await attach("hung")
    await call.read()
    agents.drop_unresponsive()
    await until(lambda: agents.online == 1)
    assert agents.busy

    monkeypatch.setattr("nines_broker.agents._ANSWER_SECONDS", 0)
    agents.drop_unresponsive()

    await until(lambda: not agents.busy)


async def test_a_link_is_suspect_only_if_no_agent_hears_from_it(agents, attach):
    calls = [await attach("one", ["a", "b"]), await attach("two", ["b", "c"])]
    await until(lambda: agents.online == len(calls))

    assert agents.unanswered == {"b"}


async def test_totals_survive_a_counter_that_restarts(agents, attach):
    agents.limit({GOLD: 100})
    call = await attach("one")

    for offered, sent in [(5000, 4000), (5300, 4200), (40, 30)]:
        await count(call, offered, sent)

    await until(lambda: [c.offered_bytes for c in agents.counters()] == [340])
    assert agents.counters()[0].sent_bytes == 230


async def test_a_second_agent_for_a_host_replaces_the_first(agents, attach):
    agents.limit({GOLD: 100})
    first = await attach("one")
    await first.read()

    second = await attach("one")

    assert await first.read() is grpc.aio.EOF
    assert await next_limit(second) == 100
