"""The few flows that an operator should look at first."""

import numpy as np

from nines import Allocation
from nines_controller.telemetry import Rates
from nines_protos.v1.operator_pb2 import FlowStatus

__all__ = ["WorstFlows"]

_MOST = 25
_NOISE = 0.1
"""Two ends count at different moments, so a smaller measured shortfall says little."""


class WorstFlows:
    """By loss, allocated or measured; then by class priority; then the largest."""

    def __init__(self, allocation: Allocation, rates: Rates) -> None:
        self._allocation, self._rates = allocation, rates
        problem, losses, allocated = allocation.problem, allocation.losses, allocation.rates
        worst = np.maximum(losses, _measured_losses(allocation, rates)).round(3)
        order = np.lexsort((-allocation.demands, problem.flow_class, -worst))[:_MOST]
        chosen = {}
        for index in order.tolist():
            flow = problem.network.flows[index]
            chosen[id(flow)] = FlowStatus(
                source=flow.source,
                target=flow.target,
                traffic_class=flow.traffic_class,
                demand=allocation.demands[index],
                allocated=allocated[index],
                loss=losses[index],
                offered=rates.offered.get(flow.key),
                delivered=rates.delivered.get(flow.key),
            )
        for flow, links, rate in allocation.tunnels():
            if id(flow) in chosen:
                chosen[id(flow)].tunnels.add(links=links, rate=rate)
        self.flows = list(chosen.values())

    def describes(self, allocation: Allocation, rates: Rates) -> bool:
        return allocation is self._allocation and rates is self._rates


def _measured_losses(allocation: Allocation, rates: Rates) -> list[float]:
    """In steps of the noise, so that rows do not trade places every second."""
    keys, losses = allocation.problem.network.flow_index, []
    for key, demand in zip(keys, allocation.demands.tolist(), strict=True):
        owed = min(rates.offered.get(key, 0.0), demand)
        loss = 1 - rates.delivered.get(key, owed) / owed if owed else 0.0
        losses.append(loss // _NOISE * _NOISE)
    return losses
