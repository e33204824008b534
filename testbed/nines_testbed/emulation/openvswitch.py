"""A private Open vSwitch, whose database, sockets and logs are all in one folder."""

import os
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path

from nines_daemon.sockets import packet_sockets
from nines_testbed.emulation.layout import Layout
from nines_testbed.emulation.linux import enlarge_buffers, run
from nines_testbed.errors import EmulationError

__all__ = ["add_bridges", "add_tunnels", "has_kernel_datapath", "start", "widen_packet_sockets"]

# Room for a full-size packet under its labels.
_WAN_MTU = 1600
# An Ethernet header that no host listens to.
_BLANK_FRAME = "ffffffffffff020000000000ffff"


def has_kernel_datapath() -> bool:
    return Path("/sys/module/openvswitch").exists()


def start(folder: Path) -> None:
    """Start the daemons, and point this process's later `ovs-*` commands at them."""
    for variable in ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"):
        os.environ[variable] = str(folder)
    database = str(folder / "conf.db")
    run("ovsdb-tool", "create", database)
    server = _start_daemon("ovsdb-server", database, f"--remote=punix:{folder}/db.sock")
    while not (folder / "db.sock").exists():
        if server.poll() is not None:
            raise EmulationError("ovsdb-server did not start")
        time.sleep(0.01)
    run("ovs-vsctl", "--retry", "--timeout=30", "--no-wait", "init")
    _start_daemon("ovs-vswitchd", *([] if has_kernel_datapath() else ["--disable-system"]))


def _start_daemon(*command: str) -> subprocess.Popen[bytes]:
    # Not detached, so that it keeps the priority of our session.
    options = "--pidfile", "--log-file", "-vsyslog:off", "-vconsole:err"
    return subprocess.Popen([*command, *options], stdin=subprocess.DEVNULL, stdout=sys.stderr)


def add_bridges(layout: Layout, kernel: bool) -> None:
    """Each bridge forwards nothing until a broker dials its management socket."""
    commands = []
    for station in layout.stations.values():
        bridge = station.switch
        commands.append(f"add-br {bridge}")
        commands.append(
            f"set bridge {bridge} datapath_type={'system' if kernel else 'netdev'} "
            "fail_mode=secure protocols=OpenFlow15 other_config:disable-in-band=true"
        )
        for end in (station.access, *layout.ends_at(station.site).values()):
            mtu = "" if end == station.access else f"mtu_request={_WAN_MTU}"
            commands.append(f"add-port {bridge} {end.interface}")
            commands.append(f"set interface {end.interface} ofport_request={end.port} {mtu}")
    _configure(commands)


def add_tunnels(layout: Layout) -> None:
    """A native VxLAN port for each end of each link, with its address on the bridge's interface.

    All bridges share one network stack, where every address is local. So tunnels mark their
    packets, and only routes with that mark lead to the far end.
    """
    ends = [(end, cable.opposite(end)) for cable in layout.cables.values() for end in cable.ends]
    _configure(
        f"add-port {end.switch} {end.tunnel} -- set interface {end.tunnel} type=vxlan "
        f"options:key=flow options:remote_ip={far.address} options:egress_pkt_mark=1"
        for end, far in ends
    )
    script = [f"address add {end.address}/30 dev {end.switch}" for end, _ in ends]
    script += [f"link set {station.switch} up" for station in layout.stations.values()]
    run("ip", "-batch", "-", script=script)
    for end, far in ends:
        run("ovs-appctl", "ovs/route/add", f"{far.address}/32", end.switch, "pkt_mark=1")


def _configure(commands: Iterable[str]) -> None:
    words = [word for command in commands for word in ("--", *command.split())]
    run("ovs-vsctl", "--timeout=120", *words)


def widen_packet_sockets(folder: Path, layout: Layout) -> None:
    """The userspace datapath sends to every port through one socket, and a packet counts against
    that socket's buffer while it queues. At the default size, one full link starves all others."""
    station = next(iter(layout.stations.values()))
    # That socket is opened for the first packet.
    packet = f"in_port=controller,packet={_BLANK_FRAME},actions={station.access.port}"
    run("ovs-ofctl", "-O", "OpenFlow15", "packet-out", station.switch, packet)

    for borrowed in packet_sockets(int((folder / "ovs-vswitchd.pid").read_text())):
        enlarge_buffers(borrowed)
