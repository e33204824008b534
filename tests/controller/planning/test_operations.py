"""Demands, drains, reloads and timers, through ``ninesctl`` and the file."""

import signal

import pytest

from tests.controller.rig import eventually


async def test_views_and_demands(controllers, triangle, ctl):
    controller = await controllers(triangle).start()
    status = await ctl(controller, "status", "--json")
    assert [(k["id"], k["state"]) for k in status["links"]] == [
        (k, "up") for k in ("A-B", "A-C", "B-C")
    ]
    assert [(k["name"], k["percentile_loss"], k["sla"]) for k in status["classes"]] == [
        ("gold", 0, "met")
    ]
    assert "0 of 3 connected" in (await ctl(controller, "status")).stdout
    assert "not connected" in (await ctl(controller, "sites")).stdout
    assert "10 Mbit/s" in (await ctl(controller, "links")).stdout
    broker = (await controller.attach())["A"]
    broker.send(acknowledgement={"version": broker.intents[-1].version, "error": "table full"})
    await controller.until(lambda status: status.sites[0].error)
    assert "table full" in (await ctl(controller, "status")).stderr
    broker.leave()

    await ctl(controller, "set-demand", "A", "B", "30M")
    await ctl(controller, "set-demand", "C", "B", "1")
    status = await controller.settled()
    assert status.classes[0].percentile_loss > 0.5
    assert status.classes[0].sla == "degraded"
    flows = await controller.flows()
    assert (flows["A", "B"].demand, flows["C", "B"].demand) == (30, 1)
    assert "30 Mbit/s" in (await ctl(controller, "flows", "--tunnels")).stdout
    assert (
        "unknown site 'Q'" in (await ctl(controller, "set-demand", "A", "Q", "1", status=2)).stderr
    )
    await ctl(controller, "set-demand", "A", "B", "default")
    await controller.settled()
    assert (await controller.flows())["A", "B"].demand == 10


async def test_a_drain_needs_force_to_break_a_promise(controllers, triangle, ctl):
    controller = await controllers(triangle).start()
    brokers = await controller.attach()
    before = {site: broker.held for site, broker in brokers.items()}

    refusal = await ctl(controller, "drain", "A-B", status=1)
    assert "connected less than 99%" in refusal.stderr
    assert "--force" in refusal.stderr
    assert not (await ctl(controller, "drain", "B-C", "--dry-run", "--json"))["drained"]
    assert {link.state for link in (await controller.status()).links} == {"up"}

    assert (await ctl(controller, "drain", "B-A", "--force", "--json"))["drained"]
    assert (await controller.settled()).links[0].state == "drained"
    assert not any("A-B" in broker.links_in_use for broker in brokers.values())
    await ctl(controller, "undrain", "A-B")
    await controller.settled()
    assert {site: broker.held for site, broker in brokers.items()} == before
    assert "unknown link" in (await ctl(controller, "drain", "X-Y", status=2)).stderr


async def test_a_harmless_drain_goes_through(controllers, triangle, ctl):
    controller = await controllers(triangle, "--availability", "98%").start()
    assert "B-C is drained" in (await ctl(controller, "drain", "B-C")).stdout


async def test_reloading_gives_what_a_fresh_start_does(controllers, triangle):
    controller = await controllers(triangle).start()
    brokers = await controller.attach()
    brokers.pop("C").leave()
    text = (
        triangle.read_text().replace("[B, C]", "[B, D]").replace("demand: 10Mbps", "demand: 4Mbps")
    )
    triangle.write_text(text.replace("links:\n", "links:\n  - {between: [C, D], capacity: 5}\n"))
    await controller.until(lambda status: len(status.sites) == 4)
    await controller.settled()
    brokers |= await controller.attach(sites=["C", "D"])
    await controller.settled()

    fresh = await (await controllers(triangle).start()).attach()
    assert {site: b.held for site, b in brokers.items()} == {
        site: b.held for site, b in fresh.items()
    }


async def test_cosmetic_edits_bad_files_and_the_timer_send_nothing(controllers, triangle, ctl):
    controller = await controllers(triangle, "--replan-interval", "0.5s").start()
    brokers = await controller.attach()
    lines = triangle.read_text().splitlines(keepends=True)
    lines[-1], lines[-2], lines[5], lines[7] = lines[-2], lines[-1], lines[7], lines[5]
    triangle.write_text("".join(lines).replace("10Mbps", "0.01 Gbit/s") + "# tidied\n")
    assert "the same" in (await ctl(controller, "reload")).stdout

    triangle.write_text("".join(lines).replace("capacity", "capasity", 1))
    refusal = await ctl(controller, "reload", status=2)
    assert f"{triangle}:6" in refusal.stderr
    status = await controller.status()
    assert "capasity" in status.error
    assert (await controller.metrics())[("nines_network_file_ok",)] == 0
    await controller.until(lambda later: later.plan.made_at > status.plan.made_at)
    assert [len(broker.intents) for broker in brokers.values()] == [1, 1, 1]


