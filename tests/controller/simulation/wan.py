"""The real controller behind its real services, with played brokers, on a simulated machine."""

import asyncio
import json
import os
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from random import Random
from types import SimpleNamespace

from prometheus_client.parser import text_string_to_metric_families

from nines.planning_options import PlanningOptions
from nines_controller.api.services import OperatorService, SiteService
from nines_controller.planning.network_file import NetworkFile
from nines_controller.replica import Replica
from nines_controller.settings import Settings
from nines_protos.v1 import operator_pb2 as api
from nines_protos.v1.intent_pb2 import ENCAPSULATION_VXLAN, Intent
from nines_protos.v1.site_pb2 import SiteReport
from tests.controller.simulation.machine import Disk, FakeClock, Loop, processes

HOLD_DOWN = 3.0


class RefusedError(Exception):
    """A call ended with a status other than OK."""


class _Context:
    async def abort(self, code, details):
        raise RefusedError(details)


_ANYONE = SimpleNamespace(permits=lambda *_: True)


def simulate(story, folder, seed=0):
    """Run ``story(wan)``, and return what it does."""
    random = Random(seed)

    async def run():
        wan = Wan(folder / "network.json", random)
        try:
            return await story(wan)
        finally:
            await wan.crash()

    with processes(random), asyncio.Runner(loop_factory=lambda: Loop(random)) as runner:
        return runner.run(run())


class Wan:
    def __init__(self, path, random):
        self.path, self.random, self.clock, self.disk = path, random, FakeClock(), Disk()
        self.settings = Settings(
            source=str(path), planning=PlanningOptions(workers=1), hold_down=HOLD_DOWN
        )
        self.down, self.ports = set(), {}
        self.switches = {}
        """The intent that each site holds. It outlives controllers."""
        self.on_install = lambda: None
        self.replica, self._tasks, self._reports, self._edits = None, [], {}, 0

    def write(self, network):
        self.path.write_text(json.dumps(network))
        self._edits += 1
        os.utime(self.path, (self._edits, self._edits))
        for link in network["links"]:
            for site in link["between"]:
                self.ports.setdefault(site, {})[link["id"]] = None

    async def start(self, **flags):
        self.settings = replace(self.settings, **flags)
        self.replica = Replica(self.settings, NetworkFile(self.settings), self.disk, self.clock)
        leading = asyncio.Event()

        async def announce(leads):
            leading.set()

        async def broker(site):
            await leading.wait()
            await self._broker(site)

        work = self.replica.run(announce), self.replica.watch_file(), *map(broker, self.ports)
        self._tasks = [asyncio.create_task(each) for each in work]
        await self.until(leading.is_set)

    async def crash(self):
        self.disk, tasks, self._tasks = self.disk.after_a_crash(), self._tasks, []
        for task in tasks:
            task.cancel()
        for task in tasks:
            with suppress(asyncio.CancelledError):
                await task

    async def restart(self, **flags):
        await self.crash()
        await self.start(**flags)
        return await self.settled()

    async def call(self, name, request):
        return await getattr(OperatorService(self.replica, _ANYONE), name)(request, _Context())

    async def status(self):
        return await self.call("GetStatus", api.GetStatusRequest())

    async def flows(self):
        reply = await self.call("ListFlows", api.ListFlowsRequest())
        return {(flow.source, flow.target, flow.traffic_class): flow for flow in reply.flows}

    async def requests(self):
        return list((await self.call("ListRequests", api.ListRequestsRequest())).requests)

    async def metric(self, name):
        text = self.replica.metrics.render(await self.replica.snapshot()).decode()
        samples = (s for family in text_string_to_metric_families(text) for s in family.samples)
        values = [sample.value for sample in samples if sample.name == name]
        assert values, f"there is no metric {name}"
        return sum(values)

    def send(self, site, report):
        self._reports[site].put_nowait(report)

    def set_down(self, *links):
        self.down = set(links)
        for site in self._reports:
            self._report(site)

    async def until(self, condition):
        for _ in range(600):
            for task in self._tasks:
                if task.done():
                    task.result()
            if condition():
                return
            await asyncio.sleep(0.1)
        raise AssertionError("the controller did not get there in a minute")

    async def settled(self):
        """Wait until the watcher, hold-downs, plans and sites are all through."""
        await asyncio.sleep(HOLD_DOWN + 1.5)
        controller = self.replica.controller
        await self.until(lambda: controller.reactor.settled and not controller.planner.busy)
        return await self.status()

    def limits(self):
        """Mbit/s by source, target, and DSCP or else first port."""
        sites = {intent.prefix: site for site, intent in self.switches.items()}
        return {
            (site, sites[to.prefix], to.ports.first or to.dscp): limit.bits_per_second / 1e6
            for site, intent in self.switches.items()
            for limit in intent.limits
            for to in [limit.destination]
        }

    def loads(self):
        """Mbit/s by link and sending site, if every host sends all that its limits allow."""
        loads = Counter()

        def forward(site, forwarding, label, rate, prefix):
            assert forwarding.buckets, f"{site} drops traffic to {prefix}"
            for bucket in forwarding.buckets:
                share = rate * bucket.weight / sum(b.weight for b in forwarding.buckets)
                if bucket.deliver:
                    assert self.switches[site].prefix == prefix
                    continue
                loads[bucket.link, site] += share
                (peer,) = (
                    a.peer_site for a in self.switches[site].adjacencies if a.link == bucket.link
                )
                pushed = bucket.push[0] if bucket.push else label
                if self.switches[site].encapsulation == ENCAPSULATION_VXLAN:
                    pushed &= 0xFFF
                rules = [rule for rule in self.switches[peer].labels if rule.label == pushed]
                assert len(rules) == 1, f"{peer} has {len(rules)} rules for a label in use"
                forward(peer, rules[0].forwarding, pushed, share, prefix)

        for site, intent in self.switches.items():
            for limit in (limit for limit in intent.limits if limit.bits_per_second):
                routes = [r for r in intent.routes if r.destination == limit.destination]
                assert len(routes) == 1, f"{site} has {len(routes)} routes for allowed traffic"
                rate = limit.bits_per_second / 1e6
                forward(site, routes[0].forwarding, None, rate, limit.destination.prefix)
        return loads

    def _report(self, site):
        links = [{"link": k, "up": k not in self.down} for k in self.ports[site]]
        self.send(site, SiteReport(state={"links": links}))

    async def _broker(self, site):
        self._reports[site] = reports = asyncio.Queue()
        reports.put_nowait(SiteReport(hello={"site": site}))
        self._report(site)

        async def outgoing():
            while True:
                yield await reports.get()

        async for intent in SiteService(self.replica, _ANYONE).Attach(outgoing(), _Context()):
            await asyncio.sleep(self.random.uniform(0.001, 0.05))
            self.switches[site] = Intent.FromString(intent.SerializeToString())
            self.on_install()
            reports.put_nowait(SiteReport(acknowledgement={"version": intent.version}))
