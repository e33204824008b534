"""Three sites with real switches, brokers and agents, driven by intents that the tests write.

    upper, lower, thin
A ====================== B
 `--- ac --- C --- cb ---'
"""

import json
import os
import re
import signal
import socket
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from queue import SimpleQueue

import grpc
import pytest

from nines import Link, Network, Site
from nines_protos.traffic import Traffic
from nines_protos.v1 import intent_pb2 as pb
from nines_protos.v1 import site_pb2_grpc
from nines_protos.v1.site_pb2 import SiteState
from nines_rpc.channels import SERVER_OPTIONS
from nines_testbed.emulation.daemons import Daemons
from nines_testbed.emulation.layout import lay_out
from nines_testbed.emulation.linux import in_namespaces
from nines_testbed.emulation.wan import Wan
from nines_testbed.traffic.generator import Stream, TrafficGenerator

# Names that would break an interface name or a shell command.
A, B, C = "São Paulo", "東京", "--us-east 1; $x"
UPPER, LOWER, THIN, AC, CB = "a-b upper", "a-b='lower'", "細い", "a-c", "c-b"
PREFIX = {A: "10.0.1.0/24", B: "10.0.2.0/24", C: "192.168.0.0/16"}
NETWORK = Network(
    name="lab",
    sites=tuple(Site(name, prefix=prefix) for name, prefix in PREFIX.items()),
    links=(
        Link(UPPER, A, B, 20),
        Link(LOWER, A, B, 20),
        Link(THIN, A, B, 1),
        Link(AC, A, C, 20),
        Link(CB, C, B, 20),
    ),
)
# Every site delivers this label, and C passes these on towards A and B, which deliver them.
HOME, VIA_C_TO_A, VIA_C_TO_B = 100, 101, 102
EVERY_ETHERTYPE = 3
CARRIER = "02:00:00:00:ca:11"
CARRIERS_FRAMES = [
    bytes.fromhex(target + CARRIER.replace(":", "") + rest).ljust(60, b"\0")
    for target, rest in {
        "LLDP": ("0180c200000e", "88cc 0207 04 02000000ca11 0402 0731 0602 0078"),
        "spanning tree": ("0180c2000000", "0026 424203"),
        "ARP": ("ffffffffffff", "0806 0001 0800 0604 0001"),
        "OSPF": ("01005e000005", "0800 45c0002c 00000000 01590000 c0000201 e0000005"),
        "MPLS OAM": ("01005e900000", "8847 0000d101 10000022"),
        "IPv6": ("333300000001", "86dd 60000000 00003bff"),
    }.values()
]


def over(link, weight=1.0, push=(HOME,), pop=False, backup=None):
    return pb.Bucket(link=link, weight=weight, push=push, pop=pop, backup=backup)


def selector(site, dscp=None, ports=None):
    return Traffic(PREFIX[site], dscp, ports).selector()


def route(target, *buckets, dscp=None, ports=None, backups=()):
    return pb.Route(
        destination=selector(target, dscp, ports),
        forwarding=pb.Forwarding(buckets=buckets, backups=backups),
    )


def label(number, *buckets):
    return pb.LabelRule(label=number, forwarding=pb.Forwarding(buckets=buckets))


def limit(target, mbps, dscp=None, ports=None, metered=False):
    destination = selector(target, dscp, ports)
    return pb.RateLimit(destination=destination, bits_per_second=mbps * 1e6, metered=metered)


def intent(site, routes=(), labels=(), limits=(), arrivals=(), **rest):
    deliver = pb.Bucket(weight=1, pop=True, deliver=True)
    standing = {
        A: [label(VIA_C_TO_A, deliver)],
        B: [label(VIA_C_TO_B, deliver)],
        C: [label(VIA_C_TO_A, over(AC, push=())), label(VIA_C_TO_B, over(CB, push=()))],
    }
    return pb.Intent(
        prefix=PREFIX[site],
        adjacencies=[pb.Adjacency(link=link.id) for link in NETWORK.links_at(site)],
        routes=routes,
        labels=[label(HOME, deliver), *standing[site], *labels],
        limits=limits,
        arrivals=arrivals,
        **rest,
    )


