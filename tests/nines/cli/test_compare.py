import csv
import os
import threading
from dataclasses import replace

import psutil
import pytest

from nines import Effort, compare, load_network, save_network
from nines.analysis.scheme_run import Status, run_scheme
from nines.schemes import ReactivePlan
from tests.meshes import sketch
from tests.networks import random_network


def test_the_table_the_json_the_csv_and_the_report_of_the_triangle(command, tmp_path):
    triangle = load_network("example:triangle")
    gold = replace(triangle.classes[0], name="=gold")
    flows = tuple(replace(flow, traffic_class=gold.name) for flow in triangle.flows)
    save_network(replace(triangle, classes=(gold,), flows=flows), tmp_path / "net.yaml")
    document = command(
        *("nines", "compare", "net.yaml", "--scheme", "flexile,teavar", "--scheme", "ecmp"),
        *("--scales", "0.5,1", "--csv", "out.csv", "--report", "out.html", "--json"),
        cwd=tmp_path,
    )
    flexile, teavar, ecmp = (scheme["classes"][0] for scheme in document["schemes"])
    assert [scheme["status"] for scheme in document["schemes"]] == ["done"] * 3
    assert (flexile["percentile_loss"], flexile["flows_meeting_target"]) == (0, 2)
    assert (flexile["worst_loss"], flexile["best_worst_loss"], flexile["penalty"]) == (1, 0.5, 0.5)
    assert teavar["percentile_loss"] == ecmp["percentile_loss"] == pytest.approx(0.5)
    least = [point["least_availability"] for point in flexile["by_scale"]]
    assert least == pytest.approx([0.9998, 0.99], abs=1e-4)

    with (tmp_path / "out.csv").open() as file:
        rows = [
            (r["scheme"], r["class"], float(r["percentile_loss"])) for r in csv.DictReader(file)
        ]
    assert rows[:2] == [("flexile", "'=gold", 0), ("teavar", "'=gold", pytest.approx(0.5))]
    assert "Availability as demand grows" in (tmp_path / "out.html").read_text()


def test_a_scheme_that_runs_out_of_time_is_shown_as_such(command, tmp_path):
    result = command(
        *("nines", "compare", "example:wan12", "--scheme", "scenario-best", "--time-limit", "1ms"),
        *("--report", tmp_path / "out.html"),
    )
    assert "scenario-best   timed out" in result.stdout
    assert "not known" in result.stderr
    assert "timed out" in (tmp_path / "out.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--scheme", "teaver"), "did you mean 'teavar'"),
        (("--scales", "1,x"), "--scales: 'x' is not"),
        (("--report", "nowhere/out.html"), "cannot write it"),
    ],
)
def test_bad_input_loses_nothing(command, tmp_path, arguments, message):
    (tmp_path / "out.csv").write_text("earlier")
    line = "nines", "compare", "example:triangle", "--csv", "out.csv", *arguments
    assert message in command(*line, status=2, cwd=tmp_path).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_scheme_that_ignores_its_limit_is_ended():
    """Evaluating does not look at the clock, and these scenarios would take minutes."""
    before = set(psutil.Process().children())
    network = random_network(0, sites=12, extra_links=20, flows=120, cutoff=1e-7, load=3)
    run = run_scheme(network, "scenario-best", Effort(time_limit=0.5))
    assert (run.status, run.score) == (Status.TIMED_OUT, None)
    assert set(psutil.Process().children()) <= before


@pytest.mark.slow
def test_a_refusal_a_fault_and_a_death_are_told_apart_and_cost_only_their_own_row():
    lock = threading.Lock()

    class Faulty(ReactivePlan):
        def ration(self, state):
            raise KeyError("no such thing")

    class Dying(ReactivePlan):
        def ration(self, state):
            os._exit(3)

    class Locked(ReactivePlan):
        def ration(self, state):
            return lock

    network = sketch("AB", {"AB": 20})
    refused = run_scheme(network, "no-such-scheme", Effort())
    assert refused.status is Status.REFUSED
    assert "unknown scheme" in refused.reason
    *failed, done = compare(network, [Faulty, Dying, Locked, "scenario-best"]).records()
    assert [(row["status"], row["percentile_loss"]) for row in failed] == [("failed", None)] * 3
    causes = "KeyError", "its process ended with status 3", "cannot be sent"
    assert all(cause in row["reason"] for cause, row in zip(causes, failed, strict=True)), failed
    assert (done["status"], done["percentile_loss"]) == ("done", 0.5)
