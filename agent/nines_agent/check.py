"""`nines-agent --check`: what would keep this host's agent from working. It changes nothing."""

import gzip
import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from nines_agent.settings import AgentSettings
from nines_agent.u32 import ROOT
from nines_daemon import checks
from nines_daemon.checks import ETHERNET_MTU, Finding, Interface

__all__ = ["findings"]

_PROGRAMS = {"ip": "iproute2", "tc": "iproute2", "ethtool": "ethtool"}
_OLDEST_TRIED = 6, 1
_CAPABILITIES = {"net_admin": 12, "net_raw": 13}
_KERNEL_PARTS = {"NET_SCH_HTB": "HTB", "NET_CLS_U32": "u32 filters"}
_KERNEL_CONFIG = Path("/proc/config.gz")


def findings(settings: AgentSettings) -> Iterator[Finding]:
    yield from checks.tls_findings(settings.security, [settings.broker])
    yield from _capabilities()
    yield from _kernel()
    if missing := checks.missing_programs(_PROGRAMS):
        yield from missing
        return
    yield from _tc()
    present = checks.interfaces()
    if settings.interface in present:
        yield from _interface(present[settings.interface])
    else:
        yield Finding(f"there is no interface {settings.interface}, only {', '.join(present)}")


def _capabilities() -> Iterator[Finding]:
    """`tc` needs them too, and unless it runs as root it inherits only the ambient ones."""
    field = "CapEff" if os.geteuid() == 0 else "CapAmb"
    status = Path("/proc/self/status").read_text(errors="replace")
    held = int(status.partition(f"\n{field}:")[2].split()[0], 16)
    if lacking := [name for name, bit in _CAPABILITIES.items() if not held >> bit & 1]:
        names = " and ".join(f"CAP_{name.upper()}" for name in lacking)
        user = f"--reuid={os.geteuid()}", f"--regid={os.getegid()}", "--clear-groups"
        both = ",".join(f"+{name}" for name in _CAPABILITIES)
        granted = f"--inh-caps={both}", f"--ambient-caps={both}"
        yield Finding(
            f"the agent lacks {names}. Start it from its systemd unit, or else like this",
            ["setpriv", *user, *granted, *checks.this_command()],
        )


def _kernel() -> Iterator[Finding]:
    config = ""
    with suppress(OSError):
        config = Path(f"/boot/config-{os.uname().release}").read_text()
    with suppress(OSError):
        config = gzip.decompress(_KERNEL_CONFIG.read_bytes()).decode()
    if not config:
        yield Finding("cannot tell whether this kernel has HTB and u32 filters", fault=False)
    for option, name in _KERNEL_PARTS.items():
        if config and not re.search(rf"^CONFIG_{option}=[ym]", config, re.MULTILINE):
            yield Finding(f"this kernel has no {name}; boot one that has CONFIG_{option}")


def _tc() -> Iterator[Finding]:
    if not shutil.which("tc"):
        yield Finding("tc is not on the PATH; add /usr/sbin to it")
    found = re.search(r"iproute2-(\d+)\.(\d+)", checks.output_of("tc", "-V"))
    if not found or tuple(map(int, found.groups())) < _OLDEST_TRIED:
        oldest = ".".join(map(str, _OLDEST_TRIED))
        yield Finding(f"the agent is untried with a tc older than iproute2 {oldest}", fault=False)


def _interface(interface: Interface) -> Iterator[Finding]:
    name = interface.name
    yield from interface.state_findings()
    if interface.kind == "veth" and "tx-checksumming" in checks.offloads(name):
        yield Finding(
            f"{name} is a veth that leaves checksums unfinished, and so does a userspace bridge: "
            "ping would work, and TCP and UDP would not",
            ["ethtool", "--offload", name, "tx", "off"],
        )
    if interface.mtu > ETHERNET_MTU:
        yield Finding(
            f"{name} has an MTU of {interface.mtu}, so its port on the switch needs as much. "
            "The broker's check then sizes the WAN's ports by that",
            fault=False,
        )
    for qdisc in json.loads(checks.output_of("tc", "-json", "qdisc", "show", "dev", name)):
        if qdisc.get("root") and qdisc["handle"] not in ("0:", ROOT):
            yield Finding(f"the agent will replace {name}'s {qdisc['kind']} qdisc", fault=False)
