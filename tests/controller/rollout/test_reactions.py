"""Link events, from the brokers' reports to their acknowledgements."""

import asyncio

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from nines import load_network, make_plan, save_network
from nines_protos.v1.operator_pb2 import SetDemandsRequest
from tests.controller.rig import Broker, eventually
from tests.networks import random_network

WAN = "example:wan12"


def report(brokers, *down):
    for broker in brokers.values():
        broker.report(down)


async def test_what_is_installed_is_what_is_evaluated(controllers):
    controller, plan = await controllers(WAN).start(), make_plan(load_network(WAN))
    brokers = await controller.attach()
    healthy = {site: broker.held for site, broker in brokers.items()}
    prefix = {site.name: site.prefix for site in plan.network.sites}
    dscp = {known.name: known.dscp for known in plan.network.classes}

    for down in (["IAD-LON"], ["IAD-LON", "ORD-DUB", "SEA-SJC", "SIN-SYD"], []):
        report(brokers, *down)
        status = await controller.settled(down)
        assert list(status.reactions[-1].failed) == sorted(down)
        assert not any(broker.links_in_use & set(down) for broker in brokers.values())
        limits = {
            (site, limit.destination.prefix, limit.destination.dscp): limit.bits_per_second
            for site, broker in brokers.items()
            for limit in broker.held.limits
        }
        assert limits == {
            (flow.source, prefix[flow.target], dscp[flow.traffic_class]): pytest.approx(rate * 1e6)
            for flow, rate in zip(plan.network.flows, plan.respond(down).rates, strict=True)
        }
    assert {site: broker.held for site, broker in brokers.items()} == healthy
    for broker in brokers.values():
        versions = [intent.version for intent in broker.intents]
        assert versions == sorted(set(versions))


async def test_a_burst_of_events_coalesces_and_the_newest_state_wins(controllers):
    controller = await controllers(WAN, "--hold-down", 0).start()
    brokers = await controller.attach()
    before = (await controller.settled()).version
    for _ in range(50):
        brokers["IAD"].report(["IAD-LON"])
        brokers["IAD"].report([])
    brokers["IAD"].report(["IAD-FRA"])
    status = await controller.settled(["IAD-FRA"])
    assert status.version - before < 50
    assert "IAD-LON" in brokers["IAD"].links_in_use
    assert "IAD-FRA" not in brokers["IAD"].links_in_use


async def test_a_slow_site_delays_a_repair_once_and_a_failure_never(controllers):
    controller = await controllers(WAN, "--step-timeout", "1s").start()
    brokers = await controller.attach(down=["IAD-LON"])
    await controller.settled(["IAD-LON"])
    brokers["IAD"].stalled = True
    report(brokers)
    await eventually(lambda: "IAD-LON" in brokers["LON"].links_in_use)
    report(brokers, "DUB-LON")
    await eventually(lambda: "DUB-LON" not in brokers["LON"].links_in_use)
    status = await controller.until(
        lambda status: status.reactions[-1:] and status.reactions[-1].lost
    )
    assert [site.name for site in status.sites if not site.in_sync] == ["IAD"]
    assert not status.settled
    assert controller.log.read_text().count("going on without it") == 1


async def test_a_silent_broker_is_not_a_dead_site_and_catches_up_on_return(controllers, triangle):
    controller = await controllers(triangle).start()
    brokers = await controller.attach()
    version = (await controller.settled()).version
    brokers.pop("A").leave()
    status = await controller.until(lambda status: not status.sites[0].connected)
    assert (status.version, {link.state for link in status.links}) == (version, {"up"})
    report(brokers, "A-B")
    await controller.settled(["A-B"])
    returned = await controller.attach(sites=["A"])
    assert returned["A"].links_in_use == {"A-C"}


async def test_a_bad_stream_ends_alone_and_a_broker_speaks_only_for_its_links(
    controllers, triangle
):
    controller = await controllers(triangle).start()
    brokers = await controller.attach()
    stranger = Broker(controller.channel, "Z", [])
    assert await stranger.call.code() == grpc.StatusCode.NOT_FOUND
    brokers["A"].send(state={"links": [{"link": "B-C", "up": False}]})
    brokers["A"].send(hello={"site": "B"})
    assert await brokers["A"].call.code() == grpc.StatusCode.INVALID_ARGUMENT
    status = await controller.settled()
    assert [site.connected for site in status.sites] == [False, True, True]


async def test_a_second_broker_replaces_the_first(controllers, triangle):
    controller = await controllers(triangle, "--start-grace", 0).start()
    first, second = await controller.attach(sites=["A"]), await controller.attach(sites=["A"])
    assert await first["A"].call.code() == grpc.StatusCode.OK
    assert second["A"].held == first["A"].held
    assert (await controller.settled()).sites[0].connected


async def test_health_and_reflection(controllers, triangle):
    controller = await controllers(triangle).start()
    health = health_pb2_grpc.HealthStub(controller.channel)
    answer = await health.Check(health_pb2.HealthCheckRequest(service="nines.v1.SiteService"))
    assert answer.status == answer.SERVING
    questions = [
        reflection_pb2.ServerReflectionRequest(list_services=""),
        reflection_pb2.ServerReflectionRequest(file_containing_symbol="nines.v1.OperatorService"),
    ]
    call = reflection_pb2_grpc.ServerReflectionStub(controller.channel).ServerReflectionInfo(
        questions
    )
    listed, described = await asyncio.wait_for(_all(call), 30)
    assert "nines.v1.OperatorService" in [s.name for s in listed.list_services_response.service]
    assert b"SetDemands" in described.file_descriptor_response.file_descriptor_proto[0]


async def _all(call):
    return [reply async for reply in call]


async def test_failures_are_answered_while_a_long_plan_is_being_made(controllers, tmp_path):
    hard = random_network(2, sites=7, extra_links=4, classes=2, flows=15, load=0.9)
    save_network(hard.with_demands_scaled(0.1), tmp_path / "easy.yaml")
    controller = await controllers(tmp_path / "easy.yaml", "--method", "decomposition").start()
    brokers = await controller.attach()
    made_at = (await controller.settled()).plan.made_at
    demands = [flow.key._asdict() | {"rate": flow.demand} for flow in hard.flows]
    await controller.operator.SetDemands(SetDemandsRequest(demands=demands))
    report(brokers, "A-B")
    status = await controller.until(lambda status: status.reactions)
    assert (status.planning, status.plan.made_at) == (True, made_at)
    assert "A-B" not in brokers["A"].links_in_use
