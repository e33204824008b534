import asyncio
import json
import subprocess

import pytest

ODD = 'Z "ü\\'


@pytest.fixture
async def busy(controllers, triangle):
    """A controller with one link down and traffic reported, on a network with an awkward name."""
    triangle.write_text(triangle.read_text().replace("C", json.dumps(ODD)))
    controller = await controllers(triangle, "--scheme", "smore").start()
    brokers = await controller.attach()
    a, b, _ = (site.prefix for site in (await controller.settled()).sites)
    brokers["A"].report(["A-B"])
    for second in range(3):
        sent = {"destination": {"prefix": b, "dscp": 0}, "offered_bytes": second * 1_000_000}
        link = {"link": f"A-{ODD}", "sent_bytes": second * 625_000}
        arrived = {"source": {"prefix": a, "dscp": 0}, "delivered_bytes": second * 600_000}
        brokers["A"].send(telemetry={"time": second, "sources": [sent], "links": [link]})
        brokers["B"].send(telemetry={"time": second, "arrivals": [arrived]})
    await controller.settled(["A-B"])
    return controller


async def test_metrics_say_what_happened(busy, program):
    metrics, flow = await busy.metrics(), ("gold", "A", "B")
    expected = {
        ("nines_flow_demand_bytes_per_second", *flow): 1_250_000,
        ("nines_flow_allocated_bytes_per_second", *flow): 625_000,
        ("nines_flow_delivered_bytes_per_second", *flow): 600_000,
        ("nines_flow_loss_ratio", *flow): 0.5,
        ("nines_flow_measured_loss_ratio", *flow): 0.4,
        ("nines_class_target_ratio", "gold"): 0.99,
        ("nines_class_planned_loss_ratio", "gold"): 0.5,
        ("nines_class_sla_status", "gold", "degraded"): 1,
        ("nines_link_state", "A-B", "down"): 1,
        ("nines_link_failures_total", "A-B"): 1,
        ("nines_link_utilisation_ratio", f"A-{ODD}", "A", ODD): 0.5,
        ("nines_reaction_seconds_count", "failure"): 1,
        ("nines_brokers_connected",): 3,
        ("nines_agents_connected",): 3,
    }
    assert {key: metrics[key] for key in expected} == pytest.approx(expected)
    assert metrics[("nines_plan_age_seconds",)] > 0 < metrics[("nines_plan_duration_seconds",)]
    _, text = await busy.get("/metrics")
    check = [program("promtool"), "check", "metrics"]
    await asyncio.to_thread(subprocess.run, check, input=text, text=True, check=True)


async def test_flow_series_are_capped(controllers):
    metrics = await (await controllers("example:wan12", "--max-flow-series", 5).start()).metrics()
    assert sum(key[0] == "nines_flow_loss_ratio" for key in metrics) == 5
    assert metrics[("nines_flows_omitted",)] == 31
