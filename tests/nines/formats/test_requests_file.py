import json
from dataclasses import replace
from pathlib import Path

import pytest

from nines import InputError
from nines.admission import Ports, RefundTier, decide, request_data
from nines.formats.requests_file import load_requests, parse_time
from tests.bookings import book_of, figure_one

EXAMPLES = Path(__file__).parents[3] / "examples" / "requests"
GOOD = "- name: a\n  availability: 99%\n  bandwidth: [{from: DC1, to: DC4, rate: 6Gbps}]\n"


def test_every_key_is_read_and_can_be_written_back(tmp_path):
    database, broadcast, backup = requests = load_requests(EXAMPLES / "one-night.yaml")
    assert (database.total_rate, database.ports) == (3000, Ports(5432, 5432))
    assert (broadcast.price, broadcast.refunds) == (2500, (RefundTier(0.995, 0.25),))
    assert backup.life(0) == (broadcast.end, broadcast.end + 6 * 3600)
    (path := tmp_path / "r.json").write_text(json.dumps([request_data(r) for r in requests]))
    assert load_requests(path) == requests


@pytest.mark.parametrize("text", ["86400", "1970-01-02", "1970-01-02 01:00+01:00"])
def test_times(text):
    assert parse_time(text) == 86400


@pytest.mark.parametrize("text", ["20400601", "20400601T0000Z", "2222121600", "2222121600s"])
def test_digits_that_spell_a_day_are_that_day(text):
    assert parse_time(text) == parse_time("2040-06-01") == 2222121600


@pytest.mark.parametrize("times", [(0, 2040), (2040, 3600), (5, 20400601), (2040.0, 2041.0)])
def test_a_file_that_counts_from_zero_keeps_its_seconds(tmp_path, times):
    (path := tmp_path / "r.yaml").write_text(GOOD + "  start: {}\n  end: {}".format(*times))
    (request,) = load_requests(path)
    assert request.life(0) == times


def test_a_start_in_1970_is_refused_by_a_real_clock(tmp_path):
    (path := tmp_path / "r.yaml").write_text(GOOD + "  start: 1800")
    now, (request,) = parse_time("2040-06-01"), load_requests(path)
    with pytest.raises(InputError, match=r"r.yaml:4: .*is 1970-01-01 00:30:00 UTC"):
        load_requests(path, now=now)
    with pytest.raises(InputError, match="start: 1800 seconds since 1970"):
        decide(book_of(figure_one()), request, now)
    for start in (0, now - 86400):
        assert (
            decide(book_of(figure_one()), replace(request, start=start), now).booking.start == now
        )


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("name: a", "expected a list of requests"),
        ("version: 2\nrequests: []", "r.yaml:1: version: this Nines reads version 1"),
        ("requests: []\nextra: 1", "r.yaml:2: .*unknown key"),
        (GOOD + "  prize: 4", "r.yaml:4: .*did you mean 'price'"),
        (GOOD.replace("rate", "rates"), "r.yaml:3: .*did you mean 'rate'"),
        (GOOD.replace("DC4", "DC9"), "r.yaml:3: .*unknown site 'DC9'"),
        (GOOD.replace("DC4", "DC1"), "two different sites"),
        (GOOD.replace("6Gbps", "0"), "at least 1 kbit/s"),
        (GOOD + GOOD, "r.yaml:4: .*'a' is repeated"),
        (GOOD + "  start: 01/02/2030", "r.yaml:4: .*not a time"),
        (GOOD + "  start: 2040", "r.yaml:4: .*could be a year.*write 2040-01-01"),
        (GOOD + "  start: 2h", "r.yaml:4: .*a duration, not a time; write one such as"),
        (GOOD + "  end: 5 years", "r.yaml:4: .*a duration, not a time"),
        (GOOD + "  start: 204006011800", "r.yaml:4: .*thousands of years"),
        (GOOD + "  end: 2222121600000", "r.yaml:4: .*thousands of years"),
        (GOOD + "  start: 9\n  end: 8", "r.yaml:5: .*after the start"),
        (GOOD + "  ports: 70000", "between 1 and 65535"),
        (GOOD + "  ports: http", "not a port"),
        (GOOD + "  refunds: [{below: 99%, refund: 10}]", "more than 1"),
    ],
)
def test_faults_name_their_line(tmp_path, text, complaint):
    (path := tmp_path / "r.yaml").write_text(text)
    with pytest.raises(InputError, match=complaint):
        load_requests(path, figure_one())
