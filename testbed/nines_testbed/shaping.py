"""Give an emulated link its capacity, queue and delay, as `tc` commands."""

from collections.abc import Iterator

from nines_protos import PROBE_ETHERTYPE
from nines_testbed.layout import Cable, End

__all__ = ["commands", "resize"]

# The model counts frames as hosts send them. On the link each also carries a 4-byte label.
LABEL_ALLOWANCE = 1.01
# The outer Ethernet, IP, UDP and VxLAN headers. A link's capacity does not count them.
_VXLAN_BYTES = 50
# From the start of the outer IP header. Brokers send probes through their tunnels too.
_INNER_ETHERTYPE = 48
_QUEUE_PACKETS = 50
_BURST_SECONDS = 0.02
_PROBE_RATE = "1mbit"


def commands(cable: Cable, netem: bool, vxlan: bool = False) -> Iterator[str]:
    """Probes have a queue of their own, as control traffic does on a real WAN."""
    queue = f"pfifo limit {_QUEUE_PACKETS}"
    if netem and cable.delay:
        # netem's limit includes the packets that it is holding back.
        in_flight = round(_bits_per_second(cable.capacity) * cable.delay / 1e3 / (8 * 500))
        queue = f"netem delay {cable.delay:f}ms limit {_QUEUE_PACKETS + in_flight}"
    sizing = f"stab overhead -{_VXLAN_BYTES} " if vxlan else ""
    for end in cable.ends:
        dev = f"dev {end.interface}"
        yield f"qdisc replace {dev} root handle 5: {sizing}htb default 1"
        yield _data_class(end, cable.capacity)
        yield f"qdisc add {dev} parent 5:1 handle 10: {queue}"
        yield f"class add {dev} parent 5: classid 5:2 htb rate {_PROBE_RATE} quantum 1600"
        yield (
            f"filter add {dev} parent 5: protocol {PROBE_ETHERTYPE:#x} pref 1 "
            "u32 match u32 0 0 flowid 5:2"
        )
        if vxlan:
            yield (
                f"filter add {dev} parent 5: protocol ip pref 2 "
                f"u32 match u16 {PROBE_ETHERTYPE:#x} 0xffff at {_INNER_ETHERTYPE} flowid 5:2"
            )


def resize(cable: Cable, mbps: float) -> list[str]:
    """Change the capacity in place, keeping what is queued."""
    return [_data_class(end, mbps) for end in cable.ends]


def _data_class(end: End, mbps: float) -> str:
    rate = _bits_per_second(mbps)
    burst = max(1600, round(rate / 8 * _BURST_SECONDS))
    return (
        f"class replace dev {end.interface} parent 5: classid 5:1 "
        f"htb rate {rate}bit burst {burst} cburst {burst} quantum 1600"
    )


def _bits_per_second(mbps: float) -> int:
    return max(8, round(mbps * 1e6 * LABEL_ALLOWANCE))
