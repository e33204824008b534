"""A real controller process, and brokers played by the test over real gRPC."""

import asyncio
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import aiohttp
import grpc
from prometheus_client.parser import text_string_to_metric_families

from nines import load_network
from nines_protos.v1 import operator_pb2 as api
from nines_protos.v1.operator_pb2_grpc import OperatorServiceStub
from nines_protos.v1.site_pb2 import LinkObservation, SiteReport
from nines_protos.v1.site_pb2_grpc import SiteServiceStub
from nines_rpc.channels import CHANNEL_OPTIONS

PATIENCE = 60


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


async def eventually(condition, patience=PATIENCE):
    """Wait for a plain or asynchronous condition, and return its value."""
    deadline = time.monotonic() + patience
    while True:
        value = condition()
        if value := await value if asyncio.iscoroutine(value) else value:
            return value
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.02)


class Controller:
    def __init__(self, source, state, *options):
        self.source, self.state, self.options = source, state, options
        self.address, self.http = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
        self.log = state.with_name(f"{state.name}.log")
        self.channel = grpc.aio.insecure_channel(self.address, CHANNEL_OPTIONS)
        self.operator = OperatorServiceStub(self.channel)
        self.process, self.brokers = None, []

    @property
    def arguments(self):
        places = ["--listen", self.address, "--http", self.http, "--state", self.state]
        return [str(part) for part in (self.source, *places, *self.options)]

    async def start(self, path="/readyz"):
        self._spawn()

        async def answers():
            assert self.process.poll() is None, self.log.read_text()
            try:
                return (await self.get(path))[0] == 200
            except aiohttp.ClientError:
                return False

        try:
            await eventually(answers)
        except AssertionError:
            self.stop()
            raise
        return self

    def _spawn(self):
        program = Path(sys.executable).with_name("nines-controller")
        with self.log.open("a") as log:
            self.process = subprocess.Popen([program, *self.arguments], stderr=log)

    def stop(self, number=signal.SIGTERM):
        if self.process and self.process.poll() is None:
            self.process.send_signal(number)
            self.process.send_signal(signal.SIGCONT)
            self.process.wait(PATIENCE)

    async def close(self):
        for broker in self.brokers:
            broker.leave()
        await self.channel.close()
        self.stop()

    async def get(self, path):
        async with aiohttp.request("GET", f"http://{self.http}{path}") as response:
            return response.status, await response.text()

    async def metrics(self):
        """Values by name and then label values, in the alphabetical order of the labels."""
        _, text = await self.get("/metrics")
        return {
            (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
        }

    async def status(self):
        return await self.operator.GetStatus(api.GetStatusRequest(), wait_for_ready=True)

    async def flows(self):
        reply = await self.operator.ListFlows(api.ListFlowsRequest(), wait_for_ready=True)
        return {(flow.source, flow.target): flow for flow in reply.flows}

    async def until(self, condition):
        async def holds():
            status = await self.status()
            return condition(status) and status

        return await eventually(holds)

    async def settled(self, down=()):
        def is_settled(status):
            found = {link.id for link in status.links if link.state == "down"}
            return status.settled and not status.planning and found == set(down)

        return await self.until(is_settled)

    async def attach(self, down=(), sites=None):
        """A broker for every site, by name."""
        network = load_network(self.source)
        await self.channel.channel_ready()
        brokers = {
            name: Broker(self.channel, name, [link.id for link in network.links_at(name)], down)
            for name in sites or [site.name for site in network.sites]
        }
        self.brokers += brokers.values()
        await eventually(lambda: all(broker.intents for broker in brokers.values()))
        return brokers


class Broker:
    """Keeps every intent, and acknowledges it unless told to stall."""

    def __init__(self, channel, site, links, down=()):
        self.site, self.links, self.intents, self.stalled = site, links, [], False
        self._reports = asyncio.Queue()
        self.send(hello={"site": site})
        self.report(down)
        self.call = SiteServiceStub(channel).Attach(self._outgoing())
        self._task = asyncio.create_task(self._receive())

    def send(self, **report):
        self._reports.put_nowait(SiteReport(**report))

    def report(self, down=()):
        seen = [LinkObservation(link=k, up=k not in down, cause="carrier") for k in self.links]
        self.send(state={"links": seen, "agents": 1})

    def leave(self):
        self.call.cancel()
        self._task.cancel()

    async def _outgoing(self):
        while True:
            yield await self._reports.get()

    async def _receive(self):
        try:
            async for intent in self.call:
                self.intents.append(intent)
                if not self.stalled:
                    self.send(acknowledgement={"version": intent.version})
        except grpc.aio.AioRpcError:
            return

    @property
    def held(self):
        """The newest intent, without its version and epoch."""
        intent = type(self.intents[-1])()
        intent.CopyFrom(self.intents[-1])
        intent.version = intent.epoch = 0
        return intent

    @property
    def links_in_use(self):
        return {bucket.link for route in self.held.routes for bucket in route.forwarding.buckets}
