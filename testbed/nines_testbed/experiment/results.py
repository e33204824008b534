"""Measured against predicted loss: an experiment's results, and the arithmetic on them."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from nines import FlowKey
from nines_testbed.reaction import ReactionTime

__all__ = ["FEWEST_PACKETS", "Measurement", "Sample", "Summary", "machine_warnings"]

FEWEST_PACKETS = 10
"""Fewer in a measurement do not show a flow's pace."""

# The machine's own losses are worth a warning above this share of the packets.
_TOLERABLE_MACHINE_LOSS = 0.001


@dataclass(frozen=True)
class Sample:
    """One flow in one scenario."""

    flow: FlowKey
    predicted: float
    sent: float
    received: float
    """Packets, in fractions too: see `Trace.delivered`."""

    @property
    def measurable(self) -> bool:
        return self.sent >= FEWEST_PACKETS

    @property
    def measured(self) -> float:
        return max(0.0, 1 - self.received / self.sent)


@dataclass(frozen=True)
class Measurement:
    """All flows in one scenario."""

    failed: frozenset[str]
    congested: bool
    reaction: ReactionTime | None
    samples: tuple[Sample, ...]
    lost_by_machine: int

    @property
    def name(self) -> str:
        return ", ".join(sorted(self.failed)) or "no failure"

    @property
    def measurable(self) -> list[Sample]:
        return [sample for sample in self.samples if sample.measurable]

    @property
    def reaction_ms(self) -> float | None:
        return self.reaction.total if self.reaction else None

    def warnings(self) -> Iterator[str]:
        sent = sum(sample.sent for sample in self.samples)
        return machine_warnings(self.name, self.lost_by_machine, sent)


@dataclass(frozen=True)
class Summary:
    """Figures are over every pair of a scenario and a flow that was large enough to measure."""

    measurements: Sequence[Measurement]

    @property
    def correlation(self) -> float | None:
        """Pearson's. None where it is undefined, as when no loss is predicted anywhere."""
        samples = self._samples
        try:
            return statistics.correlation(
                [sample.predicted for sample in samples], [sample.measured for sample in samples]
            )
        except statistics.StatisticsError:
            return None

    @property
    def errors(self) -> list[float]:
        return [abs(sample.measured - sample.predicted) for sample in self._samples]

    @property
    def mean_error(self) -> float | None:
        return statistics.fmean(self.errors) if self._samples else None

    @property
    def reaction_ms(self) -> dict[str, float | None]:
        times = [
            measurement.reaction_ms
            for measurement in self.measurements
            if measurement.reaction_ms is not None
        ]
        return {
            "median": statistics.median(times) if times else None,
            "max": max(times, default=None),
        }

    @property
    def reaction_parts_ms(self) -> dict[str, float]:
        """The median of each part."""
        timings = [
            measurement.reaction.parts()
            for measurement in self.measurements
            if measurement.reaction
        ]
        names = timings[0] if timings else ()
        return {name: statistics.median(timing[name] for timing in timings) for name in names}

    @property
    def too_small(self) -> list[FlowKey]:
        samples = (sample for measurement in self.measurements for sample in measurement.samples)
        return list(dict.fromkeys(sample.flow for sample in samples if not sample.measurable))

    def warnings(self) -> Iterator[str]:
        for measurement in self.measurements:
            yield from measurement.warnings()
        if not any(measurement.congested for measurement in self.measurements):
            yield "no scenario congests this network, so rate limits were not put to the test"

    def to_json(self) -> dict[str, Any]:
        return {
            "correlation": self.correlation,
            "mean_error": self.mean_error,
            "max_error": max(self.errors, default=None),
            "reaction_ms": self.reaction_ms,
            "reaction_parts_ms": self.reaction_parts_ms,
            "too_small": [_named(flow) for flow in self.too_small],
            "scenarios": [
                {
                    "failed": sorted(measurement.failed),
                    "congested": measurement.congested,
                    "reaction_ms": measurement.reaction_ms,
                    "reaction_parts_ms": measurement.reaction.parts()
                    if measurement.reaction
                    else None,
                    "lost_by_machine": measurement.lost_by_machine,
                    "flows": [
                        {
                            **_named(sample.flow),
                            "predicted": sample.predicted,
                            "measured": sample.measured if sample.measurable else None,
                            "sent": round(sample.sent, 2),
                            "received": round(sample.received, 2),
                        }
                        for sample in measurement.samples
                    ],
                }
                for measurement in self.measurements
            ],
        }

    @property
    def _samples(self) -> list[Sample]:
        return [sample for measurement in self.measurements for sample in measurement.measurable]


def machine_warnings(where: str, lost: int, sent: float) -> Iterator[str]:
    if lost > _TOLERABLE_MACHINE_LOSS * sent:
        yield (
            f"{where}: the machine itself dropped {lost} packets beside {sent:.0f} sent; "
            "stop other work, or lower the packet rate"
        )


def _named(flow: FlowKey) -> dict[str, str]:
    return {"from": flow.source, "to": flow.target, "class": flow.traffic_class}
