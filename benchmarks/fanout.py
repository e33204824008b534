"""A real controller with many brokers: ``python -m benchmarks.fanout [SITES]...``

The brokers are gRPC clients in this process, each on a connection of its own, that acknowledge at
once. It times a link report until the last intent has arrived. The first size is the baseline.
"""

import asyncio
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path

import grpc

from benchmarks.memory import resident_megabytes
from nines import Network, Policy, save_network
from nines.formats.importers.hub import import_topohub
from nines.workload import Workload, generate
from nines_protos.v1.operator_pb2 import GetStatusRequest, Status
from nines_protos.v1.operator_pb2_grpc import OperatorServiceStub
from nines_protos.v1.site_pb2 import (
    Acknowledgement,
    LinkObservation,
    SiteHello,
    SiteReport,
    SiteState,
)
from nines_protos.v1.site_pb2_grpc import SiteServiceStub
from nines_rpc.channels import CHANNEL_OPTIONS, Outbox

_FLOWS_PER_SITE = 10
_FAILURES = 20
_PATIENCE_SECONDS = 300


class _Broker:
    def __init__(self, site: str) -> None:
        self.received_at = 0.0
        self._outbox: Outbox[SiteReport] = Outbox()
        self._outbox.put(SiteReport(hello=SiteHello(site=site)), "hello")
        self._outbox.put(SiteReport(state=SiteState()), "state")

    def report(self, link: str, up: bool) -> None:
        state = SiteState(links=[LinkObservation(link=link, up=up)])
        self._outbox.put(SiteReport(state=state), "state")

    async def run(self, channel: grpc.aio.Channel) -> None:
        async for intent in SiteServiceStub(channel).Attach(self._outbox.drain()):
            self.received_at = time.perf_counter()
            answer = Acknowledgement(version=intent.version)
            self._outbox.put(SiteReport(acknowledgement=answer), "acknowledgement")


def _network(sites: int) -> Network:
    """Two classes of gravity demands, thinned to the largest."""
    network, _ = generate(import_topohub(f"gabriel/{sites}/0").network, Workload(classes=2))
    flows = sorted(network.flows, key=lambda flow: -flow.demand)[: _FLOWS_PER_SITE * sites]
    links = tuple(replace(link, failure_probability=1e-4) for link in network.links)
    return replace(network, links=links, flows=tuple(flows), policy=Policy(cutoff=1e-5))


async def _measure(network: Network, address: str) -> list[float]:
    async with AsyncExitStack() as stack:

        async def dial() -> grpc.aio.Channel:
            options = (*CHANNEL_OPTIONS, ("grpc.use_local_subchannel_pool", 1))
            return await stack.enter_async_context(grpc.aio.insecure_channel(address, options))

        operator = OperatorServiceStub(await dial())

        async def until(condition: Callable[[Status], bool]) -> None:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                while True:
                    await asyncio.sleep(0.5)
                    status = await operator.GetStatus(GetStatusRequest(), wait_for_ready=True)
                    if status.settled and condition(status):
                        return

        await until(lambda status: status.plan.precomputed > len(network.links))
        brokers = {site.name: _Broker(site.name) for site in network.sites}
        for broker in brokers.values():
            stack.callback(asyncio.create_task(broker.run(await dial())).cancel)
        await until(lambda status: all(site.in_sync for site in status.sites))

        seconds = []
        for link in random.Random(0).sample(network.links, min(_FAILURES, len(network.links))):
            reported_at = time.perf_counter()
            brokers[link.source].report(link.id, up=False)
            await until(lambda status: any(k.state == "down" for k in status.links))
            seconds.append(max(broker.received_at for broker in brokers.values()) - reported_at)
            brokers[link.source].report(link.id, up=True)
            await until(lambda status: all(k.state == "up" for k in status.links))
        return seconds


def main() -> None:
    baseline = None
    for sites in [int(size) for size in sys.argv[1:]] or [10, 200]:
        with tempfile.TemporaryDirectory() as folder:
            save_network(network := _network(sites), file := Path(folder, "network.json"))
            address = f"unix:{folder}/grpc"
            program = str(Path(sys.executable).with_name("nines-controller"))
            line = [program, str(file), f"--listen={address}"]
            line += [f"--http=unix:{folder}/http", f"--state={folder}/state"]
            with subprocess.Popen(line, stderr=subprocess.DEVNULL) as controller:
                try:
                    seconds = asyncio.run(_measure(network, address))
                    megabytes = resident_megabytes(controller.pid)
                finally:
                    controller.terminate()
        median = statistics.median(seconds)
        baseline = baseline or median
        print(
            f"{sites} brokers, {len(network.flows)} flows: median "
            f"{median * 1e3:.0f} ms ({median / baseline:.1f}x), "
            f"longest {max(seconds) * 1e3:.0f} ms, {megabytes:.0f} MB"
        )


if __name__ == "__main__":
    main()