class ScriptedController(site_pb2_grpc.SiteServiceServicer):
    """Sends what it is given, and keeps all that it hears."""

    def __init__(self, address):
        self.address = address
        self.intents, self.streams = {}, {}
        self.acknowledgements, self.states, self.telemetry = {}, {}, {}
        self.ever_down, self.ever_up = set(), set()
        self.leading, self.refusals = True, 0

    def start(self):
        self.server = grpc.server(ThreadPoolExecutor(16), options=SERVER_OPTIONS)
        site_pb2_grpc.add_SiteServiceServicer_to_server(self, self.server)
        self.server.add_insecure_port(self.address)
        self.server.start()

    def stop(self):
        self.server.stop(None).wait()

    def send(self, site, wanted):
        wanted.version = self.intents.get(site, pb.Intent()).version + 1
        self.intents[site] = wanted
        if site in self.streams:
            self.streams[site].put(wanted)

    def answer(self, site):
        answer = self.acknowledgements.get(site)
        return answer if answer and answer.version == self.intents[site].version else None

    def Attach(self, reports, context):
        if not self.leading:
            self.refusals += 1
            context.abort(grpc.StatusCode.UNAVAILABLE, "not the leader")
        site = next(reports).hello.site
        stream = self.streams[site] = SimpleQueue()
        if site in self.intents:
            stream.put(self.intents[site])
        threading.Thread(target=self._listen, args=(site, reports, stream)).start()
        yield from iter(stream.get, None)

    def _listen(self, site, reports, stream):
        try:
            for report in reports:
                if report.HasField("acknowledgement"):
                    self.acknowledgements[site] = report.acknowledgement
                elif report.HasField("state"):
                    self.states[site] = report.state
                    self.ever_down |= {each.link for each in report.state.links if not each.up}
                    self.ever_up |= {(site, each.link) for each in report.state.links if each.up}
                else:
                    self.telemetry[site] = report.telemetry
        except grpc.RpcError:
            pass
        stream.put(None)


