"""Measured against predicted loss: an experiment's results, and the arithmetic on them."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from nines import FlowKey

__all__ = ["FEWEST_PACKETS", "Comparison", "Sample", "Trial"]

FEWEST_PACKETS = 40
"""With fewer in a measurement, one packet more or less moves a flow's loss by over 2.5%."""

# The machine's own losses are worth a warning above this share of the packets.
_TOLERABLE_MACHINE_LOSS = 0.001


@dataclass(frozen=True)
class Sample:
    """One flow in one scenario."""

    flow: FlowKey
    predicted: float
    sent: int
    received: int

    @property
    def measurable(self) -> bool:
        return self.sent >= FEWEST_PACKETS

    @property
    def measured(self) -> float:
        return max(0.0, 1 - self.received / self.sent)


@dataclass(frozen=True)
class Trial:
    """One scenario."""

    failed: frozenset[str]
    congested: bool
    reaction_ms: float | None
    """From just before the links were cut to the last broker's acknowledgement."""
    samples: tuple[Sample, ...]
    lost_by_machine: int

    @property
    def name(self) -> str:
        return ", ".join(sorted(self.failed)) or "no failure"

    @property
    def measurable(self) -> list[Sample]:
        return [sample for sample in self.samples if sample.measurable]

    def warnings(self) -> Iterator[str]:
        sent = sum(sample.sent for sample in self.samples)
        if self.lost_by_machine > _TOLERABLE_MACHINE_LOSS * sent:
            yield (
                f"{self.name}: the machine itself dropped {self.lost_by_machine} packets beside "
                f"{sent} sent; stop other work, or lower the packet rate"
            )


@dataclass(frozen=True)
class Comparison:
    """Figures are over every pair of a scenario and a flow that was large enough to measure."""

    trials: Sequence[Trial]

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
        times = [trial.reaction_ms for trial in self.trials if trial.reaction_ms is not None]
        return {
            "median": statistics.median(times) if times else None,
            "max": max(times, default=None),
        }

    @property
    def too_small(self) -> list[FlowKey]:
        samples = (sample for trial in self.trials for sample in trial.samples)
        return list(dict.fromkeys(sample.flow for sample in samples if not sample.measurable))

    def warnings(self) -> Iterator[str]:
        for trial in self.trials:
            yield from trial.warnings()
        if not any(trial.congested for trial in self.trials):
            yield "no scenario congests this network, so rate limits were not put to the test"

    def summary(self) -> dict[str, Any]:
        return {
            "correlation": self.correlation,
            "mean_error": self.mean_error,
            "max_error": max(self.errors, default=None),
            "reaction_ms": self.reaction_ms,
            "too_small": [_named(flow) for flow in self.too_small],
            "scenarios": [
                {
                    "failed": sorted(trial.failed),
                    "congested": trial.congested,
                    "reaction_ms": trial.reaction_ms,
                    "lost_by_machine": trial.lost_by_machine,
                    "flows": [
                        {
                            **_named(sample.flow),
                            "predicted": sample.predicted,
                            "measured": sample.measured if sample.measurable else None,
                            "sent": sample.sent,
                            "received": sample.received,
                        }
                        for sample in trial.samples
                    ],
                }
                for trial in self.trials
            ],
        }

    @property
    def _samples(self) -> list[Sample]:
        return [sample for trial in self.trials for sample in trial.measurable]


def _named(flow: FlowKey) -> dict[str, str]:
    return {"from": flow.source, "to": flow.target, "class": flow.traffic_class}
