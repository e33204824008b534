"""The lab again, wired for VxLAN. The lab's labels serve as the tunnels' 12 bits of the VNI."""

import os
import time

import pytest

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
    Lab,
    capture,
    expect_steady,
    intent,
    label,
    limit,
    lost_since,
    over,
    route,
    udp,
)

pytestmark = pytest.mark.emulation


@pytest.fixture(scope="module")
def shared_lab():
    with Lab.start(f"vxlan-{os.getpid()}", vxlan=True) as lab:
        yield lab


def vni(demand, tunnel):
    return demand << 12 | tunnel


def test_full_size_tcp_crosses_a_transit_site(lab):
    lab.install(A, route(B, over(AC, push=[vni(1, VIA_C_TO_B)])))
    lab.install(B, route(A, over(CB, push=[vni(2, VIA_C_TO_A)])))

    lab.expect_full_size_tcp(A, B)


def test_each_bucket_sets_its_vni_and_transit_matches_only_the_tunnels_bits(lab):
    gold, bulk, direct = vni(4095, VIA_C_TO_B), vni(7, VIA_C_TO_B), vni(7, HOME)
    lab.install(
        A,
        route(B, over(AC, push=[gold]), ports=(5000, 5009)),
        route(B, over(AC, 1, [bulk]), over(UPPER, 3, [direct])),
        limits=[limit(B, 1, ports=(5000, 5009), metered=True)],
    )

    def passing_and_lost():
        start = time.time()
        return capture(lab.wan, CB, 1000), lost_since(traffic, start)

    with lab.traffic(udp(A, B, 500, port=5005), udp(A, B, 2000)) as traffic:
        assert capture(lab.wan, UPPER, 50).keys() == {direct}
        expect_steady(passing_and_lost, (pytest.approx({gold: 500, bulk: 500}, abs=80), []))


def test_a_transit_switch_splits_and_turns_packets_back(lab):
    lab.install(C, labels=[label(200, over(AC, pop=True, push=[vni(3, 201)]))])
    split = label(201, over(UPPER, 3, [HOME], pop=True), over(LOWER, 1, [HOME], pop=True))
    lab.install(A, route(B, over(AC, push=[200])), labels=[split])

    shares = lab.split(A, udp(A, B, 2000), packets=1500)

    assert shares == pytest.approx({AC: 0.5, UPPER: 0.375, LOWER: 0.125}, abs=0.04)


def test_the_switch_alone_fails_over_and_both_kinds_of_failure_are_found(lab):
    lab.install(A, route(B, over(UPPER), backups=[over(AC, push=[VIA_C_TO_B])]))

    lab.wan.fail([UPPER])
    lab.wan.fail([LOWER], silent=True)

    for site in (A, B):
        lab.wait_for_faults(site, {UPPER: "carrier", LOWER: "probes"})
    assert lab.split(A, udp(A, B, 500), packets=50) == {AC: 1}
    lab.wan.restore([UPPER, LOWER])
    lab.wait_for_faults(A, {})
    assert lab.split(A, udp(A, B, 500), packets=50) == {UPPER: 1}


def test_tunnelled_data_keeps_a_link_up_and_a_carriers_frames_do_not(lab):
    lab.expect_a_carriers_frames_to_keep_no_link_up()
    lab.reset()
    lab.expect_data_alone_to_keep_a_link_up()


def test_a_links_capacity_does_not_count_the_outer_headers(lab):
    lab.install(A, route(B, over(THIN)))

    lab.expect_delivery({udp(A, B, 1250, size=200): 0.5}, tolerance=0.04)


def test_a_restarted_broker_changes_nothing_and_refuses_mpls(lab):
    lab.install(A, route(B, over(UPPER), over(AC, push=[vni(9, VIA_C_TO_B)])))
    tables = lab.tables(A)

    lab.restart_broker(A)
    lab.wait_until_in_force(A)

    assert "it is for MPLS, but the broker is wired for VxLAN" in lab.refusal(A, intent(A))
    assert "after 0 changes" in lab.log(lab.brokers[A])
    assert lab.tables(A) == tables
