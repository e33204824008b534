"""`nines-testbed` as a user runs it, with the real controller."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import grpc
import pytest

from nines_protos.v1.operator_pb2 import GetStatusRequest, ListRequestsRequest
from nines_protos.v1.operator_pb2_grpc import OperatorServiceStub
from nines_testbed.emulation import prerequisites
from nines_testbed.errors import EmulationError

COMMAND = str(Path(sys.executable).with_name("nines-testbed"))
NAME = f"--name=test-{os.getpid()}"

# Three ways from one site to the other, and two classes that fill them.
THREE_WAYS = """\
version: 1
name: three ways
policy: {cutoff: 5e-5}
links:
  - {id: east, between: [São Paulo, 東京], capacity: 10Gbps, failure_probability: 1%}
  - {id: west, between: [São Paulo, 東京], capacity: 10Gbps, failure_probability: 1%}
  - {between: [São Paulo, mid-point], capacity: 10Gbps, failure_probability: 0.1%}
  - {between: [mid-point, 東京], capacity: 10Gbps, failure_probability: 0.1%}
classes:
  - {name: gold, availability: 99.99%}
  - {name: bulk, availability: 90%}
flows:
  - {from: São Paulo, to: 東京, class: gold, demand: 8Gbps}
  - {from: São Paulo, to: 東京, class: bulk, demand: 20Gbps}
  - {from: 東京, to: mid-point, class: bulk, demand: 1Mbps}
