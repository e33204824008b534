"""`nines-broker --check` beside a running broker. tests/deploy shows what its faults do."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.testbed.lab import UPPER, A

pytestmark = pytest.mark.emulation


def check(lab, *flags, prefix=()):
    usual = [*lab.wan.layout.broker_flags(A), f"--switch={lab.wan.openflow_address(A)}"]
    program = Path(sys.executable).with_name("nines-broker")
    return run(
        *prefix, program, *usual, "--controller=unix:c", "--listen=unix:l", *flags, "--check"
    )


def run(*line):
    result = subprocess.run(line, capture_output=True, text=True, timeout=60)
    assert not result.stderr
    assert result.returncode == ("# fault:" in result.stdout)
    return result.stdout


def remedy(script):
    (line,) = (line for line in script.splitlines() if not line.startswith("#"))
    return shlex.split(line)


def test_it_leads_from_the_wrong_user_to_the_right_namespace_and_finds_the_lab_sound(lab):
    tables = lab.tables(A)
    # The code may be in someone's home.
    reading = "--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"

    as_nobody = check(lab, prefix=["setpriv", "--reuid=65534", *reading])
    assert "only its owner may open" in as_nobody
    from_outside = run(*remedy(as_nobody))
    assert "another network namespace" in from_outside

    assert run(*remedy(from_outside)) == "# faults: 0\n"
    assert lab.tables(A) == tables
    assert "no switch" not in lab.log(lab.brokers[A])


def test_an_old_switch_and_ports_that_are_not_there_are_named(lab):
    inside = "nsenter", f"--net={lab.wan.network(None)}"
    vsctl = "ovs-vsctl", f"--db=unix:{lab.wan.folder}/db.sock"
    lab.wan.run(None, *vsctl, "set", "open_vswitch", ".", "ovs_version=2.11.4")

    said = check(lab, "--link=x=absent", "--link=y=99", prefix=inside)
    lab.wan.run(None, *vsctl, "clear", "open_vswitch", ".", "ovs_version")

    assert "Open vSwitch 2.11.4 lacks parts of OpenFlow 1.5" in said
    assert "an interface named absent, and there is none" in said
    assert "a port numbered 99, and there is none" in said


def test_a_queue_that_is_counted_in_bytes_is_sized_for_the_smallest_frames(lab):
    inside = "nsenter", f"--net={lab.wan.network(None)}"
    root = "dev", lab.wan.layout.stations[A].access.interface, "root"
    lab.wan.run(
        None, "tc", "qdisc", "add", *root, "tbf", "rate", "1gbit", "burst", "1m", "limit", "3m"
    )

    said = check(lab, prefix=inside)
    assert "one full link can starve the others" in said
    assert run(*inside, *remedy(said)).startswith("the send buffer holds")

    assert check(lab, prefix=inside) == "# faults: 0\n"
    lab.wan.run(None, "tc", "qdisc", "del", *root)


def test_a_switch_elsewhere_is_asked_for_its_ports_and_the_rest_is_said_to_be_unchecked(
    lab, tmp_path
):
    (tmp_path / "switch").symlink_to(lab.wan.openflow_address(A).removeprefix("unix:"))

    said = check(lab, f"--switch=unix:{tmp_path}/switch", f"--link={UPPER}2=absent")

    assert said.startswith("# fault: the switch has no port absent\n# note: offloads, MTUs and")
    assert "no switch at" in check(lab, f"--switch=unix:{tmp_path}/nothing")
    assert "cannot inspect Open vSwitch" in check(lab, f"--switch=unix:{tmp_path}/wan.mgmt")
