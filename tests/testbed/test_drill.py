"""Drills: the faults that a seed gives, the checks that follow them, and real ones."""

import os
import re
import signal
import time
from collections import Counter

import pytest

from nines import load_network, make_plan
from nines_testbed import testbed
from nines_testbed.drill import Drill, Kind, draw_faults
from nines_testbed.drill.resources import ProcessUsage, Resources, usage_of
from nines_testbed.drill.switches import SwitchTables, ofctl, trace_paths
from nines_testbed.emulation.layout import lay_out
from nines_testbed.errors import EmulationError
from nines_testbed.traffic.generator import Stream

TRIANGLE = load_network("example:triangle")

# Bulk needs two tunnels, and is held back as soon as one fails.
KITE = """\
version: 1
name: kite
links:
  - {between: [A, B], capacity: 10Mbps, failure_probability: 1%}
  - {between: [B, C], capacity: 10Mbps, failure_probability: 0.5%}
  - {between: [A, C], capacity: 10Mbps, failure_probability: 1%}
classes:
  - {name: gold, availability: 99.9%}
  - {name: bulk, availability: 95%}
flows:
  - {from: B, to: A, class: gold, demand: 3Mbps}
  - {from: C, to: B, class: gold, demand: 2Mbps}
  - {from: A, to: C, class: bulk, demand: 15Mbps}
"""


@pytest.fixture
def kite(tmp_path):
    (path := tmp_path / "kite.yaml").write_text(KITE)
    return path


@pytest.mark.parametrize("name", ["triangle", "wan12"])
def test_a_seed_gives_every_kind_of_fault_and_never_cuts_a_link_that_is_down(name):
    network = load_network(f"example:{name}")

    faults = draw_faults(network, 20 * len(Kind), 7, set(Kind))

    assert faults == draw_faults(network, len(faults), 7, list(Kind)[::-1])
    assert faults != draw_faults(network, len(faults), 8, set(Kind))
    assert Counter(fault.kind for fault in faults) == dict.fromkeys(Kind, 20)
    down = set()
    for fault in faults:
        assert fault.repairs <= down
        down -= fault.repairs
        assert down.isdisjoint(fault.links)
        assert bool(fault.links) == bool(re.search("cut|silent", fault.kind))
        down |= fault.links


def paths(action="group:1", down=(), dead_ports=()):
    """From A to B, which has a port to A and then one to C."""
    layout = lay_out(TRIANGLE)
    push = "push_mpls:0x8847,set_field:{}->mpls_label,output:{}".format
    flows = {
        "A": f"""priority=2,ip,nw_dst={layout.stations["B"].address}/32,nw_tos=40 actions={action}
                 priority=1,ip actions=drop
                 priority=9,arp actions=drop""",
        "B": """priority=1,mpls,mpls_bos=1 actions=pop_mpls:0x0800,goto_table:3
                table=3, priority=0 actions=output:"s2-eth1" """,
        "C": 'priority=1,mpls,in_port="s3-eth2",mpls_label=17 actions=output:"s3-eth3"',
    }
    groups = (
        f"group_id=1,type=select,bucket=weight:3,watch_port:s1-eth2,actions={push(16, 's1-eth2')}"
        f",bucket=weight:1,watch_port:s1-eth3,actions={push(17, 's1-eth3')}"
    )
    switches = {site: SwitchTables(text, groups, dead_ports) for site, text in flows.items()}
    return list(trace_paths(Stream("A", "B", 10, 1), layout, switches, down))


def test_packets_are_followed_through_the_listed_rules():
    direct, around = (0.75, ("A-B",), "B", True), (0.25, ("A-C", "B-C"), "B", True)

    assert paths() == [direct, around]
    assert paths(down=["B-C"]) == [direct, (0.25, ("A-C",), "C", False)]
    assert paths(down=["A-B"], dead_ports=["s1-eth2"]) == [(1, *around[1:])]
    assert paths("group:2") == paths("output:s1-eth1") == [(1, (), "A", False)]
    with pytest.raises(EmulationError, match="cannot follow"):
        paths("NORMAL")


