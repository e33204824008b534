"""What a release owes to earlier ones: their stored state, metrics, routes and messages."""

import json
import sqlite3
import time
import zlib
from contextlib import closing
from pathlib import Path

import pytest

from nines_protos.v1 import operator_pb2 as api
from tests.controller import surface
from tests.controller.rig import eventually

SAMPLES = Path(__file__).with_name("samples")
DAY = 86_400


@pytest.fixture
def state():
    """The version 1 state, with its accounts moved to today, since they lapse after 30 days."""
    state = json.loads((SAMPLES / "version1.state.json").read_text())
    documents = state["documents"]
    rows = documents["past-days"]["data"] + documents["records"]["data"]["accounts"]
    days_since = int(time.time() // DAY) - max(day for day, *_ in rows)
    for row in rows:
        row[0] += days_since
    return state


def write(state, folder):
    """As version 1 did, whatever the store has come to do since."""
    folder.mkdir(exist_ok=True)
    with closing(sqlite3.connect(folder / "state.sqlite", isolation_level=None)) as database:
        database.executescript(";".join(state["schema"]))
        for key, document in state["documents"].items():
            packed = zlib.compress(json.dumps(document).encode())
            database.execute("INSERT INTO documents VALUES (?, ?)", (key, packed))
    return folder / "state.sqlite"


def seconds_served(request, file):
    with closing(sqlite3.connect(file)) as database:
        ((packed,),) = database.execute("SELECT value FROM documents WHERE key = 'records'")
    return json.loads(zlib.decompress(packed))["data"]["requests"][request][0]


async def test_a_version_1_state_is_taken_up_whole(controllers, state):
    stored = {key: document["data"] for key, document in state["documents"].items()}
    # It does not plan again until the sites have reported.
    controller = controllers(SAMPLES / "version1.yaml", "--measured-demand", "--start-grace", "1h")
    file = write(state, controller.state)
    started = time.time()
    await controller.start()

    status = await controller.status()
    assert status.plan.made_at == stored["plan"]["made_at"]
    assert [(link.id, link.state, link.cause) for link in status.links if link.state != "up"] == [
        ("A-B", "down", "carrier at A"),
        ("spare", "drained", ""),
    ]
    listing = await controller.operator.ListRequests(api.ListRequestsRequest())
    assert {r.request.name: (r.state, r.ports.first) for r in listing.requests} == {
        "trial": ("cancelled", 16384),
        "backup": ("active", 5201),
        "later": ("waiting", 16384),
    }
    backup = next(r.request for r in listing.requests if r.request.name == "backup")
    assert (backup.price, backup.refunds[0].refund, backup.bandwidth[0].rate) == (100, 0.25, 2)

    # The flows were short for 4.8 s one day and 3.3 s the next, and are short again now.
    spent = (1 - status.classes[0].error_budget) * 0.01 * 30 * DAY
    assert 8.1 < spent < 8.2 + time.time() - started

    brokers = await controller.attach(down=["A-B"])
    labels = {
        tuple(links): number
        for number, kind, _, *links in stored["plan"]["numbering"]["numbers"]
        if kind == "tunnel"
    }
    requested = {number for number, *_ in stored["requests"]["numbering"]["numbers"]}
    at_b = {rule.label for rule in brokers["B"].intents[0].labels}
    assert {labels["A-B",], labels["A-C", "B-C"], *requested} <= at_b

    await controller.settled(["A-B"])
    ((*_, forecast),) = stored["records"]["forecast"]
    demands = {pair: flow.demand for pair, flow in (await controller.flows()).items()}
    assert demands == pytest.approx({("A", "B"): 1.2 * forecast, ("A", "C"): 7})

    # A request's account goes on from where it was.
    before, _ = stored["records"]["requests"]["backup"]
    await eventually(lambda: seconds_served("backup", file) != before)
    assert seconds_served("backup", file) > before


@pytest.mark.parametrize("newer", ["file", "plan"])
def test_a_later_releases_state_is_refused_and_left_as_it_is(command, state, tmp_path, newer):
    if newer == "file":
        state["schema"].append("PRAGMA user_version = 2")
    else:
        state["documents"]["plan"]["version"] = 2  # It is read last.
    before = (file := write(state, tmp_path)).read_bytes()
    places = "--state", tmp_path, "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"

    said = command("nines-controller", SAMPLES / "version1.yaml", *places, status=2).stderr

    assert str(file) in said
    assert "has version 2, and this Nines reads 1; run the release that wrote it" in said
    assert "afresh" not in said
    assert file.read_bytes() == before


def test_no_released_metric_route_call_or_field_is_gone_or_changed():
    assert surface.released() - surface.present() == set()
