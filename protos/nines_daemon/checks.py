"""What `--check` is made of, for the broker and the agent: findings, and facts of the machine."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import typer

from nines_rpc.security import Security

__all__ = [
    "ETHERNET_MTU",
    "Finding",
    "Interface",
    "interfaces",
    "missing_programs",
    "offloads",
    "output_of",
    "report",
    "this_command",
    "tls_findings",
]

ETHERNET_MTU = 1500

_TIMEOUT_SECONDS = 10
_FEATURE = re.compile(r"^\s*([\w-]+): on( \[fixed\])?", re.MULTILINE)


class Finding(NamedTuple):
    problem: str
    # What fixes it, if a command can.
    command: Sequence[str] = ()
    # Otherwise it is only worth knowing.
    fault: bool = True


class Interface(NamedTuple):
    name: str
    # Such as `veth`. Empty for a real NIC.
    kind: str
    mtu: int
    enabled: bool
    carrier: bool
    addresses: tuple[str, ...]

    def state_findings(self) -> Iterator[Finding]:
        if not self.enabled:
            yield Finding(f"{self.name} is down", ["ip", "link", "set", "dev", self.name, "up"])
        elif not self.carrier:
            yield Finding(f"{self.name} has no carrier", fault=False)


def report(findings: Iterable[Finding]) -> int:
    """Print the findings as a shell script that fixes them. Returns the exit status."""
    faults = 0
    for problem, command, fault in findings:
        faults += fault
        _print(f"# {'fault' if fault else 'note'}: {' '.join(problem.split())}")
        if command:
            _print(shlex.join(command))
    _print(f"# faults: {faults}" + (". Fix them as root, and check again." if faults else ""))
    return 1 if faults else 0


def _print(line: str) -> None:
    typer.echo(line.encode(errors="surrogateescape"))


def this_command(*more: str) -> list[str]:
    """As it was typed, without `--check`."""
    return [*(word for word in sys.argv if word != "--check"), *more]


def output_of(*command: str) -> str:
    """Raises OSError if the command fails. A user's PATH may lack the administrator's programs."""
    try:
        result = subprocess.run(
            [_find(command[0]) or command[0], *command[1:]],
            capture_output=True,
            errors="replace",
            timeout=_TIMEOUT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise OSError(f"{command[0]} has not answered in {_TIMEOUT_SECONDS} s") from None
    if result.returncode:
        raise OSError(f"{command[0]} failed: {result.stderr.strip()}")
    return result.stdout


def _find(program: str) -> str | None:
    return shutil.which(program) or shutil.which(program, path="/usr/sbin:/sbin")


def missing_programs(packages: Mapping[str, str]) -> list[Finding]:
    """`packages` has the Debian package of each program."""
    return [
        Finding(f"{program} is not installed", ["apt-get", "install", "--yes", package])
        for program, package in packages.items()
        if not _find(program)
    ]


def tls_findings(security: Security, addresses: Iterable[str]) -> list[Finding]:
    """Of addresses that lack TLS, and of files that are unusable or run out. None is dialled."""
    found: list[Finding] = []
    for address in addresses:
        try:
            if files := security.files_for(address):
                held = files.refresh()
                found += (Finding(each, fault=bool(held.fault)) for each in held.warnings)
        except OSError as error:
            found.append(Finding(str(error)))
    return list(dict.fromkeys(found))


def interfaces() -> dict[str, Interface]:
    listed: list[dict[str, Any]] = json.loads(output_of("ip", "-json", "-details", "address"))
    return {
        each["ifname"]: Interface(
            name=each["ifname"],
            kind=each.get("linkinfo", {}).get("info_kind", ""),
            mtu=each["mtu"],
            enabled="UP" in each["flags"],
            carrier="LOWER_UP" in each["flags"],
            addresses=tuple(address.get("local", "") for address in each.get("addr_info", ())),
        )
        for each in listed
    }


def offloads(interface: str) -> dict[str, bool]:
    """The features that are on, by their names in `ethtool`, and whether each can be turned off."""
    listing = output_of("ethtool", "--show-features", interface)
    return {name: not fixed for name, fixed in _FEATURE.findall(listing)}
