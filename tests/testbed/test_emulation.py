"""The emulated WAN's names and queues, which need no switch."""

from dataclasses import replace

from nines_testbed.emulation import shaping
from nines_testbed.emulation.layout import lay_out
from tests.testbed.lab import NETWORK, UPPER


def test_parallel_links_and_odd_names_get_plain_interfaces_of_their_own():
    cables = lay_out(NETWORK).cables.values()

    interfaces = [end.interface for cable in cables for end in cable.ends]

    assert len(set(interfaces)) == 2 * len(NETWORK.links)
    assert all(name.isascii() and name.replace("-", "").isalnum() for name in interfaces)


def test_a_delayed_link_has_room_for_what_is_in_flight_whatever_its_capacity():
    cable = replace(lay_out(NETWORK).cables[UPPER], capacity=4, delay=100)
    queue = "qdisc replace dev s1-eth2 parent 5:1 handle 10: netem delay 100.000000ms limit {}"

    assert queue.format(50 + 101) in shaping.commands(cable, vxlan=False)
    assert queue.format(50 + 1010) in shaping.resize(cable, 40)
