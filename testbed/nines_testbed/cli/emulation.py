"""The options of every command that builds a testbed, and what such commands say on the way."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from typing import Annotated

from typer import Option

from nines import InputError, Network
from nines.cli import shell
from nines.schemes import scheme_named
from nines.units import format_rate
from nines_controller.intents import has_tunnels
from nines_rpc.channels import checked_address
from nines_testbed.testbed import Encapsulation, Testbed
from nines_testbed.traffic.scaling import DEFAULT_PACKET_RATE, fit_scale

__all__ = [
    "Emulation",
    "Http",
    "Name",
    "Silent",
    "announce",
    "needs_demand",
    "show_progress",
    "shown",
]

Name = Annotated[str, Option("--name", help="Tells apart testbeds that are up at the same time.")]
Silent = Annotated[bool, Option("--silent", help="Drop every frame, but keep the carrier up.")]
Http = Annotated[
    str | None,
    Option(
        parser=shell.parser(checked_address),
        metavar="HOST:PORT",
        help="Where the controller's live page is.  [default: a free port on loopback]",
    ),
]


@dataclass(frozen=True, kw_only=True)
class Emulation:
    encapsulation: Annotated[Encapsulation, Option(help="How packets are tunnelled.")] = "mpls"
    packet_rate: Annotated[
        int,
        Option(
            min=1,
            max=100_000,
            help="Scale all rates so that the demands make this many packets a second.",
        ),
    ] = DEFAULT_PACKET_RATE
    userspace: Annotated[bool, Option("--userspace", help="Pass over the kernel's datapath.")] = (
        False
    )
    http: Http = None

    def scheme(self, name: str | None) -> str:
        """A scheme's name, once it is known to run with this encapsulation."""
        scheme = scheme_named(name or "flexile").scheme
        if self.encapsulation == "vxlan" and not has_tunnels(scheme):
            raise InputError(f"{scheme} has no tunnels, so it needs --encapsulation mpls")
        return scheme

    def scale_for(self, network: Network, chosen: float | None = None) -> float:
        scale = chosen or fit_scale(network, self.packet_rate)
        announce(network, scale)
        return scale

    @contextmanager
    def start(
        self,
        network: Network,
        scheme: str,
        name: str,
        controller_flags: Sequence[str] = (),
        etcd: str | None = None,
    ) -> Iterator[Testbed]:
        with Testbed.start(
            network,
            scheme,
            name,
            http=self.http,
            userspace=self.userspace,
            encapsulation=self.encapsulation,
            controller_flags=controller_flags,
            etcd=etcd,
        ) as testbed:
            for note in testbed.wan.manifest.notes:
                shell.warn(note)
            yield testbed


def announce(network: Network, scale: float) -> None:
    largest = format_rate(scale * max(link.capacity for link in network.links))
    show_progress(f"Scaling all rates by {scale:.3g}, which makes the largest link {largest}.")


def needs_demand(network: Network, source: str) -> Network:
    if not any(flow.demand for flow in network.flows):
        raise InputError(f"{source}: no flow has a demand, so there is nothing to measure")
    return network


def show_progress(text: str) -> None:
    with redirect_stdout(sys.stderr):
        shell.say(text)


def shown(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)
