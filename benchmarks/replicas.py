"""Real controllers on a real etcd: ``python -m benchmarks.replicas elections|writes [FLAG]...``

``elections`` kills and pauses etcd's own leader and counts how often ours loses its term, then
kills ours and times the standby. ``writes`` counts the bytes that etcd is sent for Deltacom, with
every flow measured. The flags go to the controllers, such as ``--etcd-lease 2s``.
"""

import asyncio
import base64
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import grpc

from benchmarks.datasets import datasets
from benchmarks.etcd_cluster import Cluster, cluster, free_port, metric
from nines import Network, save_network
from nines.formats.importers.tidy import Tidy
from nines.formats.importers.zoo import import_zoo
from nines.workload import Workload, generate
from nines_protos.v1.site_pb2 import Acknowledgement, SiteHello, SiteReport, SiteState, Telemetry
from nines_protos.v1.site_pb2_grpc import SiteServiceStub
from nines_rpc.channels import Outbox, stay_attached

_RECEIVED = "etcd_network_client_grpc_received_bytes_total"
_LEADER_KEY = base64.b64encode(b"/nines/leader").decode()
_TRIALS = 20
_OUTAGE_SECONDS = 7
_WARM_UP_SECONDS, _COUNTED_SECONDS = 20, 180


class _Replica:
    def __init__(self, source: str, etcd: Cluster, folder: Path, flags: list[str]) -> None:
        self.address, self._http = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
        self._log = folder / f"{self.address}.log"
        program = str(Path(sys.executable).with_name("nines-controller"))
        places = [f"--listen={self.address}", f"--http={self._http}", f"--etcd={etcd.urls}"]
        self._line = [program, source, *places, *flags]
        self.start()

    def start(self) -> None:
        with self._log.open("a") as log:
            self.process = subprocess.Popen(self._line, stderr=log)

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()

    def logged(self, words: str) -> int:
        return self._log.read_text().count(words)

    def answers(self) -> bool:
        return self._leader_metric() is not None

    def leads(self) -> bool:
        return self._leader_metric() == 1

    def _leader_metric(self) -> float | None:
        try:
            return metric(f"http://{self._http}", "nines_leader")
        except OSError:
            return None


def _wait(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 600
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.05)


@contextmanager
def _replicas(
    source: str, count: int, members: int, flags: list[str]
) -> Iterator[tuple[Cluster, list[_Replica]]]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        etcd = stack.enter_context(cluster(folder, members))
        replicas = [_Replica(source, etcd, folder, flags) for _ in range(count)]
        for replica in replicas:
            stack.callback(replica.stop)
        _wait(lambda: any(replica.logged("planned in") for replica in replicas))
        yield etcd, replicas


def elections(flags: list[str]) -> None:
    jitter = random.Random(0)
    with _replicas("example:triangle", 2, 3, flags) as (etcd, replicas):

        def depositions() -> int:
            return sum(replica.logged("no longer the leader") for replica in replicas)

        def settle() -> None:
            _wait(lambda: any(replica.leads() for replica in replicas))
            time.sleep(1 + jitter.random())

        for fault in (signal.SIGKILL, signal.SIGSTOP):
            deposed = 0
            for _ in range(_TRIALS):
                settle()
                before, member = depositions(), etcd.members[url := etcd.leader()]
                member.send_signal(fault)
                time.sleep(_OUTAGE_SECONDS)
                deposed += depositions() > before
                member.kill()
                etcd.restart(url)
            print(f"{fault.name} to etcd's leader deposed ours in {deposed} of {_TRIALS} trials")

        def has_new_leader(since: int) -> bool:
            found = etcd.call("kv/range", key=_LEADER_KEY, min_create_revision=since + 1)
            return "kvs" in found

        elected, leading = [], []
        for _ in range(_TRIALS):
            _wait(lambda: all(replica.answers() for replica in replicas))
            settle()
            standby, leader = sorted(replicas, key=_Replica.leads)
            revision = int(etcd.call("maintenance/status")["header"]["revision"])
            killed_at = time.monotonic()
            leader.stop()
            _wait(partial(has_new_leader, revision))
            elected.append(time.monotonic() - killed_at)
            _wait(standby.leads)
            leading.append(time.monotonic() - killed_at)
            leader.start()
        for what, seconds in (("was elected", elected), ("had the stored plan", leading)):
            print(
                f"SIGKILL to ours: the standby {what} after a median of "
                f"{statistics.median(seconds):.1f} s ({min(seconds):.1f} to {max(seconds):.1f})"
            )


