"""The planning commands, run as the contract states them."""

import csv
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from nines import Effort, evaluate, load_network, make_plan, save_network, with_tunnels
from nines.formats.importers.flexile import import_flexile
from tests import plain
from tests.networks import random_network


def losses(document):
    return [entry["percentile_loss"] for entry in document["classes"]]


def audited(network, path):
    with path.open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["failed", "class", "from", "to", "links", "rate"]
    parsed = [
        (frozenset(filter(None, failed.split(";"))), name, a, b, links.split(";"), float(rate))
        for failed, name, a, b, links, rate in rows
    ]
    return plain.check_rows(with_tunnels(load_network(network)), parsed)


@pytest.mark.parametrize(("scheme", "loss"), [("flexile", 0), ("smore", 0.5)])
def test_the_triangle(command, tmp_path, scheme, loss):
    flags = "--scheme", scheme, "--json", "--allocations", tmp_path / "rates.csv"
    assert losses(command("nines", "evaluate", "example:triangle", *flags)) == [loss]
    assert audited("example:triangle", tmp_path / "rates.csv") == pytest.approx([loss])


@pytest.mark.parametrize(
    ("flags", "scheme", "expected"),
    [
        ("--classes 1 --scale 1 --availability 0.999", "flexile", [0]),
        ("--classes 1 --scale 1 --availability 0.999", "smore", [0.1637]),
        ("--classes 2 --scale 2 --availability 0.999 --availability 0.99", "flexile", [0, 0]),
    ],
)
def test_ibm(command, datasets, tmp_path, flags, scheme, expected):
    network, rates = tmp_path / "ibm.yaml", tmp_path / "rates.csv"
    command(
        "nines", "import", "flexile", datasets / "flexile" / "ibm", *flags.split(), "-o", network
    )
    found = command(
        "nines", "evaluate", network, "--scheme", scheme, "--json", "--allocations", rates
    )
    assert losses(found) == pytest.approx(expected, abs=1e-4)
    assert audited(network, rates) == pytest.approx(losses(found), abs=1e-6)


@pytest.mark.parametrize("row", range(34))
def test_the_papers_networks_reach_their_proven_optimum(datasets, row):
    with (datasets / "flexile" / "optimum.csv").open(newline="") as file:
        case = list(csv.DictReader(file))[row]
    targets = [float(case[key]) for key in ("high_availability", "availability") if case[key]]
    folder, classes = datasets / "flexile" / case["network"], int(case["classes"])
    plan = make_plan(
        import_flexile(
            folder, classes=classes, scale=float(case["scale"]), availabilities=targets
        ).network
    )
    expected = pytest.approx([0] * (classes - 1) + [float(case["percentile_loss"])], abs=1e-4)
    assert [promise.percentile_loss for promise in plan.promises] == expected
    assert [promise.lower_bound for promise in plan.promises] == expected
    if len(plan.network.flows) < 700:  # benchmarks.planner evaluates the larger ones.
        assert [promise.percentile_loss for promise in evaluate(plan).classes] == expected


def test_a_saved_plan_answers_what_if_and_cannot_be_bent(command, tmp_path):
    saved = tmp_path / "plan.json"
    (planned,) = command("nines", "plan", "example:triangle", "--json", "-o", saved)["classes"]
    assert planned.items() >= {"name": "gold", "availability": 0.99, "lower_bound": 0}.items()
    answer = command("nines", "what-if", saved, "--fail", "A-B", "C-B", "--json")
    assert [(flow["rate"], flow["loss"]) for flow in answer["flows"]] == [(0, 1), (10, 0)]
    assert {(k["from"], k["to"]): k["load"] for k in answer["links"] if k["load"]} == {
        ("A", "C"): 10
    }
    assert "2 of 2 flows lose" in command("nines", "what-if", saved, "--fail-site", "A").stdout
    assert "cannot change" in command("nines", "evaluate", saved, "--gamma", "0", status=2).stderr
    assert "did you mean" in command("nines", "what-if", saved, "--fail", "A-D", status=2).stderr


def test_flags_stand_in_for_the_file(command):
    assert losses(command("nines", "plan", "example:triangle", "--gamma", "20%", "--json")) == [
        pytest.approx(0.3)
    ]
    result = command("nines", "plan", "example:triangle", "--availability", "99.99")
    assert "A → B (gold): at best 99.9801%" in result.stderr
    result = command("nines", "plan", "example:triangle", "--scheme", "smore", "--margin", "99")
    assert "smore takes no notice of margin" in result.stderr
    assert "cut off too often to have the margin" in result.stderr


@pytest.mark.slow
def test_a_long_plan_shows_progress_and_stops_cleanly_on_ctrl_c(tmp_path):
    hard = random_network(2, sites=7, extra_links=4, classes=2, flows=15, load=0.9)
    assert make_plan(hard, effort=Effort(time_limit=0)).promises[1].gap > 0.1
    save_network(hard, tmp_path / "hard.yaml")
    screen, terminal = pty.openpty()
    line = [Path(sys.executable).with_name("nines"), "plan", "hard.yaml", "-o", "plan.json"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(line, cwd=tmp_path, stderr=terminal, env=environment) as process:
        os.close(terminal)
        shown = b""
        while b"Closing a gap" not in shown:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        with pytest.raises(OSError, match="Input/output"):  # noqa: PT012
            while True:
                shown += os.read(screen, 4096)
    os.close(screen)
    assert process.returncode == 130
    assert b"Traceback" not in shown
    assert [path.name for path in tmp_path.iterdir()] == ["hard.yaml"]


def test_augment_headroom_and_explain(command, tmp_path):
    strict, wider = ("example:triangle", "--availability", "99.9"), tmp_path / "wider.yaml"
    (flow,) = command("nines", "explain", *strict, "--flow", "A", "B", "--json")["flows"]
    assert flow["percentile_loss"] == 0.5
    assert {k["link"] for k in flow["bottlenecks"]} == {"A-B", "A-C"}
    assert "10 Mbit/s to A-B, 10 Mbit/s to A-C" in flow["fixes"][0]
    assert command("nines", "headroom", *strict, "--json")["scale"] == pytest.approx(0.5)
    assert command("nines", "augment", *strict, "-o", wider, "--json")["cost"] == 20
    assert "meets its target" in command("nines", "explain", wider).stdout


def test_networks_without_flows_capacity_or_a_way_in(command, tmp_path):
    links = "links: [{between: [A, B], capacity: 0}, {between: [B, C], capacity: 1}]\n"
    sites = "version: 1\nsites: [{name: A}, {name: B}, {name: C}, {name: D}]\n"
    flows = "flows:\n- {from: A, to: B, demand: 1}\n- {from: D, to: B, demand: 1}\n"
    flows += "- {from: B, to: C, demand: 0}\n"
    (tmp_path / "bare.yaml").write_text(sites + links)
    (tmp_path / "odd.yaml").write_text(sites + links + flows)
    assert losses(command("nines", "evaluate", tmp_path / "bare.yaml", "--json")) == []
    found = command("nines", "evaluate", tmp_path / "odd.yaml", "--json")
    assert [flow["percentile_loss"] for flow in found["flows"]] == [1, 1, 0]
    for name in ("bare.yaml", "odd.yaml"):
        assert command("nines", "augment", tmp_path / name, "--json")["links"] == []
        command("nines", "explain", tmp_path / name)
        command("nines", "headroom", tmp_path / name, status=2)
