"""Fit a network's traffic to what one machine can switch. Scaling every rate changes no loss."""

from collections.abc import Sequence

from nines import Network
from nines_testbed.traffic.generator import LARGEST_FRAME, SMALLEST_FRAME, Stream

__all__ = ["DEFAULT_PACKET_RATE", "fit_scale", "streams_of", "window"]

DEFAULT_PACKET_RATE = 5000
"""Packets per second, over all flows. About half of what the userspace datapath can take."""

_MEAN_FRAME = 800
_PACKETS_PER_FLOW = 25
# With no demand to go by, the largest link gets this many Mbit/s.
_BARE_CAPACITY = 10.0


def fit_scale(network: Network, packet_rate: float) -> float:
    """The factor for all rates at which the demands add up to about `packet_rate`."""
    if total := sum(flow.demand for flow in network.flows):
        return packet_rate * _MEAN_FRAME * 8 / 1e6 / total
    return _BARE_CAPACITY / max(link.capacity for link in network.links)


def streams_of(network: Network, packet_rate: float) -> list[Stream]:
    """A stream for each flow, at its full demand.

    The switch's cost is per packet and so is a measurement's precision. So small flows get small
    frames, and as far as frame sizes allow, every flow sends equally many.
    """
    dscp = {traffic_class.name: traffic_class.dscp for traffic_class in network.classes}
    byte_rates = [flow.demand * 1e6 / 8 for flow in network.flows]
    each = _even_packet_rate(byte_rates, packet_rate)
    return [
        Stream(flow.source, flow.target, dscp[flow.traffic_class], flow.demand, _frame(rate, each))
        for flow, rate in zip(network.flows, byte_rates, strict=True)
    ]


def window(network: Network, packet_rate: float) -> float:
    """Seconds to measure for: longer when more flows have to share the packets, up to a point."""
    flows = sum(1 for flow in network.flows if flow.demand)
    return min(max(_PACKETS_PER_FLOW * flows / packet_rate, 1.0), 30.0)


def _frame(byte_rate: float, packet_rate: float) -> int:
    return min(max(round(byte_rate / packet_rate), SMALLEST_FRAME), LARGEST_FRAME)


def _even_packet_rate(byte_rates: Sequence[float], budget: float) -> float:
    """The highest packet rate per flow that keeps the total within the budget, by bisection."""
    low, high = 1e-3, budget
    for _ in range(40):
        middle = (low + high) / 2
        if sum(rate / _frame(rate, middle) for rate in byte_rates) <= budget:
            low = middle
        else:
            high = middle
    return low
