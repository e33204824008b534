import json
import subprocess
import sys

import pytest

from tests.deploy.faults import BURST
from tests.deploy.files import ROOT
from tests.deploy.machines import TRANSFER

pytestmark = pytest.mark.emulation


def in_private(module, *arguments):
    private = ["unshare", "--net", "--mount", "--pid", "--kill-child", "--mount-proc"]
    line = [*private, sys.executable, "-m", module, *arguments]
    result = subprocess.run(line, capture_output=True, text=True, cwd=ROOT, timeout=240)

    assert result.returncode == 0, result.stderr
    assert "Traceback" not in result.stderr
    return json.loads(result.stdout)


@pytest.mark.parametrize("encapsulation", ["mpls", "vxlan"])
def test_the_how_to_attaches_hand_built_switches_and_hosts(encapsulation):
    seen = in_private("tests.deploy.machines", encapsulation)

    assert [entry["sla"] for entry in seen["status"]["classes"]] == ["met"]
    assert "rate 8Mbit" in seen["limits"]
    assert seen["arrived"] == [TRANSFER, TRANSFER]


@pytest.fixture(scope="module")
def cases():
    return in_private("tests.deploy.faults")


def expect_found_and_fixed(case, *faults):
    said = [line for line in case["said"].splitlines() if line.startswith("# fault:")]
    assert case["said"].startswith("exit 1\n")
    assert [fault for line, fault in zip(said, faults, strict=True) if fault not in line] == []
    assert not case["changed by checking"]
    assert case["said then"].endswith("# faults: 0\n")


@pytest.mark.parametrize(
    ("name", "faults"),
    [
        ("merging", ["eth3 merges frames"]),
        ("mtu", ["eth1 has an MTU of 1500", "eth2 has an MTU of 1511"]),
        ("checksums", ["eth0 is a veth"]),
        ("starvation", ["one full link can starve the others"]),
    ],
)
def test_a_fault_loses_packets_until_the_printed_command_is_run(cases, name, faults):
    expect_found_and_fixed(cases[name], *faults)
    assert cases[name]["broken"] < BURST == cases[name]["fixed"]


def test_a_bridge_that_is_set_up_wrongly_or_not_at_all_is_fixed(cases):
    faults = "does not speak OpenFlow 1.5", "floods", "lacks eth2", "eth3 is down"
    expect_found_and_fixed(cases["bridge"], *faults)
    assert "Bridge wan" in cases["no bridge"]
