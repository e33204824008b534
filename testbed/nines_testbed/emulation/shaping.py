"""Give an emulated link its capacity, queue and delay, as `tc` commands."""

from collections.abc import Iterator

from nines_protos import PROBE_ETHERTYPE
from nines_testbed.emulation.layout import Cable, End

__all__ = ["commands", "resize"]

# The model counts frames as hosts send them. On the link each also carries a 4-byte label.
_LABEL_ALLOWANCE = 1.01
# The outer Ethernet, IP, UDP and VxLAN headers. A link's capacity does not count them.
_VXLAN_BYTES = 50
# From the start of the outer IP header. Brokers send probes through their tunnels too.
_INNER_ETHERTYPE = 48
_QUEUE_PACKETS = 50
# A delayed link has room for as many frames of this size as it takes to fill it.
_MODEST_FRAME = 500
_BURST_SECONDS = 0.02
_PROBE_RATE = "1mbit"


def commands(cable: Cable, vxlan: bool) -> Iterator[str]:
    """Probes have a queue of their own, as control traffic does on a real WAN."""
    sizing = f"stab overhead -{_VXLAN_BYTES} " if vxlan else ""
    for end in cable.ends:
        dev = f"dev {end.interface}"
        yield f"qdisc replace {dev} root handle 5: {sizing}htb default 1"
        yield from _data_queue(end, cable.capacity, cable.delay)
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
    return [line for end in cable.ends for line in _data_queue(end, mbps, cable.delay)]


def _data_queue(end: End, mbps: float, delay: float) -> Iterator[str]:
    rate = max(8, round(mbps * 1e6 * _LABEL_ALLOWANCE))
    burst = max(1600, round(rate / 8 * _BURST_SECONDS))
    yield (
        f"class replace dev {end.interface} parent 5: classid 5:1 "
        f"htb rate {rate}bit burst {burst} cburst {burst} quantum 1600"
    )
    # netem's limit includes the packets that it is holding back.
    limit = _QUEUE_PACKETS + round(rate / 8 * delay / 1e3 / _MODEST_FRAME)
    kind = f"netem delay {delay:f}ms" if delay else "pfifo"
    yield f"qdisc replace dev {end.interface} parent 5:1 handle 10: {kind} limit {limit}"
