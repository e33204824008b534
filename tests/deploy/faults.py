"""Break the machines of the how-to, one way after another, and fix them as `--check` says.

Run this as `machines` is run. For each fault it prints, as JSON, what the check said and how many
packets arrived, before the printed commands were run and after.
"""

import json
import re
import socket
import struct
import time
from contextlib import suppress
from pathlib import Path

from nines_testbed.emulation.linux import enlarge_buffers, in_namespaces
from tests.deploy.machines import commands, follow_the_page, on, settled, transfer

ADDRESSES = {"a1": "10.0.1.2", "b1": "10.0.2.2"}
BURST = 10
STATE = {
    "switch-a": """ovs-vsctl --columns=name,fail_mode,protocols list bridge; ovs-vsctl show
        ip -oneline link | cut -d'>' -f2 | cut -d' ' -f2-5; tc qdisc | cut -d' ' -f1-6
        ethtool --show-features eth3; ss --packet --all --memory | grep -o 'tb[0-9]*'""",
    "a1": "ip -4 address; tc qdisc | cut -d' ' -f1-6; ethtool --show-features eth0",
}
SLOW_LINKS = """for port in eth1 eth2; do
    tc qdisc replace dev $port root handle 1: htb default 1
    tc class add dev $port parent 1: classid 1:1 htb rate 8kbit quantum 1600
    tc qdisc add dev $port parent 1:1 pfifo limit 1000
done"""


def opened(host, kind, protocol=0):
    network = [Path(f"/run/netns/{host}")]
    made = in_namespaces(network, lambda: socket.socket(socket.AF_INET, kind, protocol))
    made.bind((ADDRESSES[host], 0))
    enlarge_buffers(made)
    return made


def received(receiver):
    count = 0
    receiver.settimeout(1)
    with suppress(TimeoutError):
        while count < BURST and receiver.recv(2000):
            count += 1
    return count


def datagrams(source="a1", target="b1"):
    with opened(source, socket.SOCK_DGRAM) as sender, opened(target, socket.SOCK_DGRAM) as receiver:
        for _ in range(BURST):
            sender.sendto(bytes(1472), receiver.getsockname())
        return received(receiver)


def segments():
    """Successive full-size segments of one TCP connection, which nothing will send again."""
    raw = socket.SOCK_RAW, socket.IPPROTO_TCP
    pseudo_header = b"".join(map(socket.inet_aton, ADDRESSES.values())) + struct.pack(
        "!HH", 6, 1480
    )
    with opened("a1", *raw) as sender, opened("b1", *raw) as receiver:
        for n in range(BURST):
            header = struct.pack("!HHIIBBH", 4000, 4001, 1460 * n, 1, 0x50, 0x10, 65535)
            checksum = -int.from_bytes(pseudo_header + header) % 0xFFFF
            sender.sendto(header + checksum.to_bytes(2) + bytes(1462), (ADDRESSES["b1"], 0))
        return received(receiver)


def beside_a_full_link():
    """A's traffic fills the way out of its switch. B's has only to reach A's host."""
    with opened("a1", socket.SOCK_DGRAM) as sender:
        for port in range(2000, 2300):
            sender.sendto(bytes(1472), (ADDRESSES["b1"], port))
            time.sleep(0.002)
    return datagrams("b1", "a1")


def check(machine, then=""):
    heading = "On each host" if machine == "a1" else "On each switch"
    line = re.search(r'^check="(.*)"$', commands(heading), re.M)[1]
    return on(machine, f"{line} {then}")


def case(machine, damage, symptom):
    on(machine, damage)
    seen, before = {"broken": symptom and symptom()}, on(machine, STATE[machine])
    seen["said"] = check(machine, "> /run/script || echo exit $?; cat /run/script")
    seen["changed by checking"] = on(machine, STATE[machine]) != before
    on(machine, "sh -e /run/script")
    seen["said then"] = check(machine)
    return seen | {"fixed": symptom and symptom()}


def main():
    follow_the_page()
    settled([])
    transfer()
    # Or it would steer round the damage. The switches keep their rules.
    on("controller", "ip link set mgmt down")
    small = "ovs-vsctl set interface eth1 mtu_request=1500 -- set interface eth2 mtu_request=1511"
    undone = """ovs-vsctl del-port eth2 -- set bridge wan protocols=OpenFlow13 fail_mode=standalone
        ip link set eth3 down"""
    cases = {
        "merging": case("switch-a", "ethtool --offload eth3 gro on", segments),
        "mtu": case("switch-a", small, datagrams),
        "checksums": case("a1", "ethtool --offload eth0 tx on", datagrams),
        "starvation": case("switch-a", SLOW_LINKS, beside_a_full_link),
        "bridge": case("switch-a", undone, None),
        "no bridge": on("switch-a", "ovs-vsctl del-br wan")
        + check("switch-a", "| sh; ovs-vsctl show"),
    }
    print(json.dumps(cases))


if __name__ == "__main__":
    main()
