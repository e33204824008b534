"""Rates, probabilities and durations as people write them.

Parsers raise ``ValueError`` with the cause; the caller knows the place. Decimal arithmetic makes
``99.9%`` and ``0.999`` the same float.
"""

import re
from collections.abc import Mapping
from decimal import Decimal

__all__ = [
    "format_percent",
    "format_rate",
    "parse_availability",
    "parse_duration",
    "parse_fraction",
    "parse_number",
    "parse_probability",
    "parse_rate",
]

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(.*?)\s*", re.ASCII)
_LARGEST = Decimal("1e15")

_PLAIN = {"": Decimal(1)}
_FRACTION = {"": Decimal(1), "%": Decimal("0.01")}
_MEGABITS = {"": Decimal(1)} | {
    prefix + suffix: Decimal(10) ** exponent
    for prefix, exponent in {"": -6, "k": -3, "m": 0, "g": 3, "t": 6}.items()
    for suffix in ("", "b", "bps", "b/s", "bit", "bits", "bit/s", "bits/s")
    if prefix + suffix
}
_SECONDS = {
    name: Decimal(seconds)
    for names, seconds in {
        "us µs": "1e-6",
        "ms": "1e-3",
        "s sec second seconds": "1",
        "m min minute minutes": "60",
        "h hour hours": "3600",
        "d day days": "86400",
        "w week weeks": "604800",
        "y year years": "31557600",
    }.items()
    for name in names.split()
}


def _quantity(value: object, units: Mapping[str, Decimal], expected: str) -> Decimal:
    match = _QUANTITY.fullmatch(str(value))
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
    if str(value).rstrip().endswith(("B", "B/s", "Bps")):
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


def parse_availability(value: object) -> float:
    """A probability, where a bare number above 1 can only be a percentage: ``99.9``."""
    amount = _quantity(value, _FRACTION, "an availability, such as 99.9% or 0.999")
    if amount > 1 and "%" not in str(value):
        amount /= 100
    if not 0 < amount <= 1:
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


def format_percent(fraction: float, decimals: int = 2) -> str:
    """A fraction as a percentage, without trailing zeros."""
    return f"{round(fraction * 100, decimals):.12g}%"
