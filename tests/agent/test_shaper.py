"""The shaper on the real kernel. Real packets must reach the classes that a plain search finds."""

import asyncio
import random
import socket
import struct
import subprocess
from collections import Counter
from contextlib import aclosing
from ipaddress import IPv4Network
from typing import NamedTuple

import pytest

from benchmarks.classifier import batch, linear_tree
from nines_agent import tc
from nines_agent.shaper import Shaper, Usage
from nines_protos.traffic import Traffic

pytestmark = [pytest.mark.emulation, pytest.mark.usefixtures("own_network")]

RATE = 1e9
TCP, UDP, GRE = 6, 17, 47
# More than the 4,095 filters that the kernel can find handles for.
WIDE = [Traffic("10.0.2.0/24", None, (1001 + 200 * n, 1198 + 200 * n)) for n in range(300)]
FEW = [Traffic("10.0.2.0/24", 46), Traffic("10.0.0.0/8"), Traffic("10.0.2.0/24", 0, (80, 99))]


class Packet(NamedTuple):
    target: int
    dscp: int
    protocol: int
    port: int
    fragment: bool
    size: int

    def __bytes__(self):
        fields = 0x45, self.dscp << 2, self.size, self.fragment, self.protocol, self.target
        return struct.pack("!BBH2xHxB6xI2xH200x", *fields, self.port)[: self.size]


def packet_near(traffic, chance):
    """Mostly inside the selector, and often at or just past its edge."""
    network, (low, high) = IPv4Network(traffic.prefix), traffic.ports or (1, 65535)
    first, last = int(network[0]), int(network[-1])
    protocol, fragment = chance.choice([TCP, TCP, UDP, UDP, GRE]), chance.random() < 0.1
    stub = (fragment or protocol == GRE) and chance.random() < 0.5
    return Packet(
        chance.choice([first, last, last + 1, *3 * [chance.randint(first, last)]]) % 2**32,
        chance.choice([0, 10, 46, *3 * [traffic.dscp or 0]]),
        protocol,
        chance.choice([low - 1, low, high, high + 1, *3 * [chance.randint(low, high)]]) % 2**16,
        fragment,
        21 if stub else chance.randint(40, 200),
    )


def expected_counts(selectors, packets):
    """As the manual says: the longest prefix wins, then ports, then a DSCP."""
    ranked = [(IPv4Network(each.prefix), each) for each in selectors]
    ranked.sort(key=lambda r: (-r[0].prefixlen, r[1].ports is None, r[1].dscp is None))
    rows = [(int(network[0]), int(network[-1]), each) for network, each in ranked]
    counts = Counter()
    for target, dscp, protocol, port, fragment, size in packets:
        port = port if protocol != GRE and not fragment else -1
        for first, last, each in rows:
            if not first <= target <= last or each.dscp not in (None, dscp):
                continue
            if each.ports is None or each.ports[0] <= port <= each.ports[1]:
                counts.update({(each, "packets"): 1, (each, "bytes"): 14 + size})
                break
    return counts


def send(packets):
    with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as sender:
        for packet in packets:
            sender.sendto(bytes(packet), ("eth0", 0x0800, 0, 0, b"\2" * 6))


async def counts(shaper):
    usage = (await shaper.audit()).items()
    packets = {(traffic, "packets"): used.sent_packets for traffic, used in usage}
    return Counter(packets | {(traffic, "bytes"): used.sent_bytes for traffic, used in usage})


async def expect_right_classes(shaper, selectors, count=1000, near=()):
    chance = random.Random(len(selectors))
    packets = [packet_near(each, chance) for each in chance.choices([*selectors, *near], k=count)]
    before = await counts(shaper)
    send(packets)
    assert await counts(shaper) - before == expected_counts(selectors, packets) != Counter()


def overlapping(chance, sites):
    """Nested prefixes in both common plans of addresses, with DSCPs, and ranges of all widths."""
    prefixes = ["0.0.0.0/0", "8.0.0.0/5", "10.0.0.0/8", "10.0.0.0/16", "10.0.2.128/25"]
    prefixes += [f"10.0.{n}.0/24" for n in range(sites)] + [f"10.{n}.0.0/22" for n in range(sites)]
    prefixes += [f"10.0.{n % 3}.{n}/32" for n in range(sites)]
    selectors = []
    for prefix in prefixes:
        for dscp in chance.sample([None, 0, 10, 46], 2):
            span = chance.choice([100, 3000, 65535])
            ends = sorted(chance.sample(range(1, span + 1), chance.choice([0, 0, 2, 4, 16])))
            ranges = [None, *zip(ends[::2], ends[1::2], strict=True)]
            selectors += (Traffic(prefix, dscp, ports) for ports in ranges)
    return selectors


