"""`nines-agent --check` on a real interface. tests/deploy shows what its faults do to packets."""

import gzip
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from nines_agent import AgentSettings, check
from nines_controller.ctl.authority import Authority
from nines_daemon.checks import Finding, report
from nines_rpc.security import Identity
from tests.protos.dated import redate

pytestmark = [pytest.mark.emulation, pytest.mark.usefixtures("own_network")]

AGENT = [str(Path(sys.executable).with_name("nines-agent")), "--broker=unix:b", "--interface=eth0"]


def run(*line):
    return subprocess.run(line, capture_output=True, text=True, timeout=60)


def findings(**changes):
    return list(
        check.findings(AgentSettings(**{"broker": "unix:b", "interface": "eth0"} | changes))
    )


def faults(**changes):
    return [finding for finding in findings(**changes) if finding.fault]


@pytest.fixture(autouse=True)
def sound(own_network):
    assert run("ethtool", "--offload", "eth0", "tx", "off").returncode == 0
    assert faults() == []


def test_a_user_without_capabilities_is_told_how_to_get_them():
    # The code may be in someone's home.
    reading = "+dac_read_search,+dac_override"
    user = "--reuid=65534", "--regid=65534", "--clear-groups"
    nobody = "setpriv", *user, f"--inh-caps={reading}", f"--ambient-caps={reading}"

    refused = run(*nobody, *AGENT, "--check")

    assert refused.returncode == 1
    assert "lacks CAP_NET_ADMIN and CAP_NET_RAW" in refused.stdout
    (remedy,) = (shlex.split(line) for line in refused.stdout.splitlines() if line[0] != "#")
    assert remedy[: len(user) + 1] + remedy[-len(AGENT) :] == ["setpriv", *user, *AGENT]
    remedy = [f"{word},{reading}" if "-caps=" in word else word for word in remedy]
    assert run(*remedy, "--check").returncode == 0


def test_an_interface_that_is_down_is_brought_up():
    run("ip", "link", "set", "eth0", "down")

    (fault,) = faults()
    run(*fault.command)

    assert (fault.problem, faults()) == ("eth0 is down", [])


def test_what_no_command_fixes_is_named(tmp_path, monkeypatch):
    (config := tmp_path / "config.gz").write_bytes(gzip.compress(b"CONFIG_NET_CLS_U32=m\n"))
    monkeypatch.setattr(check, "_KERNEL_CONFIG", config)

    tls, kernel, interface = faults(broker="broker.invalid:1", interface="eth9")

    assert "give --tls DIR" in tls.problem
    assert "this kernel has no HTB" in kernel.problem
    assert "there is no interface eth9" in interface.problem


@pytest.mark.parametrize(
    ("life", "faulty"), [((-1, 99), []), ((-1, 9), [False]), ((-9, -1), [True])]
)
def test_a_certificate_is_a_note_near_its_end_and_a_fault_after(tmp_path, life, faulty):
    authority, agent = Authority(tmp_path), Identity("agent", "A", "a1")
    authority.issue(agent, 100)
    redate(authority.folder_of(agent) / "cert.pem", tmp_path / "authority", *life)

    found = findings(broker="broker.invalid:1", tls=authority.folder_of(agent))

    assert [each.fault for each in found if "cert.pem" in each.problem] == faulty


def test_a_missing_program_is_named_with_its_package(monkeypatch):
    monkeypatch.setattr(check, "_PROGRAMS", {"nines-absent": "its-package"})

    assert [fault.command for fault in faults()] == [["apt-get", "install", "--yes", "its-package"]]


def test_notes_tell_what_is_unusual_and_fail_nothing(tmp_path, monkeypatch, tc_on_path):
    old = f'#!/bin/sh\n[ "$1" = -V ] && echo iproute2-5.15.0 || exec {tc_on_path} "$@"\n'
    (tmp_path / "tc").write_text(old)
    (tmp_path / "tc").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    run("ip", "link", "set", "eth0", "mtu", "9000")
    run("ip", "link", "set", "far", "down")
    run("tc", "qdisc", "add", "dev", "eth0", "root", "handle", "1:", "htb")

    said = " ".join(finding.problem for finding in findings())

    for note in ("older than iproute2 6.1", "no carrier", "MTU of 9000", "eth0's htb qdisc"):
        assert note in said
    assert report(findings()) == 0


def test_a_name_stays_text_in_the_script(capfd, tmp_path):
    name = "it's\ntouch made; $(touch made)"

    report([Finding(f"{name} is odd", ["printf", "%s", name])])

    script = capfd.readouterr().out
    assert subprocess.check_output(["sh"], input=script, text=True, cwd=tmp_path) == name
    assert list(tmp_path.iterdir()) == []
