"""Give an emulated link its capacity, queue and delay, as `tc` commands."""

from collections.abc import Iterator

from nines_protos import PROBE_ETHERTYPE
from nines_testbed.layout import Cable

__all__ = ["commands"]

# The model counts frames as hosts send them. On the link each also carries a 4-byte label.
LABEL_ALLOWANCE = 1.01
_QUEUE_PACKETS = 50
_BURST_SECONDS = 0.02
_PROBE_RATE = "1mbit"


def commands(cable: Cable, netem: bool) -> Iterator[str]:
    """Probes have a queue of their own, as control traffic does on a real WAN."""
    rate = max(8, round(cable.capacity * 1e6 * LABEL_ALLOWANCE))
    burst = max(1600, round(rate / 8 * _BURST_SECONDS))
    queue = f"pfifo limit {_QUEUE_PACKETS}"
    if netem and cable.delay:
        # netem's limit includes the packets that it is holding back.
        in_flight = round(rate * cable.delay / 1e3 / (8 * 500))
        queue = f"netem delay {cable.delay:f}ms limit {_QUEUE_PACKETS + in_flight}"
    for end in cable.ends:
        dev = f"dev {end.interface}"
        yield f"qdisc replace {dev} root handle 5: htb default 1"
        yield (
            f"class add {dev} parent 5: classid 5:1 "
            f"htb rate {rate}bit burst {burst} cburst {burst} quantum 1600"
        )
        yield f"qdisc add {dev} parent 5:1 handle 10: {queue}"
        yield f"class add {dev} parent 5: classid 5:2 htb rate {_PROBE_RATE} quantum 1600"
        yield (
            f"filter add {dev} parent 5: protocol {PROBE_ETHERTYPE:#x} pref 1 "
            "u32 match u32 0 0 flowid 5:2"
        )
