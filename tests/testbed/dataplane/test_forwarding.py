"""Real packets through real switches that brokers have programmed."""

import socket
import time

import pytest

from nines_broker import codec, openflow
from nines_broker.rules import Action, Op, Tables, diff, match
from nines_protos.v1.intent_pb2 import Bucket
from tests.testbed.lab import (
    AC,
    CB,
    HOME,
    LOWER,
    THIN,
    UPPER,
    VIA_C_TO_A,
    VIA_C_TO_B,
    A,
    B,
    C,
    intent,
    label,
    lost_since,
    over,
    route,
    selector,
    transfer,
    udp,
)

pytestmark = pytest.mark.emulation


@pytest.mark.parametrize(
    ("weights", "tolerances"),
    [
        ((97, 2, 1), (0.012, 0.009, 0.007)),
        ((0.5, 0.3, 0.2), (0.03, 0.03, 0.03)),
        # Installed as they are, these would need more than 256 slots.
        ((700, 299, 1), (0.03, 0.03, 0.005)),
    ],
)
def test_udp_between_two_hosts_splits_by_weight(lab, weights, tolerances):
    links = UPPER, LOWER, AC
    labels = HOME, HOME, VIA_C_TO_B
    lab.install(A, route(B, *map(over, links, weights, [[each] for each in labels])))

    split = lab.split(A, udp(A, B, 3000), packets=6000)

    for link, weight, tolerance in zip(links, weights, tolerances, strict=True):
        assert split.get(link, 0) == pytest.approx(weight / sum(weights), abs=tolerance)


@pytest.mark.parametrize(
    ("there", "back"),
    [
        (over(UPPER), over(UPPER)),
        (over(LOWER), over(LOWER)),
        (over(THIN), over(THIN)),
        (over(AC, push=[VIA_C_TO_B]), over(CB, push=[VIA_C_TO_A])),
    ],
    ids=["upper", "lower", "thin", "via C"],
)
def test_full_size_tcp_crosses_every_tunnel(lab, there, back):
    lab.install(A, route(B, there))
    lab.install(B, route(A, back))

    lab.expect_full_size_tcp(A, B)


def test_dscp_picks_the_route_and_the_rest_take_the_default(lab):
    lab.install(A, route(B, over(UPPER), dscp=46), route(B, over(LOWER)), route(B, dscp=10))

    assert lab.split(A, udp(A, B, 500, dscp=46), packets=50) == {UPPER: 1}
    assert lab.split(A, udp(A, B, 500, dscp=0), packets=50) == {LOWER: 1}
    lab.expect_delivery({udp(A, B, 500, dscp=10): 0, udp(A, C, 500): 0}, tolerance=0, seconds=0.2)


def test_a_range_of_ports_wins_over_a_class_for_both_udp_and_tcp(lab):
    lab.install(A, route(B, over(UPPER), dscp=46), route(B, over(LOWER), ports=(5001, 5010)))
    lab.install(B, route(A, over(UPPER)))

    for port, link in {5000: UPPER, 5001: LOWER, 5010: LOWER, 5011: UPPER}.items():
        assert lab.split(A, udp(A, B, 1000, dscp=46, port=port), packets=20) == {link: 1}
    with lab.connection(A, B, port=5006) as (client, server):
        assert transfer(client, server, b"by the only route")[0] == b"by the only route"


def test_a_congested_link_leaves_other_links_alone(lab):
    lab.install(A, route(B, over(THIN), dscp=10), route(B, over(UPPER)))
    lab.install(B, route(A, over(THIN)))
    floods = {udp(A, B, 500, dscp=10, size=1500): 1 / 6, udp(B, A, 500, size=1500): 1 / 6}

    lab.expect_delivery(floods | {udp(A, B, 500, size=1500): 1}, seconds=2)


def test_the_switch_alone_survives_a_tunnel_and_its_alternatives_failing_together(lab):
    backups = over(THIN), over(AC, push=[VIA_C_TO_B])
    lab.install(A, route(B, over(UPPER, 3), over(LOWER, 1), backups=backups))
    tables, dead = lab.tables(A), {}

    for failing, survivor in [([UPPER], LOWER), ([LOWER, THIN], AC)]:
        lab.wan.fail(failing)
        dead |= dict.fromkeys(failing, "carrier")
        lab.wait_for_faults(A, dead)
        lab.expect_delivery({udp(A, B, 500): 1}, seconds=0.5)
        assert lab.split(A, udp(A, B, 500), packets=50) == {survivor: 1}
    assert lab.tables(A) == tables

    lab.wan.restore(dead)
    lab.wait_for_faults(A, {})
    assert lab.split(A, udp(A, B, 1000), packets=200).keys() == {UPPER, LOWER}


def test_a_buckets_backup_takes_that_buckets_share_and_no_other(lab):
    detour = over(AC, push=[HOME, 200])
    lab.install(A, route(B, over(UPPER, 3, backup=detour), over(LOWER, 7, backup=over(THIN))))
    lab.install(C, labels=[label(200, over(CB, pop=True, push=()))])

    lab.wan.fail([UPPER])
    lab.wait_for_faults(A, {UPPER: "carrier"})

    split = lab.split(A, udp(A, B, 3000), packets=2000)
    assert split == pytest.approx({AC: 0.3, LOWER: 0.7}, abs=0.05)


