"""The agent's hashed filters against a linear list: what a packet costs, and what a change does.

sudo unshare --net python -m benchmarks.classifier
"""

import asyncio
import os
import random
import socket
import statistics
import struct
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import aclosing
from pathlib import Path

from nines_agent.filters import filters_for
from nines_agent.shaper import Shaper
from nines_protos.traffic import Traffic

_RATE = 1e11
_PACKETS, _ROUNDS = 10_000, 9
_LEAST_SPEED_UP = 3

CASES = {
    "4 sites, 2 classes": [Traffic(f"10.0.{n}.0/24", d) for n in range(4) for d in (0, 46)],
    "250 sites, 4 classes": [Traffic(f"10.0.{n}.0/24", d) for n in range(250) for d in range(4)],
    "the same at 10.N.0.0": [Traffic(f"10.{n}.0.0/24", d) for n in range(250) for d in range(4)],
    "200 ranges to a site": [
        Traffic("10.0.2.0/24", None, (1001 + 200 * n, 1198 + 200 * n)) for n in range(200)
    ],
    "2 ranges to 100 sites": [
        Traffic(f"10.0.{site}.0/24", None, (1001 + 200 * n, 1198 + 200 * n))
        for site in range(100)
        for n in range(2)
    ],
}


def linear_tree(interface: str, selectors: Iterable[Traffic], rate: float) -> Iterator[str]:
    """What an agent of release 1 installs: a list for each rank, with the kernel's own handles."""
    parent, burst = f"dev {interface} parent 9999:", min(round(rate * 0.05 / 8), 2**31)
    yield f"qdisc replace dev {interface} root handle 9999: htb"
    for number, traffic in enumerate(selectors, start=1):
        name, queue = f"{number:x}", max(8, round(rate * 0.1 / (1514 * 8)))
        shape = f"rate {rate:.0f}bit burst {burst} cburst {burst} quantum 1514"
        yield f"class replace {parent} classid 9999:{name} htb {shape}"
        yield f"qdisc replace {parent}{name} handle {name}: pfifo limit {queue}"
        for keys in filters_for(traffic):
            matches = (f"match u32 {value:#x} {mask:#x} at {at}" for at, value, mask in keys)
            kind = f"protocol ip pref {200 - traffic.specificity} u32"
            yield f"filter add {parent} {kind} {' '.join(matches)} flowid 9999:{name}"


def batch(program: str, commands: Iterable[str]) -> None:
    subprocess.run([program, "-batch", "-"], input="\n".join(commands), text=True, check=True)


def _packet(traffic: Traffic, chance: random.Random) -> bytes:
    port = chance.randint(*traffic.ports or (1, 65535))
    tos, target = (traffic.dscp or 0) << 2, traffic.network[1].packed
    return struct.pack("!BBH5xB6x4s2xH40x", 0x45, tos, 64, socket.IPPROTO_UDP, target, port)


def _nanoseconds_a_packet(interface: str, packets: Sequence[bytes]) -> float:
    """The kernel classifies and sends a packet in the sender's own time."""
    with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as sender:
        place, started = (interface, 0x0800, 0, 0, b"\2" * 6), time.thread_time()
        for packet in packets:
            sender.sendto(packet, place)
        return (time.thread_time() - started) / len(packets) * 1e9


async def _milliseconds(action: Callable[[int], Awaitable[object]]) -> list[float]:
    taken = []
    for turn in range(_ROUNDS):
        started = time.perf_counter()
        await action(turn)
        taken.append((time.perf_counter() - started) * 1e3)
    return taken


def _spread(values: Sequence[float], digits: int = 0) -> str:
    low, middle, high = (f"{f(values):.{digits}f}" for f in (min, statistics.median, max))
    return f"{middle} ({low}-{high})"


async def _measure(name: str, selectors: list[Traffic]) -> float:
    chance, interfaces = random.Random(0), ("bare", "linear", "hashed")
    packets = [_packet(chance.choice(selectors), chance) for _ in range(_PACKETS)]
    for each in interfaces:
        batch("ip", [f"link add {each} up type veth peer {each}-far", f"link set {each}-far up"])
    batch("tc", linear_tree("linear", selectors, _RATE))
    limits = dict.fromkeys(selectors, _RATE)
    async with aclosing(Shaper("hashed")) as shaper:
        await shaper.enforce(limits)
        rounds = [[_nanoseconds_a_packet(i, packets) for i in interfaces] for _ in range(_ROUNDS)]
        if sum(used.sent_packets for used in (await shaper.audit()).values()) != _PACKETS * _ROUNDS:
            sys.exit(f"{name}: some packets missed their class")
        audits = await _milliseconds(lambda _: shaper.audit())
        changes = await _milliseconds(lambda n: shaper.enforce(limits | {selectors[0]: 1e9 + n}))
    batch("ip", (f"link delete {each}" for each in interfaces))
    bare, linear, hashed = zip(*rounds, strict=True)
    filters = sum(map(len, map(filters_for, selectors)))
    ratio: float = statistics.median(linear) / statistics.median(hashed)
    cells = *map(_spread, (bare, linear, hashed)), f"{ratio:.1f}", _spread(changes, 1)
    print(name, filters, *cells, _spread(audits), sep=" | ", flush=True)
    return ratio


def main() -> None:
    if Path("/proc/self/ns/net").samefile(f"/proc/{os.getppid()}/ns/net"):
        sys.exit("run this in a network namespace of its own: sudo unshare --net ...")
    print("limits | filters | no qdisc ns | linear ns | hashed ns | ratio | new rate ms | audit ms")
    ratios = {name: asyncio.run(_measure(name, selectors)) for name, selectors in CASES.items()}
    if ratios["200 ranges to a site"] < _LEAST_SPEED_UP:
        sys.exit(f"hashing must make a packet at least {_LEAST_SPEED_UP} times cheaper")


if __name__ == "__main__":
    main()
