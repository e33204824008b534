import json

import pytest


def test_from_sheets_to_a_plan(command, samples):
    sheets, path = samples / "sheets", samples / "n.yaml"
    flags = "--demands", sheets / "matrix.csv", "--outages", sheets / "outages.csv"
    result = command("nines", "import", "csv", sheets / "links.csv", *flags, "-o", path)
    assert "Demands with no unit are read as Mbit/s." in result.stderr
    assert "# Demands with no unit" in path.read_text()
    (promise,) = command("nines", "plan", path, "--json", "--workers", 1)["classes"]
    assert (promise["name"], promise["availability"]) == ("default", 0.999)


def test_generate_gives_the_same_bytes_again(command, samples):
    for name in "ab":
        command("nines", "generate", samples / "ring.gml", "--classes", 2, "-o", samples / name)
    assert (samples / "a").read_bytes() == (samples / "b").read_bytes()
    assert command("nines", "check", samples / "a", "--json")["flows"] == 5 * 4 * 2


def test_check_says_what_is_odd_and_what_to_change(command, write):
    text = """version: 1
policy: {cutoff: 0.1}
sites: [{name: A}, {name: B}, {name: C}, {name: c}]
links:
  - {between: [A, B], capacity: 1, failure_probability: 2%}
  - {between: [B, C], capacity: 0}
flows: [{from: A, to: C, demand: 1}]
"""
    path = write("n.yaml", text)
    assert command("nines", "check", path, "--json")["warnings"] == [
        "the sites C and c differ only in letter case",
        "no link reaches c",
        "no capacity on B-C",
        "no path for 1 flow, even with nothing failed: A → C (default)",
        "the scenarios cover 98%, less than the target of default (99.9%); "
        "lower policy.cutoff to 1e-02 (2 scenarios) or lower the target",
    ]
    (promise,) = command("nines", "plan", path, "--json", "--workers", 1)["classes"]
    assert promise["percentile_loss"] == 1


def test_a_failed_import_keeps_the_old_file(command, write):
    output = write("n.yaml", "old")
    result = command(
        "nines", "import", "sndlib", write("a.txt", "NODES (\n"), "-o", output, status=2
    )
    assert "a.txt:1: the NODES section is never closed" in result.stderr
    assert output.read_text() == "old"


def test_schema(command):
    assert json.loads(command("nines", "schema").stdout)["required"] == ["version", "links"]


@pytest.mark.parametrize(
    ("kind", "source"), [("zoo", "zoo/Abilene.graphml"), ("sndlib", "sndlib/polska.txt")]
)
def test_import_generate_plan(command, datasets, tmp_path, kind, source):
    command("nines", "import", kind, datasets / source, "-o", path := tmp_path / "n.yaml")
    command("nines", "generate", path, "-o", path)
    (promise,) = command("nines", "plan", path, "--json", "--workers", 1)["classes"]
    assert promise["availability"] >= 0.999
    assert promise["percentile_loss"] < 1