async def _play_broker(network: Network, site: str, channel: grpc.aio.Channel) -> None:
    """Every flow offers about its demand, and a little more or less each second."""
    outbox: Outbox[SiteReport] = Outbox()
    outbox.put(SiteReport(hello=SiteHello(site=site)), "hello")
    outbox.put(SiteReport(state=SiteState()), "state")

    prefixes = {each.name: each.prefix for each in network.sites}
    dscps = {each.name: each.dscp for each in network.classes}
    flows = [flow for flow in network.flows if flow.source == site]
    report, noise = Telemetry(), random.Random(site)
    for flow in flows:
        selector = report.sources.add().destination
        selector.prefix, selector.dscp = prefixes[flow.target], dscps[flow.traffic_class]

    async def measure() -> None:
        while True:
            report.time += 1
            for flow, counters in zip(flows, report.sources, strict=True):
                counters.offered_bytes += round(flow.demand * noise.uniform(0.6, 1) * 1e6 / 8)
            outbox.put(SiteReport(telemetry=report), "telemetry")
            await asyncio.sleep(1)

    measuring = asyncio.create_task(measure())
    try:
        async for intent in SiteServiceStub(channel).Attach(outbox.drain()):
            answer = Acknowledgement(version=intent.version)
            outbox.put(SiteReport(acknowledgement=answer), "acknowledgement")
    finally:
        measuring.cancel()
        outbox.close()


async def _bytes_per_second(network: Network, etcd: Cluster, address: str) -> float:
    async with asyncio.TaskGroup() as tasks:
        brokers = [
            tasks.create_task(stay_attached(address, partial(_play_broker, network, site.name)))
            for site in network.sites
        ]
        await asyncio.sleep(_WARM_UP_SECONDS)
        before = metric(etcd.leader(), _RECEIVED)
        await asyncio.sleep(_COUNTED_SECONDS)
        rate = (metric(etcd.leader(), _RECEIVED) - before) / _COUNTED_SECONDS
        for broker in brokers:
            broker.cancel()
    return rate


def writes(flags: list[str]) -> None:
    core = Tidy(merge_parallel=True, prune_stubs=True)
    topology = import_zoo(datasets() / "zoo" / "Deltacom.graphml", tidy=core).network
    for case, scale in (("no flow is short", 1.0), ("the low class is short", 6.0)):
        network, _ = generate(topology, Workload(classes=2, scale=scale))
        with tempfile.TemporaryDirectory() as folder:
            save_network(network, file := Path(folder, "network.json"))
            line = ["--measured-demand", "--replan-interval=1h", "--cache=0", *flags]
            line += ["--scheme=swan-throughput", "--cutoff=0.01", "--workers=1"]
            with _replicas(str(file), 1, 1, line) as (etcd, (leader,)):
                plan = metric(etcd.leader(), _RECEIVED)
                rate = asyncio.run(_bytes_per_second(network, etcd, leader.address))
                terms = leader.logged("leading in epoch")
        print(
            f"{len(network.flows)} flows, {case}: {rate / 1e3:.1f} kB a second after "
            f"{plan / 1e3:.0f} kB for the plan; terms: {terms}"
        )


if __name__ == "__main__":
    {"elections": elections, "writes": writes}[sys.argv[1]](sys.argv[2:])
