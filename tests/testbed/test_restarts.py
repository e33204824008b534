"""Forwarding and limits outlive the processes that set them."""

import re

import pytest

from nines_protos.v1.intent_pb2 import Selector
from tests.testbed.lab import (
    AC,
    LOWER,
    PREFIX,
    THIN,
    UPPER,
    VIA_C_TO_B,
    A,
    B,
    C,
    label,
    limit,
    over,
    route,
    udp,
)

pytestmark = pytest.mark.emulation


def install_a_bit_of_everything(lab):
    everywhere = route(C, over(AC))
    everywhere.destination.prefix = "0.0.0.0/0"
    lab.install(
        A,
        route(B, over(UPPER, 3), over(LOWER, 2), backups=[over(AC, push=[VIA_C_TO_B])], dscp=0),
        route(B, over(THIN, push=[16, 17, 18]), over(UPPER)),
        route(C, dscp=46),
        everywhere,
        labels=[label(300, over(UPPER, 1, ()), over(LOWER, 2, pop=True))],
        limits=[limit(B, 0.4, dscp=0), limit(C, 1)],
        arrivals=[Selector(prefix=PREFIX[B], dscp=0), Selector(prefix="10.9.9.9/32")],
    )


def restart_broker(lab, meanwhile=lambda: None):
    """Returns how many changes the new broker made to the switch."""
    lab.daemons.stop(lab.brokers[A])
    meanwhile()
    lab.daemons.log(lab.brokers[A]).unlink()
    del lab.controller.acknowledgements[A]
    lab.daemons.start_broker(A)
    lab.wait_until_in_force(A)
    return sum(
        map(int, re.findall(r"after (\d+) changes", lab.daemons.log(lab.brokers[A]).read_text()))
    )


def test_a_restarted_broker_finds_nothing_to_change(lab):
    install_a_bit_of_everything(lab)

    assert restart_broker(lab) == 0


def test_a_restarted_broker_mends_exactly_what_was_tampered_with(lab):
    install_a_bit_of_everything(lab)
    tables = lab.tables(A)
    select = next(re.search(r"group_id=\d+", line)[0] for line in tables if "type=select" in line)

    def tamper():
        lab.ofctl(A, "del-flows", "table=2,mpls,mpls_label=100")
        lab.ofctl(A, "add-flow", "table=0,priority=9,tcp,tp_dst=22,actions=normal")
        lab.ofctl(A, "add-flow", "table=3,priority=0,actions=resubmit(,9)")
        lab.ofctl(A, "add-group", "group_id=5,type=all,bucket=output:2")
        lab.ofctl(A, "mod-group", f"{select},type=select,bucket=output:2")

    assert restart_broker(lab, tamper) == 4
    assert lab.tables(A) == tables
    lab.wait_for("unused groups to go", lambda: "group_id=5," not in lab.ofctl(A, "dump-groups"))
    assert lab.tables(A) == tables


def test_going_back_to_an_intent_restores_the_same_tables(lab):
    bare = lab.tables(A)
    install_a_bit_of_everything(lab)
    full = lab.tables(A)

    lab.install(A)
    assert lab.tables(A) == bare != full
    install_a_bit_of_everything(lab)
    assert lab.tables(A) == full


def test_traffic_and_limits_carry_on_with_every_process_gone(lab):
    install_a_bit_of_everything(lab)
    filters = lab.wan.run(A, "tc", "filter", "show", "dev", "eth0")

    with lab.traffic(udp(A, B, 500)) as traffic:
        start = traffic.counts()
        lab.controller.stop()
        lab.daemons.stop(lab.brokers[A])
        lab.daemons.stop(lab.agents[A])
        orphaned = traffic.measure(1)

        lab.controller.states[A].agents = 0
        del lab.controller.acknowledgements[A]
        lab.daemons.start_agent(A)
        lab.daemons.start_broker(A)
        lab.controller.start()
        lab.wait_for_agents(A, 1)
        lab.wait_until_in_force(A)
        throughout = traffic.counts() - start

    for counts in (orphaned, throughout):
        assert counts.received[0] / counts.sent[0] == pytest.approx(0.5, abs=0.04)
    assert lab.wan.run(A, "tc", "filter", "show", "dev", "eth0") == filters
    assert lab.controller.ever_down == set()


def test_a_restarted_agent_drops_the_limits_that_ended_while_it_was_away(lab):
    install_a_bit_of_everything(lab)
    lab.daemons.stop(lab.agents[A])
    lab.wait_for_agents(A, 0)
    lab.install(A, route(B, over(UPPER)), limits=[limit(C, 1)])

    lab.daemons.start_agent(A)

    lab.wait_for(
        "one limit to be left",
        lambda: lab.wan.run(A, "tc", "class", "show", "dev", "eth0").count("class htb") == 1,
    )
    assert lab.delivered(udp(A, B, 500)) == pytest.approx([1], abs=0.03)


def test_a_broker_reprograms_a_switch_that_comes_back_empty(lab):
    install_a_bit_of_everything(lab)
    tables = lab.tables(A)
    bridge = lab.wan.layout.stations[A].switch
    vsctl = "ovs-vsctl", f"--db=unix:{lab.wan.folder}/db.sock", "set", "bridge", bridge

    lab.wan.run(None, *vsctl, "protocols=OpenFlow13")
    lab.wait_for("an error", lambda: "OpenFlow 1.5" in lab.controller.answer(A).error)
    assert not lab.controller.states[A].links
    for command in ("del-flows", "del-groups"):
        lab.wan.run(None, "ovs-ofctl", "-O", "OpenFlow13", command, lab.wan.openflow_address(A))
    lab.wan.run(None, *vsctl, "protocols=OpenFlow15")

    lab.wait_until_in_force(A)
    assert lab.tables(A) == tables
