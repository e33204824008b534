import asyncio
import json
import signal
from types import SimpleNamespace

import aiohttp
import pytest
from playwright.async_api import expect

from nines import Flow, FlowKey, Link, Network, TrafficClass, make_plan
from nines_controller.api.web.feed import Paced
from nines_controller.monitoring.flows import flows_of
from nines_controller.rollout.telemetry import Rates
from nines_protos.v1 import operator_pb2 as api
from tests.browser import RED, link_on_map, visit

ODD = "<img src=x onerror=alert(1)>\"'&lt"


async def test_the_page_follows_the_network(controllers, triangle, program):
    text = triangle.read_text().replace("demand: 10Mbps", "demand: 8Mbps")
    for name in ("C", "gold", "triangle"):
        text = text.replace(name, json.dumps(ODD + name))
    triangle.write_text(text)
    controller = await controllers(triangle, "--scheme", "smore").start()

    async with visit(controller.http, program) as page:
        notices, flows = page.locator("#notices"), page.locator("#flows tr")
        await expect(notices).to_contain_text("No broker is connected at A, B")
        await expect(page.locator("#map .troubled")).to_have_count(3)
        brokers = await controller.attach()
        await expect(notices).to_be_empty()
        await expect(link_on_map(page, "A-B")).to_have_attribute("data-look", "busy")

        brokers["A"].report(["A-B"])
        await expect(link_on_map(page, "A-B")).to_have_css("stroke", RED)
        await expect(page.locator("#classes .pill")).to_have_text("degraded")
        await expect(page.locator("#reactions li")).to_contain_text("A-B down")
        await expect(flows.first.locator("td")).to_have_text(
            ["A → B", f"{ODD}gold", "8 Mbit/s", "5 Mbit/s", "–", "38%", f"100%A › {ODD}C › B"]  # noqa: RUF001
        )
        await flows.first.hover()
        await expect(page.locator("#map .picked")).to_have_count(2)

        brokers["A"].report()
        a, b, _ = (site.prefix for site in (await controller.settled()).sites)
        for second in range(2):
            sent = {"destination": {"prefix": b, "dscp": 0}, "offered_bytes": second * 1000}
            arrived = {"source": {"prefix": a, "dscp": 0}, "delivered_bytes": second * 600}
            brokers["A"].send(telemetry={"time": second, "sources": [sent]})
            brokers["B"].send(telemetry={"time": second, "arrivals": [arrived]})
        await expect(flows.first).to_contain_text("40% measured")

        wanted = {"source": "B", "target": f"{ODD}C", "rate": 1}
        request = api.BandwidthRequest(name=ODD, availability=0.9, bandwidth=[wanted])
        assert (await controller.operator.SubmitRequest(request)).admitted
        await expect(page.locator("#requests td")).to_contain_text(
            [ODD, f"B → {ODD}C", "until cancelled", "1 Mbit/s", "1 Mbit/s", "90%"]
        )

        await expect(page.locator("h1")).to_have_text(f"{ODD}triangle")
        await expect(page.locator("#map [data-site] title")).to_contain_text([f"{ODD}C"])
        await expect(page.locator("main img, h1 img")).to_have_count(0)

        drawing = page.locator("#map svg")
        whole = await drawing.get_attribute("viewBox")
        await page.get_by_label("Zoom in").click()
        await expect(drawing).not_to_have_attribute("viewBox", whole)
        await page.get_by_label("Zoom out").click()
        await expect(drawing).to_have_attribute("viewBox", whole)

        controller.stop(signal.SIGKILL)
        await expect(notices).to_contain_text("The controller does not answer")
        await expect(page.locator("#connection")).to_have_text("lost")
        triangle.write_text(text.replace("links:", "links:\n  - {between: [A, D], capacity: 1}"))
        await controller.start()
        await expect(page.locator("#connection")).to_have_text("live")
        await expect(page.locator("#map [data-site]")).to_have_count(4)


async def test_a_standby_says_so_until_it_leads(controllers, triangle, etcd, program):
    options = "--scheme", "smore", "--etcd", etcd
    leader = await controllers(triangle, *options).start()
    standby = await controllers(triangle, *options).start("/healthz")
    async with visit(standby.http, program) as page:
        await expect(page.locator("#notices")).to_contain_text("not the leader")
        await expect(page.locator("main")).to_be_hidden()
        leader.stop()
        await expect(page.locator("#map [data-site]")).to_have_count(3)

    async with aiohttp.request("POST", f"http://{standby.http}/state.json") as response:
        assert response.status == 405
        assert "default-src 'none'" in response.headers["Content-Security-Policy"]


def test_only_the_worst_flows_are_sent():
    spokes = [f"s{number}" for number in range(40)]
    network = Network(
        name="star",
        links=tuple(Link(f"hub-{spoke}", "hub", spoke, 100) for spoke in spokes),
        classes=(TrafficClass("gold", 0.9),),
        flows=tuple(Flow("hub", spoke, "gold", 1 + n) for n, spoke in enumerate(spokes)),
    )
    allocation = make_plan(network, "smore").respond(frozenset({"hub-s3"}))
    leaking, noisy = (FlowKey("hub", spoke, "gold") for spoke in ("s1", "s0"))
    rates = Rates(offered={leaking: 50, noisy: 1}, delivered={leaking: 1, noisy: 0.97})

    flows = flows_of(allocation, rates, worst=25)

    assert [flow.target for flow in flows] == ["s3", "s1", *spokes[:16:-1]]
    assert (flows[0].loss, flows[0].tunnels) == (1, [])
    assert flows[1].delivered == 1
    assert [(t.links, t.rate) for t in flows[1].tunnels] == [(["hub-s1"], pytest.approx(2))]


@pytest.mark.parametrize(("longest_rest", "times"), [(30, [0, 4.4, 8.8]), (3, [0, 3.3, 6.6, 9.9])])
async def test_viewers_share_an_answer_that_rests_by_its_cost(longest_rest, times):
    clock = {"wall": 0.0, "processor": 0.0}
    stopped = SimpleNamespace(monotonic=lambda: clock["wall"], processor=lambda: clock["processor"])
    paced, made = Paced(longest_rest), []

    async def make():
        await asyncio.sleep(0)
        clock["processor"] += 0.1
        made.append(clock["wall"])
        return len(made)

    for second in range(10):
        clock["wall"] = 1.1 * second
        assert len(set(await asyncio.gather(*(paced.get(stopped, make) for _ in range(20))))) == 1
    assert made == pytest.approx(times)
