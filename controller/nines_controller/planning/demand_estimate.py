"""Demands to plan for, from what hosts have been measured to offer."""

import math
from collections.abc import Iterable
from typing import Any

from nines import FlowKey, Network
from nines_controller.rollout.telemetry import TrafficKey

__all__ = ["DemandEstimate"]

_HEADROOM = 1.2
"""TCP offers little more than its limit, so a flow can only grow if it is given extra."""
_FLOOR = 0.05
"""An idle flow keeps this much of the file's demand, to get going again."""


class DemandEstimate:
    """A moving average whose memory fades by a factor of e in ``memory`` seconds."""

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._smoothed: dict[FlowKey, float] = {}

    def data(self) -> list[Any]:
        """To four digits: the rest is noise, and would not compress."""
        return [[*key, float(f"{rate:.4g}")] for key, rate in self._smoothed.items()]

    def restore(self, rows: Iterable[Any]) -> None:
        self._smoothed = {FlowKey(*key): float(rate) for *key, rate in rows}

    def observe(self, network: Network, offered: dict[TrafficKey, float], seconds: float) -> None:
        weight = -math.expm1(-seconds / self._memory)
        for flow in network.flows:
            if flow.key in offered:
                before = self._smoothed.get(flow.key, flow.demand / _HEADROOM)
                self._smoothed[flow.key] = before + weight * (offered[flow.key] - before)

    def demands(self, network: Network) -> dict[FlowKey, float]:
        return {
            flow.key: max(self._smoothed[flow.key] * _HEADROOM, flow.demand * _FLOOR)
            for flow in network.flows
            if flow.key in self._smoothed
        }
