from dataclasses import replace

import pytest

from nines import load_plan, save_network
from tests.meshes import sketch


def test_the_counts_and_the_saved_plan(command, tmp_path):
    saved = tmp_path / "plan.json"
    report = command("nines", "protect", "example:detours", "--failures", 2, "-o", saved, "--json")
    assert [report[key] for key in ("scenarios", "survivable", "protected")] == [37, 36, 36]
    assert report["mlu"] == pytest.approx(0.8)
    assert [weakness["failed"] for weakness in report["lost"]] == [["B-F", "C-F"]]
    assert not load_plan(saved).respond(["A-B", "A-C"]).losses.any()


def test_only_the_smallest_losses_are_named(command, tmp_path):
    network = sketch("AB BC CA CD", {"AD": 8})
    links = tuple(replace(link, sublinks=2) for link in network.links)
    save_network(replace(network, links=links), tmp_path / "net.yaml")
    lines = command("nines", "protect", tmp_path / "net.yaml", "--failures", 3).stdout.splitlines()
    assert {line.strip() for line in lines if line.startswith("  ")} == {
        "1 of C-D's 2 sub-links: too little capacity",
        "1 of B-C's 2 sub-links together with C-A: too little capacity",
        "1 of A-B's 2 sub-links together with C-A: too little capacity",
        "B-C together with 1 of C-A's 2 sub-links: too little capacity",
        "A-B together with 1 of C-A's 2 sub-links: too little capacity",
    }


def test_a_target_and_room_to_grow(command):
    report = command(
        "nines",
        "protect",
        "example:detours",
        "--failures",
        1,
        "--target",
        "99.99%",
        "--elastic",
        "--json",
    )
    assert report["target_reachable"] is None
    assert report["scale"] == pytest.approx(10 / 6)


def test_running_out_of_time_is_said(command):
    result = command("nines", "protect", "example:detours", "--time-limit", 0)
    assert "time ran out" in result.stderr
    assert "Not examined: 37." in result.stdout


def test_a_limit_of_nothing_is_refused(command):
    result = command("nines", "protect", "example:detours", "--max-utilisation", 0, status=2)
    assert "--max-utilisation" in result.stderr
