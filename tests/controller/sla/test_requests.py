"""Requests for bandwidth on a live controller, with the BATE paper's four datacenters."""

import signal
import time

import pytest

from nines import load_network, make_plan
from nines.admission import Bandwidth, Request, decide, open_book
from nines_controller.intents import Numbering, compiler_for
from nines_controller.intents.labels import OutOfLabelsError, assign_labels
from nines_controller.intents.requests import numbered
from nines_protos.v1 import operator_pb2 as api
from nines_protos.v1.intent_pb2 import ENCAPSULATION_VXLAN, Intent
from tests.controller.rig import eventually

FOUR = "example:four-datacenters"


def asking(name, gigabits, availability, **more):
    pair = {"source": "DC1", "target": "DC4", "rate": gigabits * 1000}
    return api.BandwidthRequest(name=name, availability=availability, bandwidth=[pair], **more)


def metered(broker):
    limits = broker.held.limits
    return {k.destination.ports.first: k.bits_per_second / 1e9 for k in limits if k.metered}


async def listed(controller):
    reply = await controller.operator.ListRequests(api.ListRequestsRequest(), wait_for_ready=True)
    return {status.request.name: status for status in reply.requests}


@pytest.mark.parametrize("encapsulation", ["mpls", "vxlan"])
async def test_the_life_of_two_requests(controllers, ctl, encapsulation):
    controller = await controllers(
        FOUR, "--scheme", "bate", "--encapsulation", encapsulation
    ).start()
    brokers, submit = await controller.attach(), controller.operator.SubmitRequest
    refunds = [{"below": 0.9, "refund": 0.25}]
    first = await submit(asking("user1", 6, 0.99))
    second = await submit(asking("user2", 12, 0.9, price=100, refunds=refunds))
    assert (await submit(asking("user1", 6, 0.99))).status.start == first.status.start
    planned = [verdict.status.planned_availability for verdict in (first, second)]
    assert planned == pytest.approx([0.998999, 0.959038], abs=1e-6)
    refusal = await submit(asking("user3", 3, 0.9))
    assert (refusal.cause, refusal.lower_rate.bandwidth[0].rate) == ("capacity", 2000)
    one, two = first.status.ports.first, second.status.ports.first
    await controller.settled()
    assert metered(brokers["DC1"]) == {one: 6, two: 12}
    assert "--force" in (await ctl(controller, "drain", "DC1-DC2", status=1)).stderr

    brokers["DC1"].report(["DC1-DC2"])
    await controller.settled(["DC1-DC2"])
    assert metered(brokers["DC1"]) == {one: 6, two: 4}

    async def owed():
        return (await controller.metrics())["nines_request_refund", "user2"] == 25

    await eventually(owed)
    await controller.until(lambda status: time.time() > status.reactions[-1].decided_at + 2.5)
    controller.stop(signal.SIGKILL)
    await controller.start()
    returned = await controller.attach(down=["DC1-DC2"])
    await controller.settled(["DC1-DC2"])
    assert {site: (len(b.intents), b.held) for site, b in returned.items()} == {
        site: (1, broker.held) for site, broker in brokers.items()
    }
    statuses = await listed(controller)
    assert (statuses["user1"].sla, statuses["user2"].sla) == ("met", "at-risk")

    for _ in range(2):
        await controller.operator.CancelRequest(api.CancelRequestRequest(name="user2"))
    await controller.settled(["DC1-DC2"])
    assert metered(returned["DC1"]) == {one: 6}
    cancelled = (await listed(controller))["user2"]
    assert (cancelled.state, cancelled.sla) == ("cancelled", "missed")


async def test_a_request_starts_and_ends_on_time_beside_standing_flows(controllers, ctl):
    controller = await controllers("example:wan12").start()
    broker = (await controller.attach())["DUB"]
    before = broker.held
    flags = "--name", "copy", "--from", "DUB", "--to", "FRA", "--availability", "99%"
    refusal = await ctl(controller, "request", "submit", *flags, "--rate", "9T", status=1)
    assert "it could have" in refusal.stdout
    more = "--rate", "5G", "--duration", "3s", "--ports", "5201", "--refund", "99%=10%", "--json"
    assert (await ctl(controller, "request", "submit", *flags, *more))["requests"][0]["admitted"]
    await eventually(
        lambda: any(k.metered and k.bits_per_second for i in broker.intents for k in i.limits)
    )
    await eventually(lambda: broker.held == before)
    assert "ended" in (await ctl(controller, "request", "list")).stdout
    assert "ports 5201-5201" in (await ctl(controller, "request", "show", "copy")).stdout


async def test_a_bad_submission_admits_nothing(controllers, triangle, ctl, tmp_path):
    controller = await controllers(triangle, "--scheme", "smore").start()
    line = "- {{name: to-{0}, availability: 50%, bandwidth: [{{from: B, to: {0}, rate: 1}}]}}\n"
    (file := tmp_path / "requests.yaml").write_text(line.format("C") + line.format("Q"))
    for arguments, message in [
        ([file], f"{file}:2"),
        ([file, "--duration", "1h"], "no options"),
        (["--name=\udcff", "--from=B", "--to=C", "--rate=1", "--availability=50%"], "not UTF-8"),
    ]:
        assert message in (await ctl(controller, "request", "submit", *arguments, status=2)).stderr
    assert not await listed(controller)

    file.write_text(line.format("C"))
    assert "to-C: admitted" in (await ctl(controller, "request", "submit", file)).stdout
    metrics = await controller.metrics()
    assert metrics["nines_request_sla_status", "to-C", "at-risk"] == 0
    assert ("nines_request_delivered_bytes_per_second", "to-C") not in metrics


def test_a_vni_holds_the_demand_above_the_tunnel():
    plan = make_plan(load_network("example:wan12"))
    compiler = compiler_for(plan, Numbering(vxlan=True))
    whole = compiler.whole(compiler.changing(plan.respond()))
    intents = {site: Intent.FromString(body) for site, body in whole.items()}
    demands = []
    for intent in intents.values():
        assert intent.encapsulation == ENCAPSULATION_VXLAN
        peers = {adjacency.link: intents[adjacency.peer_site] for adjacency in intent.adjacencies}
        for route in intent.routes:
            buckets = [*route.forwarding.buckets, *route.forwarding.backups]
            assert all(
                b.push[0] & 0xFFF in {r.label for r in peers[b.link].labels} for b in buckets
            )
            (demand,) = {bucket.push[0] >> 12 for bucket in buckets}
            assert (0 < demand < 4096) == route.destination.HasField("dscp")
            demands.append(demand)
    assert len(set(demands) - {0}) == len(plan.network.flows)


def test_ids_run_out_with_a_refusal_and_never_collide_or_move():
    space, labels = range(16, 116), {}
    for first in range(0, 200, 20):
        later = assign_labels(
            [("tunnel", str(n)) for n in range(first, first + 100)], space, labels
        )
        assert sorted(later.values()) == list(space)
        assert all(later[meaning] == label for meaning, label in labels.items() if meaning in later)
        labels = later

    book = open_book(make_plan(load_network(FOUR), "bate"))
    book = decide(book, Request("r", 0.5, (Bandwidth("DC1", "DC4", 1),)), 0).book
    crowd = type(book)(book.supply, {}, {str(n): book.bookings["r"] for n in range(1025)})
    assert numbered(crowd, Numbering(for_requests=True)).numbers
    with pytest.raises(OutOfLabelsError, match="1,025 demands need an id, and there are 1,024"):
        numbered(crowd, Numbering(vxlan=True, for_requests=True))
