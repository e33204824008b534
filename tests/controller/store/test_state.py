"""What survives a controller, with SQLite and with a real etcd."""

import asyncio
import os
import resource
import signal
import sqlite3
import ssl
from contextlib import aclosing

import grpc
import pytest

from nines_controller.store import StoreError
from nines_controller.store.etcd import EtcdStore
from nines_controller.store.sqlite import SqliteStore
from nines_protos.v1 import operator_pb2 as api
from tests.controller.rig import eventually


def demand(rate):
    return api.SetDemandsRequest(demands=[api.Demand(source="A", target="C", rate=rate)])


async def test_orders_accounts_and_the_plan_survive_sigkill(controllers, triangle):
    controller = await controllers(triangle).start()
    await controller.operator.SetDemands(demand(7))
    await controller.operator.Drain(api.DrainRequest(link="B-C", force=True))
    brokers = await controller.attach(down=["A-B"])
    await controller.settled(["A-B"])
    spent = 1 - 2.5 / (0.01 * 30 * 86400)
    await controller.until(lambda status: status.classes[0].error_budget < spent)
    controller.stop(signal.SIGKILL)

    await controller.start()
    status = await controller.status()
    assert [link.state for link in status.links] == ["down", "up", "drained"]
    assert status.classes[0].error_budget < 1
    assert (await controller.flows())["A", "C"].demand == 7
    returned = await controller.attach(down=["A-B"])
    await controller.settled(["A-B"])
    for site, broker in returned.items():
        assert (len(broker.intents), broker.held) == (1, brokers[site].held)


async def test_a_failure_while_the_controller_is_away_is_in_its_first_intent(controllers, triangle):
    controller = await controllers(triangle, "--start-grace", "60s").start()
    await controller.attach()
    controller.stop(signal.SIGKILL)
    await controller.start()
    unaware = asyncio.create_task(controller.attach(sites=["A"]))
    await controller.until(lambda status: status.sites[0].connected)
    await controller.attach(down=["A-B"], sites=["B", "C"])
    broker = (await unaware)["A"]
    assert (len(broker.intents), broker.links_in_use) == (1, {"A-C"})


async def test_a_change_that_cannot_be_stored_is_refused_and_does_not_happen(controllers, triangle):
    controller = await controllers(triangle).start()
    await controller.settled()
    unlimited = resource.RLIM_INFINITY
    resource.prlimit(controller.process.pid, resource.RLIMIT_FSIZE, (2048, unlimited))
    with pytest.raises(grpc.aio.AioRpcError) as refusal:
        await controller.operator.SetDemands(demand(3))
    assert "the change was not stored" in refusal.value.details()
    resource.prlimit(controller.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    await controller.operator.Undrain(api.UndrainRequest(link="A-B"))
    await controller.settled()
    assert (await controller.flows())["A", "C"].demand == 10


async def test_two_controllers_cannot_share_a_folder(controllers, triangle, command):
    controller = await controllers(triangle).start()
    refusal = await asyncio.to_thread(command, "nines-controller", *controller.arguments, status=2)
    assert "another controller" in refusal.stderr


def truncate(path):
    path.write_bytes(b"")


def scramble(path):
    path.write_bytes(path.read_bytes()[:4096] + b"\xff" * 8192)


def in_sql(statement):
    def edit(path):
        database = sqlite3.connect(path, isolation_level=None)
        database.execute(statement)
        database.close()

    return edit


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (truncate, "damaged"),
        (scramble, "restore a backup"),
        (in_sql("UPDATE documents SET value = substr(value, 1, 9)"), "orders is damaged"),
    ],
)
async def test_a_damaged_store_is_reported_and_left_alone(tmp_path, command, damage, message):
    store = SqliteStore(tmp_path)
    await store.put("orders", {"demands": [], "drained": ["A-B"]})
    await store.aclose()
    damage(file := tmp_path / "state.sqlite")
    damaged = file.read_bytes()
    places = "--state", tmp_path, "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"
    refusal = command("nines-controller", "example:triangle", *places, status=2)
    assert message in refusal.stderr
    assert str(file) in refusal.stderr
    assert file.read_bytes() == damaged


async def test_etcd_holds_large_values_and_fences_a_deposed_leader(etcd):
    first = EtcdStore([etcd], "/large", lease=2)
    second = EtcdStore(["127.0.0.1:1", etcd], "/large")
    large = os.urandom(1_300_000).hex()
    epoch = await first.campaign()
    renewing = asyncio.create_task(first.deposed())
    await first.put("plan", large)
    await first.put("plans", "another")
    renewing.cancel()
    assert await second.campaign() > epoch
    with pytest.raises(StoreError, match="no longer the leader"):
        await first.put("plan", "stale")
    assert await second.load("plan", str) == large
    await second.put("plan", "small")
    assert [await second.load(key, str) for key in ("plan", "plans", "x")] == [
        "small",
        "another",
        None,
    ]
    await first.aclose()
    await second.aclose()


async def test_etcd_is_never_reached_in_the_clear_when_certificates_are_given(etcd):
    tls = ssl.create_default_context()
    with pytest.raises(StoreError, match="need an https:// address"):
        EtcdStore([etcd], "/nines", tls)
    async with aclosing(EtcdStore([etcd.removeprefix("http://")], "/nines", tls)) as store:
        with pytest.raises(StoreError, match="etcd at https://"):
            await store.load("plan", str)


async def test_a_replica_takes_over_from_a_paused_leader(controllers, triangle, etcd, command):
    first = await controllers(triangle, "--etcd", etcd).start()
    second = await controllers(triangle, "--etcd", etcd).start("/healthz")
    assert (await second.get("/readyz"))[0] == 503
    assert (await second.metrics())[("nines_leader",)] == 0
    both = "ninesctl", "--controller", f"{first.address},{second.address}"
    await asyncio.to_thread(command, *both, "set-demand", "A", "C", "6")
    old = (await first.attach())["A"]
    triangle.write_text(triangle.read_text().replace("demand: 10Mbps", "demand: 3Mbps"))
    await eventually(lambda: min(limit.bits_per_second for limit in old.held.limits) == 3e6)
    await first.settled()

    first.process.send_signal(signal.SIGSTOP)
    await eventually(lambda: "leading in epoch" in second.log.read_text())
    flows = (await asyncio.to_thread(command, *both, "flows", "--json"))["flows"]
    assert [flow["demand"] for flow in flows] == [3, 6]
    new = (await second.attach())["A"]
    assert new.intents[0].epoch > old.intents[-1].epoch > 0
    await second.settled()
    assert (len(new.intents), new.held) == (1, old.held)

    first.process.send_signal(signal.SIGCONT)
    await eventually(lambda: "no longer the leader" in first.log.read_text())
    with pytest.raises(grpc.aio.AioRpcError, match="not the leader"):
        await first.operator.SetDemands(demand(1))
