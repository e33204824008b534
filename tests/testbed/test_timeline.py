"""Timeline files: what they mean, what is refused, and a real run of one."""

import csv
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from nines import InputError, load_network
from nines_testbed.timeline import ScaledTimeline, load_timeline
from nines_testbed.timeline.outages import Outages
from nines_testbed.timeline.results import Recording, summarise
from nines_testbed.traffic.trace import Trace

EXAMPLES = sorted((Path(__file__).parents[2] / "examples/timelines").glob("*.yaml"))
TRIANGLE = load_network("example:triangle")

# A class whose name is both a formula and markup. A-C is busy both ways, so that it never falls
# silent while it drops frames.
NETWORK = """\
version: 1
links:
  - {between: [A, B], capacity: 10Gbps, failure_probability: 1%}
  - {between: [A, C], capacity: 10Gbps, failure_probability: 1%}
  - {between: [B, C], capacity: 10Gbps, failure_probability: 1%}
classes: [{name: "=<b>", availability: 99%}]
flows:
  - {from: A, to: B, demand: 6Gbps}
  - {from: A, to: C, demand: 6Gbps}
  - {from: C, to: A, demand: 1Gbps}
"""


@pytest.fixture
def written(tmp_path):
    def write(*events, head="duration: 10s"):
        lines = ["version: 1", head, "events:", *(f"  - {{{event}}}" for event in events)]
        (path := tmp_path / "day.yaml").write_text("\n".join(lines))
        return path

    return write


def downs(timeline):
    return {phase.start: " ".join(sorted(phase.conditions.down)) for phase in timeline.phases}


def test_overlapping_failures_keep_a_link_down_until_the_last_ends_or_it_is_restored(written):
    path = written(
        "at: 2, fail: {site: A}, for: 3s",
        "at: 1, fail: B-A, for: 2s, silent: true",
        "at: 4, restore: [A-C]",
        "at: 6, flap: B-C, every: 1s, times: 2, for: 200ms",
        "at: 9, fail: A-B, for: 1h",
    )

    timeline = load_timeline(path, TRIANGLE)

    flaps = {6: "B-C", 6.2: "", 7: "B-C", 7.2: ""}
    overlap = {1: "A-B", 2: "A-B A-C", 3: "A-B A-C", 4: "A-B", 5: ""}
    assert downs(timeline) == {0: "", **overlap, **flaps, 9: "A-B"}
    assert timeline.phases[1][:3] == (1, 2, "A-B down silently")
    assert timeline.duration == 10


def test_predictions_follow_capacity_demand_and_partial_loss(written):
    path = written(
        "at: 1, degrade: A-B, loss: 10%, for: 1s",
        "at: 2, resize: [A-B, A-C], capacity: 4Mbps, for: 1s",
        "at: 3, demand: {scale: 150%}",
        "at: 4, demand: {from: A, to: C, rate: 5Mbps}",
    )

    scaled = ScaledTimeline(load_timeline(path, TRIANGLE), 1000)

    delivered = [each.delivered / scaled.scale for each in scaled.predictions["flexile"]]
    assert np.allclose(delivered, [[10, 10], [9, 10], [4, 4], [10, 10], [15, 5]], atol=1e-3)
    assert [stream.rate / scaled.scale for stream in scaled.streams] == pytest.approx([15, 15])


