"""The percentile of a value that differs from scenario to scenario."""

import numpy as np

from nines.arrays import Floats
from nines.scenarios import ROUNDING

__all__ = ["percentile"]


def percentile(values: Floats, probability: Floats, share: float) -> float:
    """The least value that is not exceeded this share of the time; the largest, if the
    probabilities add up to less."""
    order = np.argsort(values, kind="stable")
    position = np.searchsorted(np.cumsum(probability[order]), share - ROUNDING)
    return float(values[order[min(int(position), len(order) - 1)]]) if len(order) else 0.0
