"""A bridge on this machine, as Open vSwitch's database describes it. Only `--check` needs this."""

import csv
import os
import socket
import struct
from pathlib import Path
from typing import NamedTuple

from nines_broker.wiring import Port, find_port
from nines_daemon.checks import output_of

__all__ = ["Bridge", "BridgeConfig", "BridgePort"]

_CREDENTIALS = struct.Struct("iII")


class BridgePort(NamedTuple):
    """An interface of the bridge."""

    name: str
    # Negative if the switch could not open it, and then `error` says why.
    number: int
    error: str
    # Empty for an interface of the kernel's.
    type: str
    options: frozenset[str]


class BridgeConfig(NamedTuple):
    version: str
    userspace: bool
    secure: bool
    # None of them means Open vSwitch's default.
    protocols: list[str]
    members: dict[str, BridgePort]

    def find(self, port: str) -> BridgePort | None:
        """By its name or number, as the broker would."""
        ports = {m.number: Port(m.number, m.name, True, "") for m in self.members.values()}
        found = find_port(port, ports)
        return self.members.get(port) or (found and self.members[found.name])


class Bridge:
    """Methods raise OSError if Open vSwitch does not answer."""

    def __init__(self, management_socket: Path) -> None:
        self.name, self.socket = management_socket.stem, management_socket
        folder = management_socket.parent
        usual = folder.resolve() == Path(os.getenv("OVS_RUNDIR", "/run/openvswitch")).resolve()
        self._vsctl = ["ovs-vsctl", *([] if usual else [f"--db=unix:{folder}/db.sock"])]

    @classmethod
    def at(cls, address: str) -> "Bridge | None":
        """None unless the address is a bridge's management socket."""
        path = Path(address.removeprefix("unix:"))
        return cls(path) if address.startswith("unix:") and path.suffix == ".mgmt" else None

    def vsctl(self, *words: str) -> list[str]:
        return [*self._vsctl, *words]

    def read(self) -> BridgeConfig | None:
        """None if there is no such bridge."""
        bridges = self._table("bridge", "name,datapath_type,fail_mode,protocols")
        if self.name not in bridges:
            return None
        datapath, fail_mode, protocols = bridges[self.name]
        ours = output_of(*self.vsctl("list-ifaces", self.name)).splitlines()
        listed = self._table("interface", "name,ofport,error,type,options").items()
        members = {
            name: BridgePort(name, int(number or -1), error, kind, frozenset(options.split()))
            for name, (number, error, kind, options) in listed
            if name in ours
        }
        ((version,),) = self._table("open_vswitch", "_uuid,ovs_version").values()
        if not version:
            # Only Open vSwitch's own start-up script records it.
            version = output_of("ovs-vsctl", "--version").split()[3]
        return BridgeConfig(
            version, datapath == "netdev", fail_mode == "secure", protocols.split(), members
        )

    def switch_pid(self) -> int:
        """Of the `ovs-vswitchd` that serves the bridge. 0 if it is hidden in a PID namespace."""
        with socket.socket(socket.AF_UNIX) as client:
            client.settimeout(10)
            client.connect(str(self.socket))
            peer = client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        return int(_CREDENTIALS.unpack(peer)[0])

    def _table(self, name: str, columns: str) -> dict[str, list[str]]:
        """By the first column."""
        form = "--format=csv", "--no-headings", "--data=bare", f"--columns={columns}"
        rows = csv.reader(output_of(*self.vsctl(*form, "list", name)).splitlines())
        return {key: rest for key, *rest in rows}