class Lab:
    def __init__(self, wan):
        self.wan = wan
        self.daemons = Daemons(wan, replicas=2)
        self.wait_for = lambda what, condition: self.daemons.wait_for(what, condition, 20)
        self.controller = ScriptedController(self.daemons.controller_address)
        # Brokers know its address, but it is started only by the tests that need it.
        self.standby = ScriptedController(self.daemons.address(self.daemons.controllers[1]))
        self.brokers, self.agents = {}, {}

    @classmethod
    @contextmanager
    def start(cls, name, down=(), silent=(), vxlan=False):
        with Wan.build(lay_out(NETWORK, vxlan), name) as wan:
            lab = cls(wan)
            wan.fail(down)
            wan.fail(silent, silent=True)
            lab.controller.start()
            try:
                lab.brokers = {site: lab.start_broker(site) for site in PREFIX}
                lab.agents = {site: lab.start_agent(site) for site in PREFIX}
                for site in PREFIX:
                    lab.install(site)
                    lab.wait_for_agents(site, 1)
                yield lab
            finally:
                lab.controller.stop()

    def start_broker(self, site, *flags, inside=None, prefix=()):
        """Later flags override earlier ones."""
        daemons = self.daemons
        usual = [
            *self.wan.layout.broker_flags(site),
            f"--controller={','.join(map(daemons.address, daemons.controllers))}",
            f"--switch={self.wan.openflow_address(site)}",
            f"--listen={daemons.broker_address(site)}",
        ]
        line = [*prefix, *_command("nines_broker"), *usual, *flags]
        return daemons.start(daemons.broker(site), line, inside)

    def start_agent(self, site, *flags):
        usual = [f"--broker={self.daemons.broker_address(site)}", "--interface=eth0", "--host=h"]
        line = [*_command("nines_agent"), *usual, *flags]
        return self.daemons.start(self.daemons.agent(site), line, site)

    def restart_broker(self, site, *flags, meanwhile=lambda: None, **how):
        """Kill it, and start another with an empty log, of which the controller has yet to hear."""
        self.daemons.stop(self.brokers[site], signal.SIGKILL)
        meanwhile()
        self.daemons.log(self.brokers[site]).unlink()
        self.controller.acknowledgements.pop(site, None)
        self.controller.states[site] = SiteState()
        self.start_broker(site, *flags, **how)

    def log(self, name):
        return self.daemons.log(name).read_text()

    def reset(self):
        for name in {*self.brokers.values(), *self.agents.values()} - self.daemons.running.keys():
            self.daemons.restart(name)
        self.wan.restore(self.wan.layout.cables)
        for site in PREFIX:
            self.install(site)
            self.wait_for_agents(site, 1)
            self.wait_for_faults(site, {})
        self.controller.ever_down.clear()

    def install(self, site, *routes, **rest):
        kind = pb.ENCAPSULATION_VXLAN if self.wan.layout.vxlan else pb.ENCAPSULATION_MPLS
        self.controller.send(site, intent(site, routes, encapsulation=kind, **rest))
        self.wait_until_in_force(site)

    def wait_until_in_force(self, site):
        def in_force():
            answer = self.controller.answer(site)
            return answer and not answer.error

        self.wait_for(f"{site} to acknowledge", in_force)

    def refusal(self, site, wanted):
        """Why the site refuses an intent, which leaves its switch as it was."""
        tables = self.tables(site)
        self.controller.send(site, wanted)
        answer = self.wait_for("an answer", lambda: self.controller.answer(site))
        assert self.tables(site) == tables
        return answer.error

    def wait_for_agents(self, site, count):
        self.wait_for(f"{count} agents", lambda: self.controller.states[site].agents == count)

    def faults(self, site):
        return {each.link: each.cause for each in self.controller.states[site].links if not each.up}

    def wait_for_faults(self, site, faults):
        """And for all of the site's other links to be known to be up."""
        count = len(self.wan.layout.ends_at(site))
        self.wait_for(
            f"{site} to report {faults}",
            lambda: (
                self.faults(site) == faults and len(self.controller.states[site].links) == count
            ),
        )

    def ofctl(self, site, command, *arguments):
        switch = self.wan.openflow_address(site)
        return self.wan.run(None, "ovs-ofctl", "-O", "OpenFlow15", command, switch, *arguments)

    def tables(self, site):
        """The switch's flows and meters, and the groups in use, in Open vSwitch's own words."""
        lines = self.ofctl(site, "dump-flows", "--no-stats").splitlines()
        groups = dict(re.findall(r"group_id=(\d+),(.*)", self.ofctl(site, "dump-groups")))
        for line in lines:
            for group in re.findall(r"group:(\d+)", line):
                if group in groups:
                    lines.append(f"group_id={group},{groups.pop(group)}")
        meters = re.findall(r"meter=\d+ .*\n.*", self.ofctl(site, "dump-meters"))
        return sorted(lines + meters)

    def sent_on(self, site):
        """Data packets that the site has sent over each link, by the kernel's count."""
        sent = sent_by_end(self.wan, "packets")
        return {link: count for (link, sender), count in sent.items() if sender == site}

    @contextmanager
    def traffic(self, *streams):
        """Enters once the streams have run long enough to use up any burst allowance."""
        with TrafficGenerator(self.wan, streams) as traffic:
            self.wait_for("a warm-up", lambda: traffic.counts().seconds > 0.3)
            yield traffic

    def expect_delivery(self, shares, **how):
        """Send the streams that are the keys. Their values are the shares that must arrive."""
        with self.traffic(*shares) as traffic:
            expect_delivery(traffic, list(shares.values()), **how)

    def drop_probes(self, link):
        """Those inside a tunnel too, which show that the far site is there as well as any."""
        tables = [
            f"table netdev {end.interface} {{ chain out {{ type filter hook egress "
            f"device {end.interface} priority 0; ether type 0x88b5 drop; "
            "udp dport 4789 @th,224,16 0x88b5 drop; }; }"
            for end in self.wan.layout.cables[link].ends
        ]
        self.wan.run(None, "nft", "--file", "-", script=tables)

    def expect_data_alone_to_keep_a_link_up(self, **how):
        self.install(A, route(B, over(THIN, **how)))
        self.install(B, route(A, over(THIN, **how)))

        with self.traffic(udp(A, B, 1000), udp(B, A, 1000)) as traffic:
            self.drop_probes(THIN)
            traffic.measure(2.5)
            assert self.controller.ever_down == set()

        self.wait_for_faults(A, {THIN: "probes"})

    def expect_a_carriers_frames_to_keep_no_link_up(self):
        """A's end of a link hears only a device of the carrier's, before and after it is cut."""
        near, far = self.wan.layout.ends_at(A)[LOWER], self.wan.layout.ends_at(B)[LOWER]
        cut = (
            f"table netdev {far.interface} {{ chain out {{ type filter hook egress "
            f"device {far.interface} priority 0; ether saddr != {CARRIER} drop; }}; }}"
        )
        place = [self.wan.network(None)]
        with in_namespaces(
            place, lambda: socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        ) as device:

            def chatter():
                for frame in CARRIERS_FRAMES:
                    device.sendto(frame, (far.interface, 0))
                return int(re.search(r"rx pkts=(\d+)", self.ofctl(A, "dump-ports", port))[1])

            port = str(near.port)
            self.wan.run(None, "nft", "--file", "-", script=[cut])
            self.wait_for("the cut", lambda: chatter() and self.faults(A) == {LOWER: "probes"})
            self.controller.ever_up.clear()
            enough = chatter() + 20 * len(CARRIERS_FRAMES)
            self.wait_for("a second of chatter", lambda: chatter() > enough)

        assert (A, LOWER) not in self.controller.ever_up
        self.wan.restore([LOWER])
        self.wait_for_faults(A, {})

    def expect_full_size_tcp(self, source, target):
        payload = os.urandom(60_000)
        with self.connection(source, target) as (client, server):
            assert transfer(client, server, payload)[0] == payload
            assert transfer(server, client, payload)[0] == payload
            assert client.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) >= 1448

    def split(self, site, stream, packets):
        """Each link's share of what the site sends, once this many packets have arrived."""
        before = self.sent_on(site)
        with TrafficGenerator(self.wan, [stream]) as traffic:
            self.wait_for("arrivals", lambda: traffic.counts().received[0] >= packets)
        sent = {link: count - before[link] for link, count in self.sent_on(site).items()}
        return {link: count / sum(sent.values()) for link, count in sent.items() if count}

    @contextmanager
    def connection(self, source, target, port=0):
        with (
            self.wan.open_socket(target, socket.SOCK_STREAM) as listener,
            self.wan.open_socket(source, socket.SOCK_STREAM) as client,
        ):
            listener.bind((self.wan.layout.stations[target].address, port))
            listener.listen()
            client.settimeout(20)
            client.connect(listener.getsockname())
            with listener.accept()[0] as server:
                server.settimeout(20)
                yield client, server