async def test_a_cut_file_is_held_back_previewed_and_confirmed(controllers, triangle, ctl):
    controller = await controllers(triangle, "--scheme", "smore").start()
    triangle.write_text("".join(triangle.read_text().splitlines(keepends=True)[:-1]))
    await controller.until(lambda status: status.file_held)
    assert "removes 1 of 2 flows" in (await ctl(controller, "status")).stderr

    preview = await ctl(controller, "reload", "--dry-run", "--json")
    assert preview["changes"] == [
        {"kind": "flows", "removed": ["A → C (gold)"], "added": [], "changed": []}
    ]
    (gold,) = preview["classes"]
    assert (gold["percentile_loss_before"], gold["percentile_loss_after"]) == (0.5, 0)
    assert "Flows removed (1): A → C" in (await ctl(controller, "reload", "--dry-run")).stdout
    assert len(await controller.flows()) == 2

    assert (await ctl(controller, "reload", "--json"))["changed"]
    assert not (await controller.settled()).error
    assert len(await controller.flows()) == 1


async def test_sighup_reloads(controllers, triangle):
    controller = await controllers(triangle).start()
    triangle.write_text("version: 1\n")
    await controller.until(lambda status: status.error)
    controller.process.send_signal(signal.SIGHUP)
    await eventually(lambda: controller.log.read_text().count("was refused") == 2)


async def test_a_plan_that_overruns_leaves_the_last_one_in_force(controllers, triangle):
    controller = await controllers(triangle).start()
    await controller.settled()
    controller.stop()
    controller.options = "--plan-timeout", "1ms"
    triangle.write_text(triangle.read_text().replace("demand: 10Mbps", "demand: 1Mbps"))
    await controller.start()
    status = await controller.until(lambda status: status.error)
    assert "planning took more than" in status.error
    assert (await controller.flows())["A", "B"].allocated == 10
    metrics = await controller.metrics()
    assert (metrics[("nines_plan_ok",)], metrics[("nines_plan_failures_total",)]) == (0, 1)
    brokers = await controller.attach(down=["A-B"])
    assert brokers["A"].links_in_use == {"A-C"}


async def test_planning_from_measured_demand(controllers, triangle):
    controller = await controllers(
        triangle, "--measured-demand", "--replan-interval", "0.3s"
    ).start()
    broker = (await controller.attach())["A"]
    to_b = {"prefix": (await controller.status()).sites[1].prefix, "dscp": 0}
    for second in range(3):
        counters = {"destination": to_b, "offered_bytes": second * 250_000}
        broker.send(telemetry={"time": second, "sources": [counters]})

    async def follows():
        return (await controller.flows())["A", "B"].demand == pytest.approx(2 * 1.2, rel=0.05)

    await eventually(follows)
    assert (await controller.flows())["A", "C"].demand == 10


def assert_every_route_arrives(intents):
    for source, intent in intents.items():
        for route in intent.routes:
            assert route.forwarding.buckets
            for bucket in route.forwarding.buckets:
                site, hop = source, bucket
                while not hop.deliver:
                    (site,) = (a.peer_site for a in intents[site].adjacencies if a.link == hop.link)
                    (rule,) = (
                        rule for rule in intents[site].labels if rule.label == bucket.push[0]
                    )
                    (hop,) = rule.forwarding.buckets


@pytest.mark.parametrize("absent", ["A", "B"])
async def test_new_tunnels_drop_no_traffic_to_or_from_a_site_that_missed_them(
    controllers, triangle, absent
):
    controller = await controllers(triangle).start()
    brokers = await controller.attach()
    await controller.settled()
    brokers[absent].leave()
    triangle.write_text(
        triangle.read_text().replace("{between: [A, B]", "{id: new, between: [A, B]")
    )
    await controller.until(lambda status: status.links[0].id == "new")
    await controller.settled()
    assert_every_route_arrives({site: broker.held for site, broker in brokers.items()})

    brokers |= await controller.attach(sites=[absent])
    await controller.settled()
    assert "new" in brokers["A"].links_in_use
    assert "A-B" not in [adjacency.link for adjacency in brokers["B"].held.adjacencies]
