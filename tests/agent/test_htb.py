import random
from collections import Counter

import pytest

from nines_agent import u32
from nines_agent.filters import filters_for, traffic_in
from nines_agent.hashing import arrange
from nines_agent.htb import Leaf, changes, parse_counters, parse_tree
from nines_agent.shaper import Usage
from nines_protos.traffic import Traffic

GOLD, REST, ANY = Traffic("10.0.2.0/24", 46), Traffic("10.0.2.0/24"), Traffic("0.0.0.0/0", 0)

LISTING = """\
qdisc htb 9999: root refcnt 3 r2q 10 default 0 direct_packets_stat 9 direct_qlen 1000
 Sent 900 bytes 15 pkt (dropped 3, overlimits 0 requeues 0)
qdisc pfifo 1a: parent 9999:1a limit 10p
 Sent 400 bytes 4 pkt (dropped 3, overlimits 0 requeues 0)
qdisc pfifo 2: parent 9999:2 limit 17p
 Sent 0 bytes 0 pkt (dropped 0, overlimits 0 requeues 0)
class htb 9999:1a root leaf 1a: prio 0 rate 1234Kbit ceil 1234Kbit burst 7715b cburst 7715b
class htb 9999:2 root leaf 2: prio 0 rate 2Mbit ceil 2Mbit burst 12500b cburst 12500b
filter parent 9999: protocol ip pref 10 u32 chain 0
filter parent 9999: protocol ip pref 10 u32 chain 0 fh 3: ht divisor 256
filter parent 9999: protocol ip pref 10 u32 chain 0 fh 3:2:1 order 1 key ht 3 bkt 2 *flowid 9999:2
  match 00000000/00000000 at 0
  match 0a000200/ffffff00 at 16
filter parent 9999: protocol ip pref 10 u32 chain 0 fh 2: ht divisor 256
filter parent 9999: protocol ip pref 10 u32 chain 0 fh 2:2:1 order 1 key ht 2 bkt 2 flowid 9999:1a
  match 00b80000/00fc0000 at 0
  match 0a000200/ffffff00 at 16
filter parent 9999: protocol ip pref 10 u32 chain 0 fh 1: ht divisor 1
filter parent 9999: protocol ip pref 10 u32 chain 0 fh 1::221 order 545 key ht 1 bkt 0 link 2:
  match 00000000/00000000 at 0
    hash mask 0000ff00 at 16
filter parent 9999: protocol ip pref 10 u32 chain 0 fh 1::231 order 561 key ht 1 bkt 0 link 3:
  match 00000000/00000000 at 0
    hash mask 0000ff00 at 16
filter parent 9999: protocol ip pref 10 u32 chain 0 fh 800: ht divisor 1
filter parent 9999: protocol ip pref 10 u32 chain 0 fh 800::800 order 2048 key ht 800 bkt 0 link 1:
  match 00000000/00000000 at 0
"""
LIMITS = {GOLD: 1_234_567, REST: 2e6}


def read(listing):
    return parse_tree(listing, u32.parse(listing), LIMITS)


def repairs(listing, limits=LIMITS):
    return changes("eth0", read(listing), limits)[0]


def verbs(batch):
    return [" ".join(command.split()[:2]) for command in batch]


def test_an_installed_tree_is_read_back():
    assert read(LISTING).leaves == {GOLD: Leaf(0x1A, 1_234_567), REST: Leaf(2, 2e6)}
    assert parse_counters(LISTING) == {0x1A: (400, 4, 3), 2: (0, 0, 0)}
    assert repairs(LISTING) == []


def test_filters_are_not_parsed_again_for_their_counters_alone():
    def counted(hits):
        listing = LISTING.replace("9999:1a\n", f"9999:1a  (rule hit {hits} success 1)\n")
        return listing.replace("at 0\n", f"at 0 (success {hits} ) \n").replace("900", str(hits))

    assert u32.parse(counted(5)) is u32.parse(counted(6)) == u32.parse(LISTING)


def test_a_changed_rate_touches_only_its_own_class_and_queue():
    batch = repairs(LISTING, LIMITS | {REST: 3e6})

    assert verbs(batch) == ["class replace", "qdisc replace"]
    assert "classid 9999:2 htb rate 3000000bit" in batch[0]
    assert verbs(repairs(LISTING, LIMITS | {REST: 2.01e6})) == ["class replace"]


def test_a_new_limit_is_in_place_before_an_old_one_goes():
    batch = repairs(LISTING, {GOLD: LIMITS[GOLD], ANY: 0})

    assert verbs(batch) == [
        "class replace",
        "qdisc replace",
        *3 * ["filter add"],
        *2 * ["filter del"],
        "class del",
    ]
    assert batch[1].endswith("handle 1: pfifo limit 0")


@pytest.mark.parametrize(
    ("old", "new", "last"),
    [
        ("ceil 2Mbit", "ceil 3Mbit", "pfifo limit 17"),
        ("limit 17p", "limit 18p", "pfifo limit 17"),
        ("00b80000/00fc0000 at 0", "00b80000/00fc0000 at 4", "classid 9999:1a"),
        ("pfifo 2:", "sfq 2:", "classid 9999:2"),
        ("filter parent", "filter parent 9999: pref 1 flower chain 0\nfilter parent", "pref 1"),
        ("htb 9999: root", "noqueue 0: root", "link 3:"),
    ],
)
def test_drift_is_repaired(old, new, last):
    assert repairs(LISTING.replace(old, new, 1))[-1].endswith(last)


def test_filters_match_just_their_ports_and_lead_back_to_their_selector():
    chance = random.Random(0)
    drawn = [tuple(sorted(chance.sample(range(1, 1 << 16), 2))) for _ in range(3)]
    for first, last in [(1, 1), (1, 65535), (65535, 65535), (1024, 2047), *drawn]:
        traffic = Traffic("10.0.0.0/8", chance.choice([None, 0, 63]), (first, last))
        filters = filters_for(traffic)
        keys = {each[-1] for each in filters}

        ports = [port for port in range(1 << 16) for k in keys if port & k.mask == k.value]
        assert ports == list(range(first, last + 1))
        assert traffic_in(set(filters)) == traffic
        assert traffic_in(set(filters[1:])) is None


@pytest.mark.parametrize(
    ("selectors", "longest"),
    [
        ([Traffic(f"10.0.{n}.0/24") for n in range(256)], 1),
        ([Traffic(f"10.{n}.0.0/24", dscp) for n in range(256) for dscp in (0, 46)], 2),
        ([Traffic("10.0.2.0/24", None, (port, port)) for port in range(5000, 5256)], 2),
        ([Traffic("10.0.2.0/24", None, (200 * n + 1, 200 * n + 198)) for n in range(300)], 40),
    ],
)
def test_common_plans_of_addresses_and_ports_leave_short_buckets(selectors, longest):
    nodes = arrange({traffic: number for number, traffic in enumerate(selectors, start=1)})

    assert max(Counter((node.table, node.bucket) for node in nodes).values()) <= longest


def test_dropped_packets_count_as_offered_at_the_size_of_those_sent():
    usage = Usage().advanced(1000, 10, 5)
    assert usage.offered_bytes == 1500

    blocked = usage.advanced(1000, 10, 8)
    assert blocked.offered_bytes == 1800


def test_usage_survives_packet_counts_that_wrap():
    before = Usage(10**12, 10**12, 2**32 - 1, 2**32 - 1)

    assert before.advanced(10**12 + 200, 1, 0).offered_bytes == 10**12 + 300