def filters():
    return subprocess.check_output(["tc", "filter", "show", "dev", "eth0"], text=True)


def limits(selectors, rate=RATE):
    return dict.fromkeys(selectors, rate)


@pytest.fixture
async def shaper(own_network):
    async with aclosing(Shaper("eth0")) as shaper:
        yield shaper


async def test_limits_change_again_and_again_under_a_tc_that_does_not_flush(unflushing_tc, shaper):
    for count, rate in [(1, 1e9), (3, 1e9), (3, 2e9), (2, 3e9)]:
        await shaper.enforce(limits(FEW[:count], rate))
        await expect_right_classes(shaper, FEW[:count], 100)


async def test_thousands_of_overlapping_filters_classify_rightly_as_they_come_and_go(
    shaper, caplog
):
    chance = random.Random(1)
    pool = overlapping(chance, sites=30)
    sizes = []
    for share in (1, 0.5, 0.02, 0.7, 0.1, 1):
        selectors = chance.sample(pool, round(share * len(pool)))
        await shaper.enforce(limits(selectors))
        await expect_right_classes(shaper, selectors, 3000, near=pool)
        sizes.append(filters().count("flowid"))

    assert sizes[0] == sizes[-1] > 5000
    for _ in range(sizes[-1] // 2048):
        await shaper.audit()
    assert "drifted" not in caplog.text
    await shaper.enforce({})
    assert "flowid" not in filters()


async def test_no_packet_escapes_its_limit_at_any_step_of_a_change(shaper, monkeypatch):
    """The change takes over from release 1, then rehashes a rank and adds a table by port."""
    kept = [*FEW, *WIDE[:2], Traffic("10.0.3.0/24", 46)]
    added = [*WIDE[2:5], *(Traffic(f"10.{n}.0.0/24", 46) for n in range(1, 5))]
    probes = [
        Packet(0x0A000201, 46, GRE, 0, False, 50),
        Packet(0x0A090909, 0, UDP, 80, False, 51),
        Packet(0x0A000201, 0, TCP, 80, False, 52),
        Packet(0x0A000201, 46, UDP, 1100, False, 53),
        Packet(0x0A000301, 46, UDP, 1100, False, 54),
    ]
    sent, run = [], tc.Tc.run

    async def step_by_step(runner, commands):
        for command in commands:
            await run(runner, [command])
            send(probes)
            sent.extend(probes)

    batch("tc", linear_tree("eth0", kept, RATE))
    monkeypatch.setattr(tc.Tc, "run", step_by_step)
    for selectors in (kept, kept + added, kept):
        await shaper.enforce(limits(selectors))

    assert len(sent) > 1000
    assert +await counts(shaper) == expected_counts(kept, sent)


async def test_release_1s_tree_is_taken_over_with_its_counters_and_repeated_handles(shaper):
    selectors = [*FEW, *WIDE]
    batch("tc", linear_tree("eth0", [*selectors, Traffic("10.0.2.7/32")], RATE))
    assert filters().count("::fff ") > 1
    send([Packet(0x0A000201, 0, UDP, 1100, False, 86)])

    await shaper.enforce(limits(selectors))

    assert (await shaper.audit())[WIDE[0]] == Usage(100, 100, 1, 0, 100)
    assert {line.split()[6] for line in filters().splitlines() if "pref" in line} == {"10"}
    await expect_right_classes(shaper, selectors, near=[Traffic("10.0.2.7/32")] * 20)


async def test_a_restarted_shaper_changes_nothing(shaper, monkeypatch):
    selectors = overlapping(random.Random(2), sites=5)
    await shaper.enforce(limits(WIDE[:20]))
    await shaper.enforce(limits(selectors))
    commands = []
    monkeypatch.setattr(tc.Tc, "run", lambda _, more: asyncio.sleep(0, commands.extend(more)))

    await Shaper("eth0").enforce(limits(reversed(selectors)))

    assert commands == []


@pytest.mark.parametrize(
    ("selectors", "refusal"),
    [
        (
            [Traffic(f"10.{n // 256}.{n % 256}.0/24") for n in range(8193)],
            "8,193 limits are too many: a host holds 8,192",
        ),
        (
            [Traffic(f"10.{n % 3}.{n // 3}.0/24", None, (1, 65534)) for n in range(547)],
            "547 limits need 32,820 filters, and a host holds 32,768",
        ),
        (
            [
                Traffic("10.0.2.0/24", dscp, (256 * n, 256 * n + 511))
                for dscp in range(64)
                for n in range(2, 40, 2)
            ],
            "the limits for 10.0.2.0/24 need more than 2,047 filters",
        ),
    ],
    ids=["limits", "filters", "one bucket"],
)
async def test_too_much_is_refused_and_the_limits_in_force_stay(shaper, selectors, refusal):
    await shaper.enforce(limits(FEW))

    with pytest.raises(ValueError, match=refusal):
        await shaper.enforce(limits(selectors))

    await expect_right_classes(shaper, FEW, 100)
    await shaper.enforce(limits(WIDE[:5]))
    await expect_right_classes(shaper, WIDE[:5], 100)


OURS = "dev eth0 parent 9999: protocol ip pref 10"


@pytest.mark.parametrize(
    "tampering",
    [
        ["qdisc del dev eth0 root"],
        ["filter del dev eth0 parent 9999:"],
        [f"filter del {OURS} handle 800::800 u32"],
        [f"filter del {OURS} handle 1::{1 + 16 * (131 - 98):x} u32"],
        [f"filter del {OURS} handle 2:2:1 u32"],
        [f"filter add {OURS} handle ::1 u32 match u32 0 0 flowid 9999:2"],
        [f"filter add {OURS} handle 1::1 u32 ht 1: match u32 0 0 link 3:"],
        [f"filter add {OURS} handle 1::1 u32 ht 1: match u32 0 0 flowid 9999:1"],
        ["filter add dev eth0 parent 9999: pref 1 u32 match u32 0 0 flowid 9999:2"],
        ["qdisc replace dev eth0 parent 9999:1 tbf rate 1kbit burst 2000 limit 1"],
    ],
)
async def test_tampering_is_undone_by_one_audit(shaper, caplog, tampering):
    selectors = [*FEW, *WIDE[:5]]
    await shaper.enforce(limits(selectors))
    batch("tc", tampering)

    await shaper.audit()

    await expect_right_classes(shaper, selectors, 300)
    assert caplog.text.count("drifted") == 1


async def test_thousands_of_filters_are_read_back_less_often_but_still_repaired(shaper, caplog):
    await shaper.enforce(limits(WIDE))
    batch("tc", [f"filter del {OURS} handle 1::{1 + 16 * (131 - 98):x} u32"])

    for _ in range(filters().count("flowid") // 2048):
        await shaper.audit()
    assert "drifted" not in caplog.text
    await shaper.audit()

    assert "drifted" in caplog.text
    await expect_right_classes(shaper, WIDE, 100)


async def test_a_table_that_no_listing_shows_costs_one_failure(shaper):
    await shaper.enforce(limits(FEW[:1]))
    other = "dev eth0 parent 9999: protocol ip pref 7"
    batch("tc", [f"filter add {other} handle 3: u32 divisor 4", f"filter del {other}"])

    with pytest.raises(OSError, match="handle 3:"):
        await shaper.enforce(limits(FEW))
    await shaper.enforce(limits(FEW))

    await expect_right_classes(shaper, FEW, 100)


async def test_a_new_limit_neither_waits_for_an_audit_nor_is_undone_by_it(
    shaper, monkeypatch, caplog
):
    await shaper.enforce(limits(FEW[:1]))
    listing, read, enforced = tc.listing, asyncio.Event(), asyncio.Event()

    async def slow_listing(*arguments):
        text = await listing(*arguments)
        read.set()
        await enforced.wait()
        return text

    monkeypatch.setattr(tc, "listing", slow_listing)
    audit = asyncio.create_task(shaper.audit())
    await read.wait()
    await asyncio.wait_for(shaper.enforce(limits(FEW)), 20)
    enforced.set()

    assert (await audit).keys() == set(FEW)
    assert "drifted" not in caplog.text
