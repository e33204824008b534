"""Which links the brokers report as down, and which they must not."""

import os
import time

import pytest

from nines_testbed.emulation.layout import HOST_INTERFACE
from nines_testbed.emulation.wan import Wan
from tests.testbed.lab import AC, CB, HOME, LOWER, THIN, UPPER, A, B, C, Lab, over, route, udp

pytestmark = pytest.mark.emulation


def test_links_that_are_down_at_start_come_back():
    with Lab.start(f"cold-{os.getpid()}", down=[UPPER], silent=[LOWER]) as lab:
        lab.install(A, route(B, over(UPPER), over(LOWER)))
        lab.wait_for_faults(A, {UPPER: "carrier", LOWER: "probes"})

        lab.wan.restore([UPPER, LOWER])

        lab.wait_for_faults(A, {})
        lab.wait_for_faults(B, {})
        split = lab.split(A, udp(A, B, 1000), packets=500)
        assert split == pytest.approx({UPPER: 0.5, LOWER: 0.5}, abs=0.1)


@pytest.mark.parametrize(("silent", "cause"), [(False, "carrier"), (True, "probes")])
def test_both_ends_find_a_failure_and_its_repair(lab, silent, cause):
    lab.install(A, route(B, over(LOWER)))
    with lab.traffic(udp(A, B, 200)):
        start = time.time()
        lab.wan.fail([LOWER], silent)
        lab.wait_for_faults(A, {LOWER: cause})
        lab.wait_for_faults(B, {LOWER: cause})
        assert start < lab.controller.states[A].changed_at < time.time()

    lab.wan.restore([LOWER])

    lab.wait_for_faults(A, {})
    lab.wait_for_faults(B, {})
    assert lab.controller.ever_down == {LOWER}


def test_congestion_marks_no_link_down(lab):
    lab.install(A, route(B, over(THIN)))
    lab.daemons.stop(lab.agents[B])

    lab.expect_delivery({udp(A, B, 2000, size=1500): 1 / 24}, tolerance=0.01, seconds=2)

    lab.start_agent(B)
    assert lab.controller.ever_down == set()


@pytest.mark.parametrize("push", [[HOME], []], ids=["labelled", "plain"])
def test_a_link_that_carries_data_is_up_even_if_it_loses_every_probe(lab, push):
    lab.expect_data_alone_to_keep_a_link_up(push=push)


def test_a_carriers_own_frames_neither_hide_a_cut_nor_revive_the_link(lab):
    lab.expect_a_carriers_frames_to_keep_no_link_up()


def test_counters_that_are_refreshed_seldom_mark_no_link_down(lab):
    vsctl = "ovs-vsctl", f"--db=unix:{lab.wan.folder}/db.sock"
    lab.wan.run(None, *vsctl, "set", "open_vswitch", ".", "other_config:max-revalidator=1500")
    try:
        lab.expect_data_alone_to_keep_a_link_up()
    finally:
        lab.wan.run(None, *vsctl, "remove", "open_vswitch", ".", "other_config", "max-revalidator")


def test_a_restarted_broker_never_calls_a_silent_link_up(lab):
    def cut():
        lab.wan.fail([LOWER], silent=True)
        lab.controller.ever_up.clear()

    lab.restart_broker(A, meanwhile=cut)

    lab.wait_for_faults(A, {LOWER: "probes"})
    assert {link for site, link in lab.controller.ever_up if site == A} == {UPPER, THIN, AC}


def test_a_link_is_found_repaired_with_no_agent_at_either_end(lab):
    lab.wan.fail([CB], silent=True)
    lab.wait_for_faults(C, {CB: "probes"})
    for site in (B, C):
        lab.daemons.stop(lab.agents[site])

    lab.wan.restore([CB])

    lab.wait_for_faults(C, {})
    for site in (B, C):
        lab.start_agent(site)


def test_a_link_can_be_made_lossy_or_narrow_and_stays_up(lab):
    lab.install(A, route(B, over(LOWER)))
    wan = Wan.find(lab.wan.folder.name.removeprefix("nines-testbed-"))

    wan.set_loss(LOWER, 0.2)
    lab.expect_delivery({udp(A, B, 1000): 0.8}, tolerance=0.05)
    wan.set_loss(LOWER, 0)
    wan.set_capacity(LOWER, 2)
    lab.expect_delivery({udp(A, B, 500, size=1000): 0.5})
    wan.set_capacity(LOWER, 20)

    assert lab.controller.ever_down == set()


def test_a_host_losing_its_own_interface_is_no_link_failure(lab):
    station = lab.wan.layout.stations[C]
    lab.install(A, route(B, over(UPPER)))

    lab.wan.run(C, "ip", "link", "set", HOST_INTERFACE, "down")
    lab.wait_for_agents(C, 0)
    lab.expect_delivery({udp(A, B, 200): 1})
    lab.wan.run(C, "ip", "link", "set", HOST_INTERFACE, "up")
    lab.wan.run(C, "ip", "route", "add", "default", "via", station.gateway)

    lab.wait_for_agents(C, 1)
    assert lab.controller.ever_down == set()


def test_a_port_taken_off_the_bridge_is_down_until_it_is_back_and_heard_from(lab):
    end = lab.wan.layout.ends_at(C)[CB]
    vsctl = "ovs-vsctl", f"--db=unix:{lab.wan.folder}/db.sock"
    lab.install(C, route(B, over(CB)), route(A, over(AC)))

    lab.wan.run(None, *vsctl, "del-port", end.interface)
    lab.wait_for_faults(C, {CB: "no port"})
    renumber = "--", "set", "interface", end.interface, "ofport_request=77"
    lab.wan.fail([CB], silent=True)
    lab.controller.ever_up.clear()
    lab.wan.run(None, *vsctl, "add-port", end.switch, end.interface, *renumber)
    lab.wait_for_faults(C, {CB: "probes"})
    assert (C, CB) not in lab.controller.ever_up
    lab.wan.restore([CB])

    lab.wait_for_faults(C, {})
    lab.expect_delivery({udp(C, B, 200): 1})
