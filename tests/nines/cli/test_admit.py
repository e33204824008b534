from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[3] / "examples" / "requests"
NETWORK = "example:four-datacenters"


def test_figure_one(command):
    rows = command("nines", "admit", NETWORK, EXAMPLES / "two-users.yaml", "--json")["requests"]
    assert [(row["name"], row["admitted"], row["availability"]) for row in rows] == [
        ("user1", True, pytest.approx(0.998999, abs=1e-7)),
        ("user2", True, pytest.approx(0.959038, abs=1e-7)),
        ("user3", False, 0),
    ]
    assert rows[2]["counter_offers"]["rate"]["bandwidth"][0]["rate"] == 2000


def test_dated_requests_and_the_time_of_asking(command):
    night = "nines", "admit", NETWORK, EXAMPLES / "one-night.yaml"
    assert command(*night).stdout.count("admitted") == 3
    assert "broadcast: its end has passed" in command(*night, "--now", "2040-06-02").stdout


def test_requests_for_another_network(command):
    result = command("nines", "admit", "example:triangle", EXAMPLES / "two-users.yaml", status=2)
    assert "two-users.yaml:5: " in result.stderr
