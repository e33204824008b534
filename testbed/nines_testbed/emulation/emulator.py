"""Process 1 of the testbed's namespaces: builds the WAN, then holds it until its input closes.

When this process ends, the kernel kills every other process of the testbed and removes its
interfaces. Its input closes however its parent dies, so not even SIGKILL leaves anything behind.
"""

import itertools
import os
import shutil
import signal
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mininet.net import Mininet
from mininet.node import Node

from nines_testbed.emulation import openvswitch, shaping
from nines_testbed.emulation.layout import HOST_INTERFACE, Layout
from nines_testbed.emulation.linux import in_namespaces, raise_priority, run
from nines_testbed.emulation.manifest import BuildRequest, Manifest
from nines_testbed.errors import EmulationError

__all__: list[str] = []


class _Mininet(Mininet):  # type: ignore[misc]
    @classmethod
    def init(cls) -> None:
        """Mininet's own raises limits for the whole machine."""


def _build(request: BuildRequest, folder: Path) -> tuple[Mininet, Manifest]:
    layout, notes = request.layout, []
    # No further than the brokers. Open vSwitch rechecks its whole cache after every commit, and
    # would keep the cores from those that have yet to commit.
    raise_priority(os.getpid())
    run("mount", "-t", "sysfs", "sysfs", "/sys")
    run("ip", "link", "set", "lo", "up")
    _disable_ipv6()
    openvswitch.start(folder)
    net = _build_topology(layout)
    # The kernel would hand a tunnel's packets straight to the far end, without crossing the link.
    kernel = openvswitch.has_kernel_datapath() and not (request.userspace or layout.vxlan)
    openvswitch.add_bridges(layout, kernel)
    if layout.vxlan:
        openvswitch.add_tunnels(layout)
    if not kernel:
        try:
            openvswitch.widen_packet_sockets(folder, layout)
        except OSError as error:
            notes.append(f"a congested link may disturb others: cannot widen buffers ({error})")

    if any(cable.delay for cable in layout.cables.values()) and not _has_netem():
        notes.append("this kernel has no netem (the sch_netem module), so links have no delay")
        cables = {link: replace(cable, delay=0.0) for link, cable in layout.cables.items()}
        layout = replace(layout, cables=cables)
    # After the bridges are made, since Open vSwitch clears the qdisc of a port that it is given.
    scripts = (shaping.commands(cable, layout.vxlan) for cable in layout.cables.values())
    run("tc", "-batch", "-", script=itertools.chain.from_iterable(scripts))

    hosts = {site: net[station.host].pid for site, station in layout.stations.items()}
    return net, Manifest(layout=layout, host_pids=hosts, kernel_datapath=kernel, notes=notes)


def _build_topology(layout: Layout) -> Mininet:
    # Bridges are made in one transaction afterwards. To Mininet, a switch is a plain node.
    net = _Mininet(controller=None, build=False)
    for station in layout.stations.values():
        switch = net.addSwitch(station.switch, cls=Node, inNamespace=False)
        host = net.addHost(station.host)
        namespace = [Path(f"/proc/{host.pid}/ns/net")]
        in_namespaces(namespace, _disable_ipv6)
        net.addLink(
            host, switch, intfName1=HOST_INTERFACE, addr1=station.mac, port2=station.access.port
        )
        script = [
            "link set lo up",
            f"address add {station.address}/{station.prefix_length} dev {HOST_INTERFACE}",
            f"route add default via {station.gateway}",
        ]
        enter = "nsenter", f"--net={namespace[0]}"
        run(*enter, "ip", "-batch", "-", script=script)
        # A veth never fills in offloaded checksums, and the userspace datapath does not either.
        run(*enter, "ethtool", "--offload", HOST_INTERFACE, "tx", "off")
    for cable in layout.cables.values():
        near, far = cable.ends
        net.addLink(near.switch, far.switch, port1=near.port, port2=far.port)
    return net


def _disable_ipv6() -> None:
    """Neighbour discovery would be counted as traffic."""
    for scope in ("all", "default"):
        with suppress(FileNotFoundError):
            Path(f"/proc/sys/net/ipv6/conf/{scope}/disable_ipv6").write_text("1")


def _has_netem() -> bool:
    try:
        run("tc", "qdisc", "add", "dev", "lo", "root", "netem")
    except EmulationError:
        return False
    run("tc", "qdisc", "del", "dev", "lo", "root")
    return True


def _main(folder: Path) -> None:
    try:
        request = BuildRequest.model_validate_json(sys.stdin.readline())
        _net, manifest = _build(request, folder)
        print(manifest.model_dump_json(), flush=True)
        # Orphans are handed to process 1. This has the kernel reap them.
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        sys.stdin.read()
    except EmulationError as error:
        sys.exit(str(error))
    finally:
        _remove(folder)


def _remove(folder: Path) -> None:
    """Once moved, the folder is out of reach of the processes that are still writing to it."""
    shutil.rmtree(folder.rename(folder.with_name(f"{folder.name}.{os.urandom(4).hex()}")))


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
