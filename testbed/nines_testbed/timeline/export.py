"""A timeline's results as JSON and CSV."""

import csv
from collections.abc import Sequence
from typing import Any, TextIO

from nines.formats.text import csv_cell
from nines_testbed.timeline.phases import Phase, Timeline
from nines_testbed.timeline.results import Curves, PhaseResult, Run

__all__ = ["document", "phase_data", "write_csv"]

_VERSION = 1
_COLUMNS = "offered", "delivered", "loss", "predicted_loss"


def document(
    timeline: Timeline, scale: float, runs: Sequence[Run], notes: list[str]
) -> dict[str, Any]:
    """`notes` say how the emulation fell short."""
    return {
        "version": _VERSION,
        "timeline": timeline.name,
        "network": timeline.network.name,
        "scale": scale,
        "interval": timeline.interval,
        "warnings": [*notes, *(warning for run in runs for warning in run.warnings)],
        "schemes": [
            {
                "scheme": run.scheme,
                "correlation": run.summary.correlation,
                "mean_error": run.summary.mean_error,
                "phases": list(map(_result_data, run.phases)),
                "times": run.times.round(6).tolist(),
                "classes": [{"name": name, **_columns(each)} for name, each in run.curves.items()],
            }
            for run in runs
        ],
    }


def phase_data(phase: Phase) -> dict[str, Any]:
    down = sorted(phase.conditions.down)
    return {"start": phase.start, "end": phase.end, "event": phase.event, "failed": down}


def write_csv(runs: Sequence[Run], file: TextIO) -> None:
    """A row for each scheme, class and interval."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["scheme", "class", "time", *_COLUMNS])
    for run in runs:
        for name, curves in run.curves.items():
            rows = zip(run.times.round(6).tolist(), *_columns(curves).values(), strict=True)
            writer.writerows([run.scheme, csv_cell(name), *row] for row in rows)


def _columns(curves: Curves) -> dict[str, list[float]]:
    return {name: getattr(curves, name).round(6).tolist() for name in _COLUMNS}


def _result_data(result: PhaseResult) -> dict[str, Any]:
    return phase_data(result.phase) | {
        "reaction_ms": result.measurement.reaction_ms,
        "replan_ms": result.replan_ms,
        "outage_ms": result.outage_ms,
        "packets_lost": result.packets_lost,
        "classes": [
            {"name": name, "predicted_loss": loss, "measured_loss": result.measured.get(name)}
            for name, loss in result.predicted.items()
        ],
    }
