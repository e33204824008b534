"""The state of flows as messages: of all of them, or of those to look at first."""

from typing import Any

import numpy as np

from nines import Allocation
from nines_controller.rollout.telemetry import Rates, TrafficKey
from nines_protos.v1.operator_pb2 import FlowStatus

__all__ = ["flows_of", "measured"]

_NOISE = 0.1
"""Two ends count at different moments, so a smaller measured shortfall says little."""


def flows_of(
    allocation: Allocation, rates: Rates, worst: int | None = None, tunnels: bool = True
) -> list[FlowStatus]:
    """In the network's order, or else only so many of the ``worst``, the worst first."""
    keys = list(allocation.problem.network.flow_index)
    demands, allocated, losses = allocation.demands, allocation.rates, allocation.losses
    flows = {
        keys[index]: FlowStatus(
            **keys[index]._asdict(),
            demand=demands[index],
            allocated=allocated[index],
            loss=losses[index],
            **measured(rates, keys[index]),
        )
        for index in (range(len(keys)) if worst is None else _ranked(allocation, rates)[:worst])
    }
    for flow, links, rate in allocation.tunnels() if tunnels else ():
        if status := flows.get(flow.key):
            status.tunnels.add(links=links, rate=rate)
    return list(flows.values())


def measured(rates: Rates, key: TrafficKey) -> dict[str, Any]:
    """The fields of a ``FlowStatus`` that brokers report."""
    return {name: getattr(rates, name).get(key) for name in ("offered", "sent", "delivered")}


def _ranked(allocation: Allocation, rates: Rates) -> list[int]:
    """By loss, allocated or measured; then by class priority; then the largest. Measured loss
    counts in steps of the noise, so that flows do not trade places every second."""
    problem, seen = allocation.problem, []
    for key, demand in zip(problem.network.flow_index, allocation.demands.tolist(), strict=True):
        owed = min(rates.offered.get(key, 0.0), demand)
        loss = 1 - rates.delivered.get(key, owed) / owed if owed else 0.0
        seen.append(loss // _NOISE * _NOISE)
    losses = np.maximum(allocation.losses, seen).round(3)
    return [int(i) for i in np.lexsort((-allocation.demands, problem.flow_class, -losses))]
