import csv
import multiprocessing
import threading
import time
from dataclasses import replace

import pytest

from nines import Effort, Flow, load_network, save_network
from nines.analysis.scheme_run import Status, run_scheme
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
    network = random_network(0, sites=12, extra_links=20, flows=120, cutoff=1e-7, load=3)
    run = run_scheme(network, "scenario-best", Effort(time_limit=0.5))
    assert (run.status, run.score) == (Status.TIMED_OUT, None)
    assert not multiprocessing.active_children()


def test_a_refusal_and_a_fault_are_told_apart():
    network = sketch("AB", {"AB": 1})
    refused = run_scheme(network, "no-such-scheme", Effort())
    failed = run_scheme(replace(network, flows=(Flow("A", "Z", "gold", 1),)), "smore", Effort())
    assert (refused.status, failed.status) == (Status.REFUSED, Status.FAILED)
    assert "unknown scheme" in refused.reason
    assert "KeyError" in failed.reason


def test_a_process_that_dies_is_a_failure_and_not_a_wait():
    def end_it():
        while not (children := multiprocessing.active_children()):
            time.sleep(0.01)
        children[0].kill()

    threading.Thread(target=end_it, daemon=True).start()
    run = run_scheme(sketch("AB", {"AB": 1}), "smore", Effort())
    assert run.status is Status.FAILED
    assert "its process ended" in run.reason
