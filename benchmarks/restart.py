"""What requests cost a real controller: ``python -m benchmarks.restart [NETWORK]``

One controller has no requests, and another has many. They are restarted in turn while a link is
down. The brokers are gRPC clients in this process that acknowledge at once. It times the start of
the process until every broker holds an answer to that failure, and then the answer to a second one.
Before that it times the submissions, and a re-plan after one flow's demand has changed.
"""

import argparse
import asyncio
import itertools
import random
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

import grpc

from benchmarks.datasets import datasets
from benchmarks.played_broker import PlayedBroker
from nines import Network, load_network, save_network
from nines.formats.importers.zoo import import_zoo
from nines.workload import Workload, generate
from nines_protos.v1 import operator_pb2 as api
from nines_protos.v1.intent_pb2 import Intent
from nines_protos.v1.operator_pb2_grpc import OperatorServiceStub
from nines_rpc.channels import CHANNEL_OPTIONS

_PATIENCE_SECONDS = 3600
_RATE = 0.005  # Of the median link.
_QUICK_RECONNECT = (
    ("grpc.initial_reconnect_backoff_ms", 50),
    ("grpc.max_reconnect_backoff_ms", 50),
)


class _Controller:
    def __init__(
        self, channel: grpc.aio.Channel, process: asyncio.subprocess.Process, log: Path
    ) -> None:
        self._log = log
        self.channel, self.operator, self._process = channel, OperatorServiceStub(channel), process

    async def until(self, condition: Callable[[], object]) -> None:
        async with asyncio.timeout(_PATIENCE_SECONDS):
            while not condition():
                self._check_alive()
                await asyncio.sleep(0.01)

    async def planned(self, after: float = 0.0) -> api.PlanStatus:
        async with asyncio.timeout(_PATIENCE_SECONDS):
            while True:
                await asyncio.sleep(0.5)
                self._check_alive()
                with suppress(grpc.aio.AioRpcError):  # It does not serve until it has recovered.
                    status = await self.operator.GetStatus(api.GetStatusRequest())
                    if status.error:
                        sys.exit(status.error)
                    if status.plan.made_at > after and not status.planning:
                        return status.plan

    def _check_alive(self) -> None:
        if self._process.returncode is not None:
            sys.exit(f"the controller has stopped:\n{self._log.read_text()}")


@asynccontextmanager
async def _running(program: str, folder: Path, grace: str = "0") -> AsyncIterator[_Controller]:
    address = f"unix:{folder}/grpc"
    line = [program, str(folder.parent / "network.json"), f"--listen={address}"]
    line += [f"--http=unix:{folder}/http", f"--state={folder}/state"]
    line += ["--replan-interval=1d", "--plan-timeout=1h", f"--start-grace={grace}"]
    options = tuple((dict(CHANNEL_OPTIONS) | dict(_QUICK_RECONNECT)).items())
    with (log := folder / "log").open("w") as errors:
        process = await asyncio.create_subprocess_exec(*line, stderr=errors)
    try:
        async with grpc.aio.insecure_channel(address, options) as channel:
            yield _Controller(channel, process, log)
    finally:
        with suppress(ProcessLookupError):
            process.terminate()
        await process.wait()


def _requests(network: Network) -> Iterator[api.BandwidthRequest]:
    rng, sites = random.Random(0), [site.name for site in network.sites]
    mean = _RATE * statistics.median(link.capacity for link in network.links)
    for number in itertools.count():
        source, target = rng.sample(sites, 2)
        pair = api.Bandwidth(source=source, target=target, rate=mean * rng.uniform(0.2, 1.8))
        availability = rng.choice([0.9, 0.95, 0.99])
        yield api.BandwidthRequest(name=f"r{number}", availability=availability, bandwidth=[pair])


async def _submit(controller: _Controller, network: Network, count: int) -> None:
    seconds: dict[bool, list[float]] = {True: [], False: []}
    for number, request in enumerate(itertools.islice(_requests(network), 10 * count)):
        started = time.perf_counter()
        verdict = await controller.operator.SubmitRequest(request)
        seconds[verdict.admitted].append(took := time.perf_counter() - started)
        if number == 0:
            print(f"first submission: {took:.3g} s", flush=True)
        if len(seconds[True]) == count:
            break
    else:
        sys.exit(f"only {len(seconds[True])} requests fit")
    for admitted, word in ((True, "admissions"), (False, "refusals")):
        if seconds[admitted]:
            print(f"{len(seconds[admitted])} {word}: {_spread(seconds[admitted])} s", flush=True)