"""


@pytest.fixture
def three_ways(tmp_path):
    path = tmp_path / "three ways.yaml"
    path.write_text(THREE_WAYS, encoding="utf-8")
    return str(path)


@pytest.fixture
def run(command):
    return partial(command, "nines-testbed")


def until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextmanager
def up(network, *flags):
    with subprocess.Popen(
        [COMMAND, "up", network, NAME, "--json", *flags], stdout=subprocess.PIPE
    ) as process:
        try:
            lines = []
            for line in process.stdout:
                lines.append(line)
                if line == b"}\n":
                    break
            yield process, json.loads(b"".join(lines))
        finally:
            process.terminate()
    until(lambda: not list(Path("/run").glob(f"nines-testbed-test-{os.getpid()}*")))


def processes_naming(text):
    found = []
    for command_line in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            found += [command_line.parent] if text.encode() in command_line.read_bytes() else []
    return found


@pytest.mark.emulation
def test_an_experiment_agrees_with_the_model_even_when_two_tunnels_fail_together(run, three_ways):
    flags = "--scheme=flexile", "--reactions=2", "--seconds=1", "--packet-rate=2000", "--json"

    result = run("experiment", three_ways, "--all", *flags)

    assert result["correlation"] > 0.99
    assert result["mean_error"] < 0.02
    assert 0 < result["reaction_ms"]["median"] <= result["reaction_ms"]["max"]
    assert result["too_small"] == [{"from": "東京", "to": "mid-point", "class": "bulk"}]
    (both,) = (each for each in result["scenarios"] if each["failed"] == ["east", "west"])
    gold, bulk, _ = (flow["measured"] for flow in both["flows"])
    assert (gold, bulk) == pytest.approx((0, 0.9), abs=0.08)
    assert sum(each["reaction_ms"] is not None for each in result["scenarios"]) == 2
    assert all(result["reaction_parts_ms"][part] > 0 for part in ("detect", "decide", "install"))
    assert [each["predicted_percentile_loss"] for each in result["classes"]] == [0, 0]
    assert max(each["measured_percentile_loss"] for each in result["classes"]) < 0.1


@pytest.mark.emulation
def test_another_terminal_fails_links_and_sites_and_runs_commands_until_ctrl_c(run, three_ways):
    with up(three_ways) as (process, facts), grpc.insecure_channel(facts["controller"]) as channel:

        def down():
            status = OperatorServiceStub(channel).GetStatus(GetStatusRequest())
            return {link.id for link in status.links if link.state == "down"}

        assert facts["hosts"]["東京"] in run("exec", NAME, "東京", "ip", "-4", "address").stdout
        run("exec", NAME, "東京", "--", "sh", "-c", "exit 7", status=7)
        run("fail", NAME, "east", "--silent")
        until(lambda: down() == {"east"})
        run("fail", NAME, "--site=mid-point")
        until(lambda: len(down()) == 3)
        run("restore", NAME, "east", "--site=mid-point")
        until(lambda: not down())
        assert "did you mean 'east'" in run("fail", NAME, "eats", status=2).stderr
        assert "is up already" in run("up", NAME, three_ways, status=2).stderr

        process.send_signal(signal.SIGINT)

        assert process.wait(20) == 130
        assert not processes_naming(facts["logs"])
        assert not Path(facts["logs"]).exists()
    assert "start one with" in run("fail", NAME, "east", status=2).stderr


@pytest.mark.emulation
def test_a_request_gets_traffic_and_sigkill_leaves_not_even_prometheus(command, program, tmp_path):
    program("prometheus")
    interfaces = sorted(Path("/sys/class/net").iterdir())
    requests = tmp_path / "requests.yaml"
    requests.write_text(
        "- {name: r, availability: 99%, bandwidth: [{from: DC1, to: DC4, rate: 3}]}"
    )
    flags = "--traffic", "--scale=0.001", "--prometheus", "--encapsulation=vxlan"
    with up("example:four-datacenters", *flags) as (process, facts):
        ninesctl = partial(command, "ninesctl", f"--controller={facts['controller']}", "request")
        ninesctl("submit", requests)

        def delivered():
            with grpc.insecure_channel(facts["controller"]) as channel:
                (status,) = (
                    OperatorServiceStub(channel).ListRequests(ListRequestsRequest()).requests
                )
            return sum(flow.delivered for flow in status.flows)

        def scraped():
            with build_opener(ProxyHandler({})).open(
                f"{facts['prometheus']}api/v1/query?query=up"
            ) as page:
                return [series["value"][1] for series in json.load(page)["data"]["result"]]

        until(lambda: delivered() == pytest.approx(3, rel=0.1))
        until(lambda: scraped() == ["1"])
        assert len(processes_naming(facts["logs"])) >= 11

        process.kill()

        until(lambda: not processes_naming(facts["logs"]))
        assert not Path(facts["logs"]).exists()
    assert sorted(Path("/sys/class/net").iterdir()) == interfaces


@pytest.mark.emulation
def test_the_demo_measures_what_each_scheme_predicts(run):
    result = run("demo")

    assert re.search(r"live page: http://127.0.0.1:\d+/\n", result.stderr)
    table = re.findall(r"(flexile|smore) +(\w+) +\S+ +\S+ +(\S+)% +(\S+)%", result.stdout)
    losses = {(scheme, name): (float(model), float(real)) for scheme, name, model, real in table}
    assert len(losses) == 4
    for predicted, measured in losses.values():
        assert measured == pytest.approx(predicted, abs=4)
    assert losses["flexile", "interactive"][1] + 5 < losses["smore", "interactive"][1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["up", "absent.yaml"], "absent.yaml"),
        (["experiment", "example:triangle", "--scheme=smor"], "did you mean 'smore'"),
        (["experiment", "example:triangle", "--scenarios=0"], "--scenarios"),
        (["experiment", "example:triangle", "--scenarios=3", "--all"], "not both"),
        (["experiment", "example:triangle", "--seconds=nan"], "not a duration"),
        (["fail", "A-B", "--name=../etc"], "letters, digits"),
        (["up", "example:triangle", "--scheme=ecmp", "--encapsulation=vxlan"], "has no tunnels"),
        (["up", "example:triangle", "--traffic", "--scale=1000"], "lower --scale"),
        (["drill", "example:triangle", "--kind=cut-while-paused"], "give --etcd"),
        (["drill", "example:four-datacenters"], "no flow has a demand"),
    ],
)
def test_bad_input_exits_2(run, arguments, message):
    assert message in run(*arguments, status=2).stderr


def test_the_version_is_printed_and_the_shell_completes_commands_and_schemes(run):
    def completions(line):
        words = {"COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
        return run(env=os.environ | words | {"_NINES_TESTBED_COMPLETE": "complete_bash"}).stdout

    assert run("--version").stdout == f"Nines {version('nines-te')}\n"
    assert completions("nines-testbed dr").split() == ["drill"]
    assert completions("nines-testbed up --scheme tea").split() == ["teavar"]


@pytest.mark.skipif(sys.platform != "linux", reason="the testbed needs Linux")
@pytest.mark.parametrize(("user", "advice"), [(1000, "sudo"), (0, "apt-get install .*openvswitch")])
def test_a_machine_that_is_not_ready_is_told_what_to_do(monkeypatch, tmp_path, user, advice):
    monkeypatch.setattr(os, "geteuid", lambda: user)
    monkeypatch.setenv("PATH", str(tmp_path))

    with pytest.raises(EmulationError, match=advice):
        prerequisites.check()
