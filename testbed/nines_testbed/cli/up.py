"""`nines-testbed up`."""

import sys
import time
from contextlib import ExitStack, suppress
from typing import Annotated, NoReturn

import grpc
from typer import Option

from nines import InputError, load_network, units
from nines.cli import shell
from nines.cli.planning import SchemeOption
from nines_protos.v1.operator_pb2 import ListRequestsRequest
from nines_testbed.cli.emulation import Emulation, Name
from nines_testbed.errors import EmulationError
from nines_testbed.prometheus import find_prometheus, prometheus
from nines_testbed.testbed import Testbed
from nines_testbed.traffic.generator import Stream, TrafficGenerator
from nines_testbed.traffic.scaling import streams_of

__all__ = ["up"]


@shell.option_groups
def up(
    net: shell.NetworkArgument,
    emulation: Emulation,
    scheme: SchemeOption = None,
    traffic: Annotated[
        bool, Option("--traffic", help="Send every flow's demand and every request's rate.")
    ] = False,
    monitored: Annotated[
        bool, Option("--prometheus", help="Start a Prometheus, with Nines's rules and alerts.")
    ] = False,
    scale: Annotated[
        float | None,
        Option(
            parser=shell.parser(units.parse_number),
            metavar="FACTOR",
            help="Multiply all rates by this, in place of what --packet-rate gives.",
        ),
    ] = None,
    name: Name = "default",
    as_json: shell.JsonFlag = False,
) -> None:
    """Build the WAN, start the controller, brokers and agents, and run until Ctrl-C."""
    scheme = emulation.scheme(scheme)
    if scale == 0:
        raise InputError("--scale must be above 0")
    if monitored:
        find_prometheus()
    network = load_network(net)
    scale = emulation.scale_for(network, scale)
    network = network.scaled(scale)
    streams = streams_of(network, emulation.packet_rate) if traffic else []
    if (needed := sum(stream.packet_rate for stream in streams)) > 1.01 * emulation.packet_rate:
        raise InputError(
            f"the demands need {needed:,.0f} packets a second; lower --scale or raise --packet-rate"
        )
    with ExitStack() as stack:
        testbed = stack.enter_context(emulation.start(network, scheme, name))
        facts = {
            "controller": testbed.daemons.controller_address,
            "page": f"http://{testbed.http}/",
            "metrics": f"http://{testbed.http}/metrics",
            "logs": str(testbed.wan.folder),
        }
        if monitored:
            facts["prometheus"] = f"http://{stack.enter_context(prometheus(testbed))}/"
        hosts = {site: station.address for site, station in testbed.wan.layout.stations.items()}
        if as_json:
            shell.print_json({**facts, "scale": scale, "hosts": hosts})
        else:
            shell.print_table(["Site", "Host"], hosts.items())
            shell.say("\n" + "\n".join(f"{key + ':':12}{value}" for key, value in facts.items()))
            shell.say("\nUp. Use fail, restore and exec from another terminal, and Ctrl-C to stop.")
        sys.stdout.flush()
        _keep_up(testbed, streams if traffic else None)


def _keep_up(testbed: Testbed, standing: list[Stream] | None) -> NoReturn:
    """With `standing` streams, send those and the rates of whatever requests are active."""
    sending: list[Stream] | None = None
    with ExitStack() as traffic:
        while testbed.daemons.running:
            # While the controller is away, hosts go on as they were.
            with suppress(grpc.RpcError):
                if standing is not None and (wanted := standing + _requested(testbed)) != sending:
                    traffic.close()
                    traffic.enter_context(
                        TrafficGenerator(testbed.wan, sending := wanted, memory=0)
                    )
            time.sleep(1)
            for exit_report in testbed.daemons.reap_exited():
                shell.warn(exit_report)
    raise EmulationError("every process of the testbed has exited")


def _requested(testbed: Testbed) -> list[Stream]:
    return [
        Stream(pair.source, pair.target, 0, pair.rate, port=status.ports.first)
        for status in testbed.operator.ListRequests(ListRequestsRequest(), timeout=5).requests
        if status.state == "active"
        for pair in status.request.bandwidth
    ]