def test_drawn_failures_follow_the_seed_and_the_networks_probabilities(written):
    def drawn(seed):
        path = written("at: 0, draw: 1000, every: 1s", head=f"duration: 1000\nseed: {seed}")
        timeline = load_timeline(path, load_network("example:four-datacenters"))
        return list(downs(timeline).values())[::2]

    counts = Counter(drawn(1))

    assert drawn(1) == drawn(1) != drawn(2)
    assert counts["DC1-DC2"] == pytest.approx(976, abs=15)
    assert counts["DC1-DC3"] == pytest.approx(23, abs=15)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("at: 1, fail: A-D", "events[0].fail: unknown link 'A-D'"),
        ("at: 1, fail: {site: a}", "did you mean 'A'"),
        ("at: 1, fail: {risk_group: x}", "unknown risk group 'x'"),
        ("at: 1, fail: []", "name links"),
        ("at: 1, fial: A-B", "did you mean 'fail'"),
        ("at: 1, fail: A-B, restore: A-C", "exactly one of"),
        ("at: 1, fail: A-B, loss: 1%", "loss does not go with fail"),
        ("at: 1, flap: A-B", "flap needs every and times"),
        ("at: 1, draw: 2, every: 1s, for: 2s", "for cannot be longer"),
        ("at: 8, flap: A-B, every: 1s, times: 3", "at 10 s, and the end is at 10 s"),
        ("at: soon, fail: A-B", "'soon' is not a duration"),
        ("at: 1, resize: A-B, capacity: 0", "greater than 0"),
        ("at: 1, demand: {scale: 2, rate: 1}", "or scale for many"),
        ("at: 1, demand: {from: B, to: C, rate: 1}", "no flow B → C"),
    ],
)
def test_a_faulty_event_is_refused_with_its_line(written, event, message):
    with pytest.raises(InputError, match=rf"day.yaml:4: .*{re.escape(message)}"):
        load_timeline(written(event), TRIANGLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version: 2\nnovelty: 1", "reads version 1, not 2"),
        ("duration: 5s", "version: is missing"),
        ("version: 1\nduration: 5s\nschemes: smor", "did you mean 'smore'"),
        ("- at: 1", "expected a timeline"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, text, message):
    (path := tmp_path / "day.yaml").write_text(text)

    with pytest.raises(InputError, match=message):
        load_timeline(path, TRIANGLE)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_can_be_listed_without_an_emulation(command, path):
    listed = command("nines-testbed", "timeline", "example:wan12", path, "--check", "--json")

    assert listed["schemes"][0] == "flexile"
    assert sum(bool(phase["failed"]) for phase in listed["phases"]) >= 6


def second_of_packets(lost=(), stall=()):
    """One is sent in each millisecond but those of the `stall`."""
    sent = np.setdiff1d(np.arange(1, 1000), stall)
    arrived = np.where(np.isin(sent, lost), np.nan, sent)
    return Trace(np.zeros_like(sent), sent / 1e3, sent / 1e3, arrived / 1e3)


def outage(lost, felt=0, stall=()):
    """Milliseconds and packets."""
    trace = second_of_packets(lost, stall)
    seconds, packets = Outages(trace).after(0, felt / 1e3, 1, np.array([True]))
    return round(1e3 * seconds), packets


def test_an_outage_ends_at_the_first_pause_in_its_losses():
    assert outage([10, 100, 300, 900]) == (300, 3)
    assert outage([200, 400, 900]) == (400, 2)
    assert outage([*range(2, 101, 2), 200, 300]) == (100, 50)
    assert outage([900]) == outage([]) == (0, 0)


def test_a_stalled_machine_and_a_slow_cut_do_not_end_an_outage():
    assert outage(range(1, 801), stall=range(100, 400)) == (800, 500)
    assert outage(range(301, 801), felt=300) == (800, 500)


def summary(path, trace, planning=0):
    scaled = ScaledTimeline(timeline := load_timeline(path, TRIANGLE), 1000)
    starts = np.array([phase.start for phase in timeline.phases])
    streams = [scaled.streams] * len(starts)
    recording = Recording(0, starts, starts, starts + planning, streams, trace, [], 0)
    return summarise("flexile", timeline, scaled.scale, scaled.predictions["flexile"], recording)


def test_a_narrowed_links_outage_counts_though_its_queue_takes_a_while_to_fill(written):
    path = written("at: 0, resize: A-B, capacity: 5Mbps", head="duration: 1s")
    trace = second_of_packets(lost=[*range(410, 701, 10), 950])

    (result,) = summary(path, trace, planning=0.75).phases

    assert (result.outage_ms, result.packets_lost) == (700, 30)


def test_an_intervals_predicted_loss_is_over_all_of_its_phases(written):
    path = written(
        "at: 0.1, fail: {site: A}, for: 0.1s", "at: 0.7, fail: {site: A}", head="duration: 1s"
    )

    run = summary(path, second_of_packets())

    assert run.curves["gold"].predicted_loss == pytest.approx([0.2, 0.6])


@pytest.mark.emulation
def test_a_run_measures_outages_and_losses_for_each_scheme(command, written, tmp_path):
    (network := tmp_path / "net.yaml").write_text(NETWORK)
    path = written(
        "at: 0, degrade: A-C, loss: 30%, for: 3s",
        "at: 3, fail: A-B, silent: true",
        "at: 6.5, demand: {scale: 50%}",
        head="duration: 7s\nschemes: [smore, swan-maxmin]",
    )
    files = f"--csv={tmp_path}/out.csv", f"--report={tmp_path}/out.html"

    result = command(
        "nines-testbed", "timeline", network, path, *files, "--packet-rate=2000", "--json"
    )

    assert [run["scheme"] for run in result["schemes"]] == ["smore", "swan-maxmin"]
    for run in result["schemes"]:
        degraded, silent, _ = run["phases"]
        for losses in (*degraded["classes"], *silent["classes"]):
            assert losses["predicted_loss"] > 0.15
            assert losses["measured_loss"] == pytest.approx(losses["predicted_loss"], abs=0.1)
        assert degraded["packets_lost"] == 0 < silent["packets_lost"]
        assert silent["outage_ms"] == pytest.approx(silent["reaction_ms"], rel=0.5)
    with (tmp_path / "out.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 2 * 14
    assert {row["class"] for row in rows} == {"'=<b>"}
    assert np.median([float(row["offered"]) for row in rows]) == pytest.approx(13_000, rel=0.05)
    page = (tmp_path / "out.html").read_text()
    assert page.count("<svg") == 4
    assert "=&lt;b&gt;" in page
    assert "<b>" not in page
