import pytest

from nines import units


@pytest.mark.parametrize(
    "text",
    ["10G", "10 Gbit/s", "1e4", "10gbps", "10GbE", "10\xa0Gb/s", "10 000", "10_000", "0,01 Tbps"],
)
def test_spellings_of_ten_gigabits(text):
    assert units.parse_rate(text) == 10_000


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("-1", "negative"),
        ("nan", "not a rate"),
        (".inf", "not a rate"),
        ("1e99", "too large"),
        ("10GB", "bytes"),
        ("1,500", "could mean 1500 or 1.5"),
        ("1,2,3", "not a rate"),
        (True, "not a rate"),
        (["10"], "expected a rate"),
    ],
)
def test_bad_rates(text, cause):
    with pytest.raises(ValueError, match=cause):
        units.parse_rate(text)


@pytest.mark.parametrize("text", ["99.9", "99.9%", "0.999", "99,9 %", 0.999])
def test_spellings_of_three_nines(text):
    assert units.parse_availability(text) == 0.999


def test_a_bare_probability_is_never_a_percentage():
    assert units.parse_probability("0.1%") == units.parse_probability("1e-3") == 0.001
    with pytest.raises(ValueError, match="more than 1"):
        units.parse_probability("5")


def test_durations():
    assert units.parse_duration("250µs") == 250e-6
    assert units.parse_duration("30 days") == units.parse_duration("720", "h") == 2_592_000


@pytest.mark.parametrize(
    ("text", "mark"),
    [
        ("1,5", ","),
        ("0,001", ","),
        ("1.234,5", ","),
        ("1,234,567", "."),
        ("1,500", None),
        ("7", None),
    ],
)
def test_the_decimal_mark_that_a_number_shows(text, mark):
    assert units.decimal_mark(text) == mark


def test_formatting():
    assert [units.format_rate(x) for x in (0, 0.5, 999.99, 2500)] == [
        "0",
        "500 kbit/s",
        "1 Gbit/s",
        "2.5 Gbit/s",
    ]
    assert units.format_percent(0.999) == "99.9%"
