"""An emulated WAN: switches, hosts and links in namespaces of their own, with nothing in control.

with Wan.build(lay_out(network), "mine") as wan:      # or Wan.find("mine"), from elsewhere
    wan.fail(["A-B"], silent=True)
    wan.run("A", "ping", "-c1", wan.layout.stations["B"].address)
"""

import fcntl
import math
import os
import re
import shutil
import socket
import subprocess
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from nines import InputError
from nines_testbed.emulation import prerequisites, shaping
from nines_testbed.emulation.layout import End, Layout
from nines_testbed.emulation.linux import (
    backlog_drops,
    in_namespaces,
    raise_priority,
    run,
    set_interfaces,
    use_realtime_priority,
)
from nines_testbed.emulation.manifest import BuildRequest, Manifest
from nines_testbed.errors import EmulationError

__all__ = ["Wan"]

_MANIFEST = "manifest.json"
_LOSS_STEPS = 1_000_000


class Wan:
    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder = folder
        self.manifest = manifest
        self.layout = manifest.layout
        self._emulator = Path(f"/proc/{manifest.emulator_pid}")
        self._children: list[subprocess.Popen[bytes]] = []

    @classmethod
    @contextmanager
    def build(cls, layout: Layout, name: str, userspace: bool = False) -> Iterator[Self]:
        """Build a WAN for the length of the block. All processes spawned in it end with it."""
        folder = _folder(name)
        prerequisites.check()
        with _claimed(folder, name), _emulator(folder, layout, userspace) as manifest:
            draft = folder / f"{_MANIFEST}.draft"
            draft.write_text(manifest.model_dump_json(), encoding="utf-8")
            draft.rename(folder / _MANIFEST)
            wan = cls(folder, manifest)
            try:
                yield wan
            finally:
                wan._reap()

    @classmethod
    def find(cls, name: str) -> Self:
        """The WAN that another process has built under this name."""
        folder = _folder(name)
        prerequisites.check()
        if not _is_claimed(folder) or not (folder / _MANIFEST).exists():
            raise InputError(f"no testbed named {name!r} is up; start one with `nines-testbed up`")
        return cls(folder, Manifest.model_validate_json((folder / _MANIFEST).read_bytes()))

    def fail(self, links: Collection[str], silent: bool = False) -> None:
        """Cut links both ways. A silent failure drops every frame and leaves the carrier up."""
        if not silent:
            self._set_state(links, up=False)
            return
        self._drop(links, "cut", "drop")

    def set_loss(self, link: str, fraction: float) -> None:
        """Drop this share of a link's frames at random, each way, until it is restored."""
        if not 0 <= fraction <= 1:
            raise InputError(f"a loss is between 0 and 1, not {fraction}")
        sampled = f"numgen random mod {_LOSS_STEPS} offset 1 <= {round(fraction * _LOSS_STEPS)}"
        # A plain drop is an error to the switch, which then gives up the rest of its batch too.
        self._drop([link], "loss", f'{sampled} fwd to "lo"')

    def set_capacity(self, link: str, mbps: float) -> None:
        """Reshape a link both ways. Neither `layout` nor `restore` takes notice."""
        if not 0 < mbps < math.inf:
            raise InputError(f"a link's capacity is positive, not {mbps}")
        self.run(None, "tc", "-batch", "-", script=shaping.resize(self.layout.cables[link], mbps))

    def restart_switch(self, site: str) -> None:
        """The bridge hangs up, and comes back with no flow, group or meter. Its ports stay up."""
        switch, address = self.layout.stations[site].switch, self.openflow_address(site)
        configure = "ovs-vsctl", f"--db=unix:{self.folder}/db.sock", "set", "bridge", switch
        # No broker speaks this version, so none can write before all is wiped.
        self.run(None, *configure, "protocols=OpenFlow13")
        try:
            for table in ("flows", "groups", "meters"):
                self.run(None, "ovs-ofctl", "-O", "OpenFlow13", f"del-{table}", address)
        finally:
            self.run(None, *configure, "protocols=OpenFlow15")

    def restore(self, links: Collection[str]) -> None:
        """Undo either kind of failure, and any loss. Links that are up are left so."""
        script = [
            f"{verb} table netdev {end.interface}"
            for end in self._ends(links)
            for verb in ("add", "delete")
        ]
        self.run(None, "nft", "--file", "-", script=script)
        self._set_state(links, up=True)

    def run(self, site: str | None, *command: str, script: Sequence[str] = ()) -> str:
        """Run a command to its end in a site's host, or with None, among the switches."""
        return in_namespaces([self.network(site)], lambda: run(*command, script=script))

    def open_socket(self, site: str, kind: int, protocol: int = 0) -> socket.socket:
        """An IPv4 socket in a site's host."""
        return in_namespaces(
            [self.network(site)], lambda: socket.socket(socket.AF_INET, kind, protocol)
        )

    def spawn(
        self, command: Sequence[str | Path], log: Path, site: str | None = None
    ) -> subprocess.Popen[bytes]:
        """Start a process that cannot outlive the WAN, in a host or on the machine's network."""
        namespaces = [self._emulator / "ns/pid", *([] if site is None else [self.network(site)])]
        with log.open("ab") as output:
            child = in_namespaces(
                namespaces,
                lambda: subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    start_new_session=True,
                ),
            )
        self._children.append(child)
        raise_priority(child.pid)
        return child

    def nsenter_command(self, site: str) -> list[str]:
        """The words that run an interactive command in a site's host, and end it with the WAN."""
        return [
            "nsenter",
            f"--net={self.network(site)}",
            f"--pid={self._emulator}/ns/pid",
            "--",
        ]

    def openflow_address(self, site: str) -> str:
        return f"unix:{self.folder / self.layout.stations[site].switch}.mgmt"

    def datapath_drops(self) -> int:
        """Packets that the machine had no time for, on their way to a switch or a host."""
        if self.manifest.kernel_datapath:
            unread = re.findall(r" lost:(\d+)", self.run(None, "ovs-dpctl", "show"))
        else:
            sockets = self.run(None, "ss", "--packet", "--memory", "--all")
            unread = re.findall(r",d(\d+)\)", sockets)
        return sum(map(int, unread)) + backlog_drops()

    def network(self, site: str | None) -> Path:
        """The network namespace of a site's host, or with None, of the switches."""
        if site is None:
            return self._emulator / "ns/net"
        return self._emulator / f"root/proc/{self.manifest.host_pids[site]}/ns/net"

    def _ends(self, links: Collection[str]) -> list[End]:
        return [end for link in links for end in self.layout.cables[link].ends]

    def _drop(self, links: Collection[str], chain: str, rule: str) -> None:
        """Open vSwitch reads a frame before an ingress hook sees it, so it is dropped on egress."""
        script = []
        for end in self._ends(links):
            place = f"netdev {end.interface} {chain}"
            hook = f"type filter hook egress device {end.interface} priority 0"
            script += [
                f"add table netdev {end.interface}",
                f"add chain {place} {{ {hook}; }}",
                f"flush chain {place}",
                f"add rule {place} {rule}",
            ]
        self.run(None, "nft", "--file", "-", script=script)

    def _set_state(self, links: Collection[str], up: bool) -> None:
        """One end is enough: the other's carrier follows it."""
        names = [self.layout.cables[link].ends[0].interface for link in links]

        def all_at_once() -> None:
            # Or the answer to the first link would hold up the cutting of the second.
            use_realtime_priority()
            set_interfaces(names, up)

        in_namespaces([self.network(None)], all_at_once)

    def _reap(self) -> None:
        """A PID namespace cannot end while it has a process whose parent has not waited for it."""
        for child in self._children:
            child.kill()
        for child in self._children:
            child.wait()


