"""A newcomer's slips are refused or pointed out, before any long work and with nothing lost."""

import gc
import shutil
import sys
from pathlib import Path

import pytest

from nines import load_network, make_plan, save_network, save_plan
from nines.cli import main


@pytest.fixture
def nines(tmp_path, monkeypatch, capsys):
    """Run a command in this process, beside a few files to work on."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gc, "set_threshold", lambda _: None)
    save_network(triangle := load_network("example:triangle"), "net.yaml")
    save_plan(make_plan(triangle), "plan.json")
    Path("links.csv").write_text("from,to\nA,B\n")
    Path("loop").symlink_to("loop")
    shutil.copy(Path(__file__).parents[1] / "formats" / "samples" / "ring.gml", tmp_path)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["nines", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plan net.yaml -o ./net.yaml", "net.yaml: this is an input"),
        ("evaluate plan.json --allocations plan.json", "plan.json: this is an input"),
        ("compare net.yaml --csv net.yaml", "net.yaml: this is an input"),
        ("protect net.yaml -o net.yaml", "net.yaml: this is an input"),
        ("import csv links.csv -o links.csv", "links.csv: this is an input"),
        ("plan net.yaml -o nowhere/plan.json", "cannot write it"),
        ("what-if net.yaml --fail A-D", "unknown link 'A-D'"),
        ("explain net.yaml --flow B C", "no such flow"),
        ("plan triangle", "did you mean 'example:triangle'?"),
        ("plan net.yaml --cutoff 5", "more than 1"),
        ("plan plan.json --start-from plan.json", "cannot change a saved"),
        ("what-if plan.json --method mip", "cannot change a saved"),
        ("augment net.yaml --method mip", "--method"),
        ("augment net.yaml --weight 1", "--weight"),
        ("headroom net.yaml --failures 1", "--failures"),
        ("compare net.yaml --scales 2", "only in --report and --json"),
        ("generate net.yaml --keep-demands --scale 2 -o new.yaml", "demands that are kept"),
        ("generate net.yaml --keep-failures --failure-shape 2 -o new.yaml", "that are kept"),
        ("import csv links.csv --since 2025-01-01 -o new.yaml", "there is no log"),
        ("simulate net.yaml --requests 1 --scheme ffc --admission fixed", "for bate"),
        ("simulate net.yaml --requests 1 --scheme bate --others-admit fixed", "other than bate"),
    ],
)
def test_refusals(nines, monkeypatch, tmp_path, line, message):
    monkeypatch.setattr("nines.cli.planning.make_plan", None)
    before = {path: path.read_bytes() for path in tmp_path.glob("*.*")}
    status, errors = nines(line)
    assert (status, message in errors) == (2, True), errors
    assert {path: path.read_bytes() for path in tmp_path.glob("*.*")} == before


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ("plan net.yaml --start-from plan.json --availability 98%", None),
        ("plan net.yaml --start-from plan.json --tunnels shortest=1", "--start-from has no effect"),
        ("plan net.yaml --start-from plan.json --scheme smore", "--start-from has no effect"),
        ("plan net.yaml --scheme smore --gap 1%", "--gap is for flexile only"),
        ("generate ring.gml --keep-failures -o new.yaml", "assumed 0.1%"),
        ("plan net.yaml -o loop", None),
        ("plan example:four-datacenters", "there are no flows"),
        ("compare net.yaml --scheme scenario-best --failures 1", "takes no notice of failures"),
    ],
)
def test_warnings(nines, line, warning):
    status, errors = nines(line)
    assert status == 0
    assert warning in errors if warning else not errors
