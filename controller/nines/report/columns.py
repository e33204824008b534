"""The columns of a comparison, worded once for the terminal and for the page."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from nines.units import format_percent

__all__ = ["CLASS_COLUMNS", "SCHEME_COLUMNS", "Column"]


class Column(NamedTuple):
    """Shows one key of a scheme or a class in ``Comparison.document``."""

    key: str
    header: str
    write: Callable[[float], str]
    meaning: str
    best: Callable[[list[float]], float] | None = min

    def cell(self, row: Mapping[str, Any]) -> str:
        if row[self.key] is None:
            return "-"
        of_all = f" of {row['flows']}" if self.key == "flows_meeting_target" else ""
        return self.write(row[self.key]) + of_all


def _percent(fraction: float) -> str:
    return format_percent(fraction, 1 if abs(fraction) >= 0.001 else 4)


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 1 else f"{seconds * 1e3:.{seconds < 0.01:d}f} ms"


CLASS_COLUMNS = (
    Column(
        "percentile_loss",
        "percentile loss",
        _percent,
        "Every flow of the class loses no more than this, as often as the class's target.",
    ),
    Column(
        "flows_meeting_target",
        "flows meeting target",
        str,
        "Flows that get all of their demand as often as the target.",
        max,
    ),
    Column(
        "worst_loss",
        "worst loss",
        _percent,
        "The loss of each scenario's worst connected flow, at the target's percentile.",
    ),
    Column(
        "penalty",
        "above best",
        _percent,
        "That loss less the best possible in the same scenario, at the target's percentile.",
    ),
)

SCHEME_COLUMNS = (
    Column(
        "throughput",
        "throughput",
        lambda share: f"{share:.3%}",
        "The share of all demand that is delivered over time.",
        max,
    ),
    Column(
        "stretch",
        "stretch",
        "{:.2f}".format,
        "How much further delivered traffic travels than on the shortest paths.",
    ),
    Column(
        "churn",
        "churn",
        _percent,
        "The share of the traffic that a failure takes off its paths, on average.",
    ),
    Column("plan_seconds", "plan", _duration, "The time to plan, before any failure.", None),
    Column("respond_seconds", "respond", _duration, "The mean time to answer a scenario.", None),
)