@pytest.mark.parametrize("count", [1, 2], ids=["whole", "split"])
def test_a_detour_may_start_back_over_the_link_that_a_packet_came_by(lab, count):
    back = over(AC, push=[201])
    lab.install(C, labels=[label(200, *[over(CB, push=(), backup=back)] * count)])
    lab.install(B, labels=[label(200, Bucket(weight=1, pop=True, deliver=True))])
    lab.install(
        A, route(B, over(AC, push=[200])), labels=[label(201, over(UPPER, pop=True, push=()))]
    )
    assert lab.split(A, udp(A, B, 1000), packets=50) == {AC: 1}

    lab.wan.fail([CB])
    lab.wait_for_faults(C, {CB: "carrier"})

    split = lab.split(A, udp(A, B, 1000), packets=300)
    assert split == pytest.approx({AC: 0.5, UPPER: 0.5}, abs=0.05)


def test_a_stack_of_three_labels_is_pushed_from_a_group_and_popped_hop_by_hop(lab):
    lab.install(A, route(B, over(AC, push=[202, 201, 200]), backups=[over(THIN)]))
    lab.install(C, labels=[label(200, over(CB, pop=True, push=()))])
    lab.install(B, labels=[label(201, over(LOWER, pop=True, push=()))])
    swap = label(202, over(UPPER, pop=True, push=[HOME]))
    lab.install(A, *lab.controller.intents[A].routes, labels=[swap])

    assert lab.split(A, udp(A, B, 500), packets=200) == pytest.approx(
        {AC: 0.5, UPPER: 0.5}, abs=0.05
    )


def test_a_transit_switch_splits_under_a_label(lab):
    lab.install(C, route(B, over(AC, push=[VIA_C_TO_B])))
    deliver_or_split = intent(A, labels=[label(VIA_C_TO_B, over(UPPER, 3, ()), over(LOWER, 1, ()))])
    lab.controller.send(A, deliver_or_split)
    lab.wait_until_in_force(A)

    split = lab.split(A, udp(C, B, 2000), packets=2000)

    assert split == pytest.approx({UPPER: 0.75, LOWER: 0.25}, abs=0.05)


def test_rewriting_a_route_under_traffic_loses_nothing(lab):
    shapes = [
        route(B, over(UPPER, 1), over(LOWER, 2)),
        route(B, over(UPPER, 5), over(LOWER, 2), backups=[over(THIN)]),
        route(B, over(LOWER), backups=[over(UPPER)]),
        route(B, over(LOWER)),
    ]
    # Unused groups linger. Replace those of earlier tests, whose paths have no label rules now.
    for shape in (*shapes, route(B, over(UPPER))):
        lab.install(A, shape)
    # Frames so small that the links have room for the backlog of a stalled switch.
    with lab.traffic(udp(A, B, 3000, size=64)) as traffic:
        start = time.time()
        for shape in shapes * 3:
            lab.install(A, shape)
        assert lost_since(traffic, start) == []


def test_a_malformed_intent_is_refused_whole(lab):
    lab.install(A, route(B, over(UPPER)))
    malformed = intent(A, [route(B, over(LOWER)), route(C, over(CB))])

    assert "'c-b' does not end at this site" in lab.refusal(A, malformed)


async def test_a_bundle_with_one_rejected_message_changes_nothing(lab):
    tables = lab.tables(A)
    sound = {match(7, 1): (Action(Op.OUTPUT, 2),)}
    # A label cannot be matched without the MPLS ethertype.
    rejected = {match(7, 2, mpls_label=16): ()}

    async with openflow.connect(lab.wan.openflow_address(A)) as connection, connection.answering():
        with pytest.raises(openflow.RefusedError, match="BAD_PREREQ"):
            await connection.commit(list(codec.bundled(diff(Tables(), Tables(sound | rejected)))))

    assert lab.tables(A) == tables


def test_counters_reach_the_controller(lab):
    source = selector(A, dscp=46, ports=(5, 12))
    lab.install(A, route(B, over(UPPER)))
    lab.install(B, arrivals=[source, selector(A, dscp=46)])
    with lab.wan.open_socket(A, socket.SOCK_DGRAM) as sender:
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 46 << 2)
        for port in [4, 13, *[5, 7, 9, 12] * 5]:
            sender.sendto(bytes(958), (lab.wan.layout.stations[B].address, port))

    def counted():
        telemetry = lab.controller.telemetry.get(B)
        return (
            telemetry and sum(a.delivered_bytes for a in telemetry.arrivals) >= 22_000 and telemetry
        )

    telemetry = lab.wait_for("counters", counted)
    assert [a.delivered_bytes for a in telemetry.arrivals] == [20_000, 2_000]
    assert telemetry.arrivals[0].source == source
    assert {each.link: each.received_bytes for each in telemetry.links}[UPPER] >= 20_080