def _folder(name: str) -> Path:
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,40}", name):
        raise InputError(f"a testbed's name is up to 40 letters, digits, - and _, not {name!r}")
    return Path(f"/run/nines-testbed-{name}")


@contextmanager
def _emulator(folder: Path, layout: Layout, userspace: bool) -> Iterator[Manifest]:
    isolate = "unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"
    with (folder / "emulator.log").open("w+") as log:
        # In a session of its own, so that Ctrl-C reaches only us, to end things in order.
        process = subprocess.Popen(
            [*isolate, sys.executable, "-P", "-m", "nines_testbed.emulation.emulator", folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            encoding="utf-8",
            start_new_session=True,
        )
        try:
            request = BuildRequest(layout=layout, userspace=userspace)
            print(request.model_dump_json(), file=process.stdin, flush=True)
            if not (answer := next(process.stdout or iter(()), "")):
                log.seek(0)
                raise EmulationError(f"cannot build the WAN: {log.read().strip()}")
            manifest = Manifest.model_validate_json(answer)
            yield manifest.model_copy(update={"emulator_pid": _only_child(process.pid)})
        finally:
            process.communicate()


def _only_child(pid: int) -> int:
    for status in Path("/proc").glob("[0-9]*/status"):
        with suppress(OSError):
            if f"\nPPid:\t{pid}\n" in status.read_text(errors="replace"):
                return int(status.parent.name)
    raise EmulationError("the emulator has exited")


@contextmanager
def _claimed(folder: Path, name: str) -> Iterator[None]:
    """Hold a lock on a fresh folder. One without a lock is what a crash left."""
    if _is_claimed(folder):
        raise InputError(f"a testbed named {name!r} is up already; stop it, or use another --name")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(mode=0o700)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        os.close(descriptor)


def _is_claimed(folder: Path) -> bool:
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except FileNotFoundError:
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(descriptor)
    return False
