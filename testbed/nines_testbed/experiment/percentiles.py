"""Each class's percentile loss as measured, from an experiment that left out no scenario."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nines import Evaluation, Plan, Promise
from nines_testbed.experiment.results import Measurement, Sample, Summary

__all__ = ["Percentile", "percentiles"]


class Percentile(NamedTuple):
    """Both losses are of the class's worst flow among those large enough to measure."""

    name: str
    availability: float
    predicted: float
    measured: float


def percentiles(plan: Plan, measurements: Sequence[Measurement]) -> list[Percentile]:
    """Empty unless the measurements cover every scenario."""
    by_failure = {measurement.failed: measurement for measurement in measurements}
    scenarios, usual = plan.problem.scenarios, plan.problem.usual_matrix
    if any(each.failed not in by_failure or each.matrix != usual for each in scenarios):
        return []
    too_small = set(Summary(measurements).too_small)
    entries = [
        (index, sample)
        for index, scenario in enumerate(scenarios)
        for sample in by_failure[scenario.failed].samples
        if sample.flow not in too_small
    ]
    indices = np.array([index for index, _ in entries], np.intp)
    flows = np.array([plan.network.flow_index[sample.flow] for _, sample in entries], np.intp)

    def classes(loss: Callable[[Sample], float]) -> tuple[Promise, ...]:
        losses = np.array([loss(sample) for _, sample in entries])
        return Evaluation(plan, indices, flows, losses).classes

    pairs = classes(lambda sample: sample.predicted), classes(lambda sample: sample.measured)
    return [
        Percentile(model.name, model.availability, model.percentile_loss, real.percentile_loss)
        for model, real in zip(*pairs, strict=True)
    ]