def _command(package):
    launcher = f"from {package}.cli import main; main()"
    return [sys.executable, "-P", "-c", launcher, "--report-interval=0.5"]


def expect_steady(measure, expected):
    """A stall of the machine may spoil a measurement, but a fault spoils every one."""
    seen = []
    while expected not in seen:
        assert len(seen) < 4, f"expected {expected}, and measured {seen}"
        seen.append(measure())


def delivered(counts):
    return [got / sent for got, sent in zip(counts.received, counts.sent, strict=True)]


def expect_delivery(traffic, shares, tolerance=0.03, seconds=1.0):
    expect_steady(lambda: delivered(traffic.measure(seconds)), pytest.approx(shares, abs=tolerance))


def capture(wan, link, count):
    """How often each VNI is seen in the next `count` tunnelled IP packets on a link of B's."""
    seen = Counter()
    with in_namespaces(
        [wan.network(None)], lambda: socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    ) as tap:
        tap.bind((wan.layout.ends_at(B)[link].interface, EVERY_ETHERTYPE))
        tap.settimeout(20)
        deadline = time.monotonic() + 20
        while seen.total() < count and time.monotonic() < deadline:
            frame = tap.recv(64)
            if frame[12:14] == frame[62:64] == b"\x08\x00" and int.from_bytes(frame[36:38]) == 4789:
                seen[int.from_bytes(frame[46:49])] += 1
    return seen


def sent_by_end(wan, counter):
    """The data `packets` or `bytes` sent on each link by each site, by the kernel's count."""
    queues = json.loads(wan.run(None, "tc", "-json", "-statistics", "qdisc", "show"))
    sent = {queue["dev"]: queue[counter] for queue in queues if queue.get("parent") == "5:1"}
    cables = wan.layout.cables.values()
    return {(cable.link, end.site): sent[end.interface] for cable in cables for end in cable.ends}


def lost_since(traffic, start):
    """When each packet left that was sent between then and now, and never arrived."""
    trace, end = traffic.final_trace(start)
    assert (trace.arrived > start).any()
    return trace.left[trace.lost(start, end)].tolist()


def transfer(client, server, payload):
    """Returns what arrived, and the seconds it took."""
    start = time.monotonic()
    with ThreadPoolExecutor(1) as thread, server.makefile("rb") as incoming:
        sending = thread.submit(client.sendall, payload)
        received = incoming.read(len(payload))
        sending.result()
    return received, time.monotonic() - start


def udp(source, target, packets_per_second, dscp=0, size=200, port=9999):
    return Stream(source, target, dscp, packets_per_second * size * 8 / 1e6, size, port)
