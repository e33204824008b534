"""Rates, probabilities and durations as people write them.

Parsers raise ``ValueError`` with the cause; the caller knows the place. Decimal arithmetic makes
``99.9%`` and ``0.999`` the same float.
"""

import re
import unicodedata
from collections.abc import Mapping
from datetime import UTC, datetime
from decimal import Decimal

__all__ = [
    "counted",
    "decimal_mark",
    "format_percent",
    "format_rate",
    "format_time",
    "parse_availability",
    "parse_cutoff",
    "parse_duration",
    "parse_fraction",
    "parse_number",
    "parse_probability",
    "parse_rate",
    "with_decimal_point",
]

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(.*?)\s*", re.ASCII)
_DIGITS = re.compile(r"[-+]?([\d.,]*\d)", re.ASCII)
_SPACER = re.compile(r"(?<=\d)[ _'\u2019](?=\d{3}(?!\d))")
_GROUPED = {
    ".": re.compile(r"[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?"),
    ",": re.compile(r"[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
"""Numbers with their thousands set apart, by decimal mark."""
_LONGEST = 100
_LARGEST = Decimal("1e15")

_PLAIN = {"": Decimal(1)}
_FRACTION = {"": Decimal(1), "%": Decimal("0.01")}
_MEGABITS = {"": Decimal(1)} | {
    prefix + suffix: Decimal(10) ** exponent
    for prefix, exponent in {"": -6, "k": -3, "m": 0, "g": 3, "t": 6}.items()
    for suffix in ("", "b", "bps", "b/s", "bit", "bits", "bit/s", "bits/s", "bit/sec", "be")
    if prefix or suffix.startswith(("bps", "b/", "bit"))
}
_SECONDS = {
    name: Decimal(seconds)
    for names, seconds in {
        "us \u03bcs": "1e-6",
        "ms msec": "1e-3",
        "s sec second seconds": "1",
        "m min minute minutes": "60",
        "h hr hrs hour hours": "3600",
        "d day days": "86400",
        "w week weeks": "604800",
        "mo month months": "2629800",
        "y yr year years": "31557600",
    }.items()
    for name in names.split()
}


def _typed(text: str) -> str:
    """Without the typography of word processors and spreadsheets."""
    return _SPACER.sub("", unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip())


def decimal_mark(text: str) -> str | None:
    """The decimal mark that a number proves its writer to use: ``1,5`` does, ``1,500`` does not."""
    if not (match := _DIGITS.match(_typed(text))):
        return None
    digits = match[1]
    fitting = [
        mark
        for mark, other in (".,", ",.")
        if _GROUPED[mark].fullmatch(digits) or (other not in digits and digits.count(mark) < 2)
    ]
    return fitting[0] if len(fitting) == 1 else None


def with_decimal_point(text: str, mark: str | None) -> str:
    """Respell a quantity whose writer uses this decimal mark, or an unknown one."""
    text = _typed(text)
    if not (match := _DIGITS.match(text)) or match[1].isdecimal():
        return text
    digits, mark = match[1], decimal_mark(text) or mark
    if mark is None and any(grouped.fullmatch(digits) for grouped in _GROUPED.values()):
        thousands, fraction = re.sub("[.,]", "", digits), float(digits.replace(",", "."))
        raise ValueError(f"{text!r} could mean {thousands} or {fraction:g}")
    if mark and _GROUPED[mark].fullmatch(digits):
        digits = digits.replace("," if mark == "." else ".", "")
    return text[: match.start(1)] + digits.replace(",", ".") + text[match.end(1) :]


def _quantity(value: object, units: Mapping[str, Decimal], expected: str) -> Decimal:
    if value is None or isinstance(value, list | dict) or len(text := str(value)) > _LONGEST:
        raise ValueError(f"expected {expected}")
    match = _QUANTITY.fullmatch(text)
    if match is None or match[2].lower() not in units:
        match = _QUANTITY.fullmatch(with_decimal_point(text, None if "," in text else "."))
    if match is None or match[2].lower() not in units:
        raise ValueError(f"{value!r} is not {expected}")
    amount = Decimal(match[1]) * units[match[2].lower()]
    if amount < 0:
        raise ValueError(f"{value!r} is negative")
    if amount > _LARGEST:
        raise ValueError(f"{value!r} is too large")
    return abs(amount)


def parse_number(value: object) -> float:
    """A finite number that is not negative."""
    return float(_quantity(value, _PLAIN, "a number"))


def parse_rate(value: object) -> float:
    """A rate in Mbit/s, from ``10Gbps``, ``10 Gbit/s``, ``10G`` or a bare number of Mbit/s."""
    if isinstance(value, str) and value.rstrip().endswith(("B", "B/s", "Bps")):
        raise ValueError(f"{value!r} could mean bytes; write bits, as in 10Gbps")
    return float(_quantity(value, _MEGABITS, "a rate, such as 10Gbps or 2500 (Mbit/s)"))


def parse_fraction(value: object) -> float:
    """A ratio that may exceed 1, from ``0.2`` or ``150%``."""
    return float(_quantity(value, _FRACTION, "a fraction, such as 0.2 or 20%"))


def parse_probability(value: object) -> float:
    """A fraction from ``0.001``, ``1e-3`` or ``0.1%``."""
    amount = _quantity(value, _FRACTION, "a probability, such as 0.001 or 0.1%")
    if amount > 1:
        raise ValueError(f"{value!r} is more than 1 (100%)")
    return float(amount)


def parse_cutoff(value: object) -> float:
    """A probability above 0."""
    if not (probability := parse_probability(value)):
        raise ValueError(f"{value!r} must be above 0")
    return probability


def parse_availability(value: object) -> float:
    """A probability, where a bare number above 1 can only be a percentage: ``99.9``."""
    amount = _quantity(value, _FRACTION, "an availability, such as 99.9% or 0.999")
    if amount > 1 and "%" not in str(value):
        amount /= 100
    if not 0 < float(amount) <= 1:
        raise ValueError(f"{value!r} must be above 0 and at most 100%")
    return float(amount)


def parse_duration(value: object, bare_unit: str = "s") -> float:
    """Seconds, from ``20ms``, ``5min`` or ``30 days``."""
    units = _SECONDS | {"": _SECONDS[bare_unit]}
    return float(_quantity(value, units, "a duration, such as 20ms, 5min or 30d"))


def format_rate(megabits: float) -> str:
    """A rate for people to read, to four digits."""
    for prefix, size in (("T", 1e6), ("G", 1e3), ("M", 1.0)):
        if megabits >= size * 0.99995:
            return f"{megabits / size:.4g} {prefix}bit/s"
    return f"{megabits * 1e3:.4g} kbit/s" if megabits else "0"


def counted(count: int, noun: str) -> str:
    """``1 link``, ``2 classes``."""
    plural = "es" if noun.endswith("s") else "s"
    return f"{count:,} {noun}{'' if count == 1 else plural}"


def format_time(seconds: float) -> str:
    """Seconds since 1970 as a date and time."""
    try:
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"
    except (OverflowError, OSError, ValueError):
        return f"{seconds:g} s after 1970"


def format_percent(fraction: float, decimals: int = 2) -> str:
    """A fraction as a percentage, without trailing zeros."""
    return f"{round(fraction * 100, decimals):.12g}%"