@pytest.mark.parametrize(
    ("history", "leaks"),
    [
        ([(1, 80, 20), (1, 84, 22), (2, 80, 20), (2, 85, 21)], []),
        ([(1, 80, 20), (1, 120, 20), (2, 80, 20)], ["it: memory grew from 80 to 120 MiB"]),
        ([(1, 80, 20), (2, 80, 25), (3, 80, 40)], ["it: descriptors grew from 25 to 40"]),
    ],
)
def test_growth_is_found_within_a_life_and_across_restarts(history, leaks):
    resources = Resources()
    for usage in history:
        resources.note({"it": ProcessUsage(*usage)})

    assert list(resources.leaks()) == leaks


@pytest.mark.skipif(not hasattr(os, "pidfd_open"), reason="reads Linux's /proc")
def test_a_processs_descriptors_are_counted(kite):
    before = usage_of(os.getpid())

    with kite.open():
        assert usage_of(os.getpid()).descriptors == before.descriptors + 1
    assert before.mebibytes > 10


@pytest.mark.emulation
def test_every_kind_of_fault_violates_nothing_and_a_killed_daemon_loses_no_packet(command, kite):
    # With this seed, some flow has room on its links during each kill.
    flags = "--faults=12", "--seed=1", "--packet-rate=1000", "--json"

    result = command("nines-testbed", "drill", kite, *flags)

    assert result["violations"] == []
    faults = {fault["kind"]: fault for fault in result["faults"]}
    assert len(faults) == 12
    for kind in ("controller-kill", "broker-kill", "agent-kill"):
        assert faults[kind]["packets_lost"] == 0 < faults[kind]["packets_sent"]
    assert len(set(result["processes"]["controller"]["pid"])) == 4


@pytest.mark.emulation
def test_a_standby_answers_a_failure_after_the_leader_is_killed_or_paused(command, kite, etcd):
    flags = "--kind=cut-while-away", "--kind=cut-while-paused", "--faults=2", "--packet-rate=1000"

    result = command("nines-testbed", "drill", kite, f"--etcd={etcd}", *flags, "--json")

    assert result["violations"] == []
    assert [fault["recovery_seconds"] > 0 for fault in result["faults"]] == [True, True]


@pytest.mark.emulation
def test_the_checks_find_each_kind_of_damage_that_nothing_repairs(kite):
    network = load_network(kite).scaled(0.3)
    with (
        testbed.Testbed.start(network, "flexile", f"damage-{os.getpid()}") as bed,
        Drill.under_traffic(bed, make_plan(network), 1000) as drill,
    ):
        wan, inspection = bed.wan, drill.inspection

        def wrong_rules():
            return "\n".join(inspection.rules())

        assert not wrong_rules()
        for name in list(bed.daemons.running):
            bed.daemons.stop(name, signal.SIGKILL)

        ofctl(wan, "C", "del-flows", "arp,arp_op=1")
        assert re.fullmatch("C: the switch has lost .*arp.*", wrong_rules())

        (group,) = re.findall("group_id=.*type=select.*", ofctl(wan, "A", "dump-groups"))
        ofctl(wan, "A", "mod-group", re.sub(r"weight:\d+", "weight:9999", group, count=1))
        assert "A → C (bulk): the rules put" in wrong_rules()

        wan.run("C", "tc", "qdisc", "del", "dev", "eth0", "root")
        assert "C → B (gold): has no rate limit" in wrong_rules()

        since = time.time()
        wan.set_loss("A-B", 0.5)
        assert "B → A" not in wrong_rules()
        assert "B → A (gold): loses" in "\n".join(inspection.rates())
        assert inspection.packets_lost(since)[0] > 0

        ofctl(wan, "A", "del-flows", "mpls")
        assert re.search(r"B → A \(gold\): the rules take .* no further than A", wrong_rules())
