"""Forwarding and limits outlive the processes that set them."""

import re
import signal
import time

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
    delivered,
    expect_delivery,
    intent,
    label,
    limit,
    lost_since,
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
        route(B, over(UPPER, backup=over(AC, push=[16, 17])), over(LOWER), ports=(1000, 2000)),
        everywhere,
        labels=[label(300, over(UPPER, 1, ()), over(LOWER, 2, pop=True))],
        limits=[limit(B, 0.4, dscp=0), limit(C, 1), limit(B, 1, ports=(1000, 2000), metered=True)],
        arrivals=[Selector(prefix=PREFIX[B], dscp=0), Selector(prefix="10.9.9.9/32")],
    )


def tamper(lab, stray_group):
    """Takes seven changes to undo, and one more to delete a group."""
    tables = "\n".join(lab.tables(A))
    select = re.search(r"group_id=\d+(?=,type=select)", tables)[0]
    meter = re.search(r"meter=\d+", tables)[0]
    lab.ofctl(A, "del-flows", "table=2,mpls,mpls_label=100")
    lab.ofctl(A, "add-flow", "table=0,priority=9,tcp,tp_dst=22,actions=normal")
    lab.ofctl(A, "add-flow", "table=0,ip,reg3=1/5,ct_state=+trk,xxreg1=7,actions=ct(commit)")
    lab.ofctl(A, "add-flow", "table=3,priority=0,actions=resubmit(,9)")
    lab.ofctl(A, "mod-group", f"{select},type=select,bucket=output:2")
    lab.ofctl(A, "mod-meter", f"{meter},pktps,band=type=drop,rate=1")
    lab.ofctl(A, "add-meter", "meter=5,kbps,band=type=drop,rate=1")
    lab.ofctl(A, "add-group", f"group_id={stray_group},type=all,bucket=output:2")


def changes_made(lab):
    lab.wait_until_in_force(A)
    return sum(map(int, re.findall(r"(\d+) changes", lab.log(lab.brokers[A]))))


def test_a_restarted_broker_and_agent_change_nothing_and_lose_no_packet(lab):
    def queues():
        return re.findall("qdisc pfifo.*", lab.wan.run(A, "tc", "qdisc", "show", "dev", "eth0"))

    install_a_bit_of_everything(lab)
    before = queues()

    with lab.traffic(udp(A, B, 200), udp(A, B, 500, port=1500)) as traffic:
        start = time.time()
        lab.daemons.stop(lab.agents[A], signal.SIGKILL)
        lab.daemons.log(lab.agents[A]).unlink()
        lab.restart_broker(A)
        lab.start_agent(A)
        lab.wait_for_agents(A, 1)
        lab.controller.telemetry.clear()
        lab.wait_for(
            "an audit", lambda: A in (seen := lab.controller.telemetry) and seen[A].sources
        )
        assert lost_since(traffic, start) == []

    assert changes_made(lab) == 0
    assert queues() == before
    assert "drifted" not in lab.log(lab.agents[A])
    assert lab.controller.ever_down == set()


def test_a_restarted_broker_repairs_exactly_what_was_tampered_with(lab):
    install_a_bit_of_everything(lab)
    tables = lab.tables(A)

    lab.restart_broker(A, meanwhile=lambda: tamper(lab, 4))

    assert changes_made(lab) == 7
    assert lab.tables(A) == tables


def test_a_running_broker_repairs_drift(lab):
    install_a_bit_of_everything(lab)
    tables = lab.tables(A)
    meter = re.search(r"meter=\d+", "".join(tables))[0]

    for damage in (
        lambda: tamper(lab, 5),
        lambda: lab.ofctl(A, "del-groups"),
        lambda: lab.ofctl(A, "del-meters", meter),
    ):
        damage()
        lab.wait_for("the same tables", lambda: lab.tables(A) == tables)
        lab.wait_for("no stray group", lambda: "group_id=5," not in lab.ofctl(A, "dump-groups"))
    assert "the switch had drifted" in lab.log(lab.brokers[A])


def test_drift_is_repaired_however_often_intents_come(lab):
    tables = lab.tables(A)
    lab.ofctl(A, "del-flows", "table=2,mpls,mpls_label=100")

    lab.wait_for("the same tables", lambda: lab.install(A) or lab.tables(A) == tables)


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
        expect_delivery(traffic, [0.5])

        lab.controller.states[A].agents = 0
        del lab.controller.acknowledgements[A]
        lab.start_agent(A)
        lab.start_broker(A)
        lab.controller.start()
        lab.wait_for_agents(A, 1)
        lab.wait_until_in_force(A)
        throughout = traffic.counts() - start

    assert delivered(throughout) == pytest.approx([0.5], abs=0.06)
    assert lab.wan.run(A, "tc", "filter", "show", "dev", "eth0") == filters
    assert lab.controller.ever_down == set()


def test_a_restarted_agent_drops_the_limits_that_ended_while_it_was_away(lab):
    install_a_bit_of_everything(lab)
    lab.daemons.stop(lab.agents[A])
    lab.wait_for_agents(A, 0)
    lab.install(A, route(B, over(UPPER)), limits=[limit(C, 1)])

    lab.start_agent(A)

    lab.wait_for(
        "one limit to be left",
        lambda: lab.wan.run(A, "tc", "class", "show", "dev", "eth0").count("class htb") == 1,
    )
    lab.expect_delivery({udp(A, B, 500): 1})


def test_a_restarted_switch_is_reprogrammed(lab):
    install_a_bit_of_everything(lab)
    tables, before = lab.tables(A), lab.log(lab.brokers[A]).count("connected to the switch")

    lab.wan.restart_switch(A)

    lab.wait_for("the same tables", lambda: lab.tables(A) == tables)
    assert lab.log(lab.brokers[A]).count("connected to the switch") == before + 1
    lab.expect_delivery({udp(A, B, 100): 1}, tolerance=0.1, seconds=0.5)


def test_a_switch_that_cannot_be_reached_is_reported_and_catches_up_on_return(lab):
    tables = lab.tables(A)
    install_a_bit_of_everything(lab)
    bridge = lab.wan.layout.stations[A].switch
    vsctl = "ovs-vsctl", f"--db=unix:{lab.wan.folder}/db.sock", "set", "bridge", bridge

    lab.wan.run(None, *vsctl, "protocols=OpenFlow13")
    lab.wait_for("an error", lambda: "OpenFlow 1.5" in lab.controller.answer(A).error)
    assert not lab.controller.states[A].links
    lab.controller.send(A, intent(A))
    lab.wan.run(None, *vsctl, "protocols=OpenFlow15")

    lab.wait_until_in_force(A)
    assert lab.tables(A) == tables