async def _replan(controller: _Controller, network: Network, trial: int) -> float:
    """The controller's own figure, from the start of planning until the requests are scheduled."""
    flow, before = network.flows[trial], await controller.planned()
    change = api.Demand(
        source=flow.source,
        target=flow.target,
        traffic_class=flow.traffic_class,
        rate=flow.demand / 2,
    )
    await controller.operator.SetDemands(api.SetDemandsRequest(demands=[change]))
    return (await controller.planned(before.made_at)).duration_seconds


async def _restart(
    program: str, folder: Path, network: Network, trial: int, requests: int
) -> tuple[float, float]:
    """Seconds from the start until a failure is answered, and then from a second failure."""
    first, second = random.Random(trial).sample(network.links, 2)
    brokers = {site.name: PlayedBroker(site.name) for site in network.sites}
    brokers[first.source].report(first.id, up=False)
    started = time.perf_counter()
    async with _running(program, folder, "1h") as controller, AsyncExitStack() as stack:
        for broker in brokers.values():
            stack.callback(asyncio.create_task(broker.run(controller.channel)).cancel)
        await controller.until(lambda: all(broker.received_at for broker in brokers.values()))
        answered = max(broker.received_at for broker in brokers.values())
        intents = [broker.intent for broker in brokers.values()]
        metered = sum(limit.metered for intent in intents for limit in intent.limits)
        if metered != requests or any(_sends_on(intent, first.id) for intent in intents):
            sys.exit("the first intents do not answer the failure, or leave out requests")

        reported = time.time()
        brokers[second.target].report(second.id, up=False)
        while True:
            await asyncio.sleep(1)
            status = await controller.operator.GetStatus(api.GetStatusRequest())
            if reactions := [each for each in status.reactions if second.id in each.lost]:
                return answered - started, reactions[0].acknowledged_at - reported


def _sends_on(intent: Intent, link: str) -> bool:
    buckets = (bucket for route in intent.routes for bucket in route.forwarding.buckets)
    return any(bucket.link == link and bucket.weight > 0 for bucket in buckets)


def _spread(values: Sequence[float]) -> str:
    return f"{statistics.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"


def _compare(what: str, none: Sequence[float], many: Sequence[float]) -> None:
    ratios = [with_them / without for without, with_them in zip(none, many, strict=True)]
    times = f"{_spread(none)} s with no requests, {_spread(many)} s with them"
    print(f"{what}: {times}; ratio {_spread(ratios)}", flush=True)


async def _measure(network: Network, folder: Path, options: argparse.Namespace) -> None:
    save_network(network, folder / "network.json")
    (none := folder / "none").mkdir()
    many, program = folder / "many", options.program
    async with _running(program, none) as controller:
        print(f"first plan: {(await controller.planned()).duration_seconds:.3g} s", flush=True)
    shutil.copytree(none, many, ignore=shutil.ignore_patterns("grpc", "http"))

    replans = []
    for state in (none, many):
        async with _running(program, state) as controller:
            await controller.planned(time.time())
            if state is many:
                await _submit(controller, network, options.requests)
            replans.append([await _replan(controller, network, n) for n in range(options.replans)])
    if options.replans:
        _compare("re-plan", *replans)

    without, with_them = [], []
    for trial in range(options.restarts):
        without.append(await _restart(program, none, network, trial, 0))
        with_them.append(await _restart(program, many, network, trial, options.requests))
    for index, what in enumerate(["start until a failure is answered", "the next failure"]):
        _compare(what, [each[index] for each in without], [each[index] for each in with_them])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", nargs="?", help="by default Deltacom with generated flows")
    parser.add_argument("--requests", type=int, default=100)
    parser.add_argument("--restarts", type=int, default=5)
    parser.add_argument("--replans", type=int, default=3)
    parser.add_argument(
        "--program",
        default=str(Path(sys.executable).with_name("nines-controller")),
        help="another release's nines-controller",
    )
    options = parser.parse_args()
    if options.network:
        network = load_network(options.network)
    else:
        deltacom = import_zoo(datasets() / "zoo" / "Deltacom.graphml").network
        network, _ = generate(deltacom, Workload())
    print(f"{network.name}: {len(network.links)} links, {len(network.flows)} flows", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(_measure(network, Path(folder), options))


if __name__ == "__main__":
    main()
