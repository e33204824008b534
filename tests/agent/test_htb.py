from nines_agent.htb import Lane, commands, parse_filters
from nines_agent.shaper import Usage
from nines_protos.traffic import Traffic

GOLD, REST, ANY = Traffic("10.0.2.0/24", 46), Traffic("10.0.2.0/24"), Traffic("0.0.0.0/0", 0)

LISTING = """\
filter parent 9999: protocol ip pref 51 u32 chain 0
filter parent 9999: protocol ip pref 51 u32 chain 0 fh 800: ht divisor 1
filter parent 9999: protocol ip pref 51 u32 chain 0 fh 800::800 order 2048 key ht 800 bkt 0 \
flowid 9999:1a not_in_hw
  match 0a000200/ffffff00 at 16
  match 00b80000/00fc0000 at 0
filter parent 9999: protocol ip pref 52 u32 chain 0 fh 801::800 order 2048 key ht 801 bkt 0 \
*flowid 9999:2 not_in_hw
  match 0a000200/ffffff00 at 16
filter parent 9999: protocol ip pref 99 u32 chain 0 fh 802::800 order 2048 key ht 802 bkt 0 \
flowid 9999:3 not_in_hw
  match 00000000/00000000 at 16
  match 00000000/00fc0000 at 0
"""
LANES = {GOLD: Lane(1, 51, "800::800", 1e6), REST: Lane(2, 52, "801::800", 2e6)}


def verbs(batch):
    return [" ".join(command.split()[:2]) for command in batch]


def test_installed_filters_are_read_back():
    assert parse_filters(LISTING) == {
        GOLD: Lane(0x1A, 51, "800::800"),
        REST: Lane(2, 52, "801::800"),
        ANY: Lane(3, 99, "802::800"),
    }


def test_unchanged_limits_need_no_command():
    assert commands("eth0", LANES, {GOLD: 1e6, REST: 2e6}) == []


def test_a_changed_rate_touches_only_its_own_class_and_queue():
    batch = commands("eth0", LANES, {GOLD: 1e6, REST: 3e6})

    assert verbs(batch) == ["class replace", "qdisc replace"]
    assert "classid 9999:2 htb rate 3000000bit" in batch[0]


def test_a_new_limit_is_in_place_before_an_old_one_goes():
    batch = commands("eth0", LANES, {GOLD: 1e6, ANY: 0})

    assert verbs(batch) == [
        "class replace",
        "qdisc replace",
        "filter add",
        "filter del",
        "class del",
    ]
    assert batch[1].endswith("handle 3: pfifo limit 0")


def test_dropped_packets_count_as_offered_at_the_size_of_those_sent():
    usage = Usage().advanced(1000, 10, 5)
    assert usage.offered_bytes == 1500

    blocked = usage.advanced(1000, 10, 8)
    assert blocked.offered_bytes == 1800


def test_usage_survives_packet_counts_that_wrap():
    before = Usage(10**12, 10**12, 2**32 - 1, 2**32 - 1)

    assert before.advanced(10**12 + 200, 1, 0).offered_bytes == 10**12 + 300
