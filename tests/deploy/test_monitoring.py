"""A link fails under traffic, as Prometheus, the dashboards and the page see it."""

import asyncio
import math
import os
import re

import aiohttp
import pytest
from playwright.async_api import expect

from nines import load_network
from nines_protos.v1.operator_pb2 import BandwidthRequest
from nines_testbed import testbed as emulated
from nines_testbed.prometheus import prometheus
from nines_testbed.traffic.generator import TrafficGenerator
from nines_testbed.traffic.scaling import streams_of
from tests.browser import RED, link_on_map, visit
from tests.controller.rig import eventually
from tests.deploy.files import dashboards, filled


@pytest.fixture
def testbed():
    network = load_network("example:triangle").scaled(0.1)
    with (
        emulated.Testbed.start(network, "flexile", f"watched-{os.getpid()}") as testbed,
        TrafficGenerator(testbed.wan, streams_of(network, 300)),
    ):
        wanted = {"source": "C", "target": "A", "rate": 0.1}
        request = BandwidthRequest(name="backup", availability=0.9, bandwidth=[wanted])
        assert testbed.operator.SubmitRequest(request).admitted
        yield testbed


@pytest.fixture
def query(testbed, program):
    """Gives the labels of each series that has a number."""
    program("prometheus")

    async def ask(expression):
        url = f"http://{address}/api/v1/query"
        async with aiohttp.request("POST", url, data={"query": expression}) as response:
            answer = await response.json()
        assert answer["status"] == "success", (expression, answer)
        results = answer["data"]["result"]
        return [found["metric"] for found in results if math.isfinite(float(found["value"][1]))]

    with prometheus(testbed) as address:
        yield ask


def queries():
    for dashboard in dashboards():
        for variable in dashboard["templating"]["list"]:
            if variable["type"] == "query":
                yield filled(re.fullmatch(r"label_values\((.+), \w+\)", variable["query"])[1])
        for panel in dashboard["panels"]:
            if "Empty without" not in panel.get("description", ""):  # It has no etcd and no TLS.
                yield from (filled(target["expr"]) for target in panel["targets"])


@pytest.mark.emulation
async def test_a_failed_link_fires_the_alert_and_turns_red(testbed, query, program):
    alert = 'ALERTS{alertname="NinesLinkDown", alertstate="firing"}'
    async with visit(testbed.http, program) as page:
        link = link_on_map(page, "A-B")
        await expect(link).to_have_attribute("data-look", "full")
        await eventually(lambda: query("class:nines_flow_measured_loss:max"))
        assert not await query(alert)

        await asyncio.to_thread(testbed.time_failure, ["A-B"])
        await expect(link).to_have_css("stroke", RED)
        await expect(page.locator("#reactions li").first).to_contain_text("A-B down")
        assert [firing["link"] for firing in await eventually(lambda: query(alert))] == ["A-B"]

        for expression in queries():
            try:
                await eventually(lambda expression=expression: query(expression), patience=20)
            except AssertionError as error:
                pytest.fail(f"no data for {expression}: {error}")

        await asyncio.to_thread(testbed.restore, ["A-B"])
        await expect(link).not_to_have_css("stroke", RED)
        await eventually(lambda: query(f"absent({alert})"))
