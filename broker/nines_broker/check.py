"""`nines-broker --check`: what would keep this site's switch from working. It changes nothing.

Findings come in the order in which their commands must be run.
"""

import asyncio
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from ipaddress import IPv4Address
from pathlib import Path

from nines_broker import openflow, send_buffer
from nines_broker.bridge import Bridge, BridgeConfig
from nines_broker.settings import BrokerSettings, port_number
from nines_broker.switch import Switch
from nines_broker.wiring import Port, find_port
from nines_daemon import checks
from nines_daemon.checks import ETHERNET_MTU, Finding, Interface

__all__ = ["findings"]

_PROGRAMS = {
    "ovs-vsctl": "openvswitch-switch",
    "ip": "iproute2",
    "tc": "iproute2",
    "ethtool": "ethtool",
}
_FIRST_WITH_OPENFLOW_15, _OLDEST_TRIED = (2, 12), (3, 1)
# What the WAN adds to a host's packet: three labels, or the headers of a tunnel.
_MPLS_BYTES, _VXLAN_BYTES = 12, 50
_ROUND_HEADROOM = 100
# As `ethtool` lists them, and as it is told them.
_MERGING = {
    "generic-receive-offload": "gro",
    "large-receive-offload": "lro",
    "rx-gro-hw": "rx-gro-hw",
}


def findings(settings: BrokerSettings) -> Iterator[Finding]:
    yield from checks.tls_findings(settings.security, [*settings.controller, settings.listen])
    if not (bridge := Bridge.at(settings.switch)):
        yield from _over_openflow(settings)
        yield Finding(
            "offloads, MTUs and buffers were not checked. For those, check on the switch's own "
            "machine, with --switch unix:/run/openvswitch/BRIDGE.mgmt",
            fault=False,
        )
        return
    if obstacles := checks.missing_programs(_PROGRAMS) or list(_access(bridge)):
        yield from obstacles
        return
    try:
        yield from _bridge(settings, bridge)
    except OSError as error:
        yield Finding(f"cannot inspect Open vSwitch: {error}")


def _over_openflow(settings: BrokerSettings) -> Iterator[Finding]:
    try:
        ports = asyncio.run(_read_ports(settings))
    except OSError as error:
        yield Finding(f"no switch at {settings.switch}: {str(error) or 'it does not answer'}")
        return
    for name in settings.ports:
        if not find_port(name, ports):
            yield Finding(f"the switch has no port {name}")


async def _read_ports(settings: BrokerSettings) -> Mapping[int, Port]:
    tls = openflow.tls_for(settings.switch, settings.security, settings.site)
    async with openflow.connect(settings.switch, tls) as connection, connection.answering():
        await (switch := Switch(connection)).read_ports()
        return switch.ports


def _access(bridge: Bridge) -> Iterator[Finding]:
    try:
        pid = bridge.switch_pid()
    except PermissionError:
        # The socket itself may be out of sight, and its folder is the same user's.
        folder = bridge.socket.parent.stat()
        owner = f"--reuid={folder.st_uid}", f"--regid={folder.st_gid}", "--clear-groups"
        yield Finding(
            f"only its owner may open {bridge.socket}. Check, and run the broker, as that user",
            ["setpriv", *owner, *checks.this_command("--check")],
        )
        return
    except OSError:
        return
    with suppress(OSError):
        if not (network := Path(f"/proc/{pid}/ns/net")).samefile("/proc/self/ns/net"):
            yield Finding(
                "the switch's ports are in another network namespace. Check from there",
                ["nsenter", f"--net={network}", *checks.this_command("--check")],
            )


def _bridge(settings: BrokerSettings, bridge: Bridge) -> Iterator[Finding]:
    if not (config := bridge.read()):
        how = "datapath_type=netdev", "fail_mode=secure", "protocols=OpenFlow15"
        command = bridge.vsctl("add-br", bridge.name, "--", "set", "bridge", bridge.name, *how)
        yield Finding(f"there is no bridge {bridge.name}", command)
        return
    present = checks.interfaces()
    yield from _version(config.version)
    yield from _modes(bridge, config)
    yield from _tunnels(settings, bridge, config, present)

    # Each port's name in the kernel. Those of other kinds, such as DPDK's, are not inspected.
    names: dict[str, str] = {}
    for port in dict.fromkeys([*settings.links.values(), *(host.port for host in settings.hosts)]):
        member = config.find(port)
        if member is None and port in present:
            yield Finding(f"the bridge lacks {port}", bridge.vsctl("add-port", bridge.name, port))
        elif member is None:
            kind = "an interface named" if port_number(port) is None else "a port numbered"
            yield Finding(f"the settings name {kind} {port}, and there is none")
        elif member.error:
            yield Finding(f"the switch cannot use {member.name}: {member.error}")
        if (name := member.name if member else port) in present:
            names[port] = name
            yield from present[name].state_findings()
    ports = {port: present[name] for port, name in names.items()}
    yield from _mtus(settings, bridge, ports)

    pid = bridge.switch_pid()
    if config.userspace:
        for interface in ports.values():
            yield from _offloads(interface.name)
        everything = {*names.values(), *config.members} & present.keys()
        yield from _send_buffer(pid, send_buffer.needed(present[name] for name in everything))


def _version(text: str) -> Iterator[Finding]:
    version = tuple(map(int, re.findall(r"\d+", text)[:2]))
    if version < _FIRST_WITH_OPENFLOW_15:
        yield Finding(f"Open vSwitch {text} lacks parts of OpenFlow 1.5; install 3.1 or later")
    elif version < _OLDEST_TRIED:
        yield Finding(f"Open vSwitch is {text}, and the broker is untried before 3.1", fault=False)


def _modes(bridge: Bridge, config: BridgeConfig) -> Iterator[Finding]:
    if config.protocols and "OpenFlow15" not in config.protocols:
        command = bridge.vsctl("add", "bridge", bridge.name, "protocols", "OpenFlow15")
        yield Finding("the bridge does not speak OpenFlow 1.5", command)
    if not config.secure:
        command = bridge.vsctl("set-fail-mode", bridge.name, "secure")
        yield Finding("until it is programmed, the bridge floods, and the WAN may loop", command)


def _tunnels(
    settings: BrokerSettings, bridge: Bridge, config: BridgeConfig, present: Mapping[str, Interface]
) -> Iterator[Finding]:
    own = present.get(bridge.name)
    for tunnel in settings.tunnels.values():
        member, options = config.find(tunnel.port), ["key=flow", f"remote_ip={tunnel.remote}"]
        if not (member and member.type == "vxlan" and member.options.issuperset(options)):
            name = member.name if member else tunnel.port
            add = "--may-exist", "add-port", bridge.name, name, "--", "set", "interface", name
            yield Finding(
                f"{name} is not a VxLAN port to {tunnel.remote} that takes any VNI",
                bridge.vsctl(*add, "type=vxlan", *(f"options:{each}" for each in options)),
            )
        if own and str(tunnel.local) not in own.addresses:
            address = f"{tunnel.local}/{_shared_bits(tunnel.local, tunnel.remote)}"
            yield Finding(
                f"{own.name} lacks the tunnel's address {tunnel.local}",
                ["ip", "address", "add", address, "dev", own.name],
            )
    if own and settings.tunnels and not own.enabled:
        yield from own.state_findings()


def _shared_bits(one: IPv4Address, other: IPv4Address) -> int:
    return 32 - (int(one) ^ int(other)).bit_length()


def _mtus(
    settings: BrokerSettings, bridge: Bridge, ports: Mapping[str, Interface]
) -> Iterator[Finding]:
    hosts = (ports[host.port].mtu for host in settings.hosts if host.port in ports)
    largest = max(hosts, default=ETHERNET_MTU)
    least = largest + (_VXLAN_BYTES if settings.tunnels else _MPLS_BYTES)
    for port in settings.links.values():
        if (wan := ports.get(port)) and wan.mtu < least:
            yield Finding(
                f"{wan.name} has an MTU of {wan.mtu}, and a host's packet of {largest} bytes "
                f"grows to {least} on the WAN",
                bridge.vsctl(
                    "set", "interface", wan.name, f"mtu_request={largest + _ROUND_HEADROOM}"
                ),
            )


def _offloads(name: str) -> Iterator[Finding]:
    features = checks.offloads(name)
    for feature in (each for each in _MERGING if each in features):
        yield Finding(
            f"{name} merges frames ({feature}), which the userspace datapath then drops",
            ["ethtool", "--offload", name, _MERGING[feature], "off"] if features[feature] else (),
        )


def _send_buffer(pid: int, needed: int) -> Iterator[Finding]:
    try:
        size = send_buffer.size(pid)
    except OSError as error:
        yield Finding(f"cannot read the switch's send buffer; check as root ({error.strerror})")
        return
    if size < needed:
        yield Finding(
            f"one full link can starve the others: all ports share a send buffer of {size} bytes, "
            f"and their queues hold {needed}. This command lasts until Open vSwitch restarts; "
            "to make it last, set net.core.wmem_default to that much",
            checks.this_command("--widen-send-buffer"),
        )
