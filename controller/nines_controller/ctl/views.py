"""The commands that only look."""

from collections.abc import Iterable
from typing import Annotated

import typer

from nines.cli.shell import JsonFlag, print_json, print_table, say, warn
from nines.units import format_percent, format_rate
from nines_controller.clock import Clock
from nines_controller.ctl.client import Client
from nines_controller.messages import as_data
from nines_protos.v1 import operator_pb2 as api


def _status(context: typer.Context) -> api.Status:
    client: Client = context.obj
    return client.call(lambda stub: stub.GetStatus, api.GetStatusRequest())


def status(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Show each class's promise, the links that are not up, and the state of the control plane."""
    found = _status(context)
    if as_json:
        print_json(as_data(found))
        return
    plan = "no plan yet"
    if found.HasField("plan"):
        made = found.plan
        age = made.age_seconds if made.HasField("age_seconds") else Clock().wall() - made.made_at
        plan = f"planned {age:.0f} s ago in {made.duration_seconds:.2f} s"
    say(f"{found.scheme} on {found.network}: {plan}{', planning now' * found.planning}\n")
    print_table(
        ["class", ">target", ">planned loss", ">worst loss now", ">error budget", "SLA"],
        (
            [
                traffic_class.name,
                format_percent(traffic_class.availability, 6),
                *map(
                    format_percent,
                    (
                        traffic_class.percentile_loss,
                        traffic_class.worst_loss,
                        traffic_class.error_budget,
                    ),
                ),
                traffic_class.sla,
            ]
            for traffic_class in found.classes
        ),
    )
    out = [link for link in found.links if link.state != "up"]
    say(f"\nLinks: {len(found.links) - len(out)} of {len(found.links)} up")
    for link in out:
        say(f"  {link.id}: {link.state}" + (f" ({link.cause})" if link.cause else ""))
    connected, in_sync = (sum(getattr(s, k) for s in found.sites) for k in ("connected", "in_sync"))
    agents = sum(site.agents for site in found.sites)
    say(
        f"Brokers: {connected} of {len(found.sites)} connected, {in_sync} in sync. Agents: {agents}"
    )
    if found.reactions:
        last = found.reactions[-1]
        say(f"Last reaction: {(last.acknowledged_at - last.reported_at) * 1000:.0f} ms")
    for warning in filter(None, [found.error, *found.warnings]):
        warn(warning)
    for site in found.sites:
        if site.error:
            warn(f"{site.name} cannot apply its intent: {site.error}")


def flows(
    context: typer.Context,
    tunnels: Annotated[bool, typer.Option("--tunnels", help="Show each flow's split.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Show what each flow is allocated and what it delivers, the worst first."""
    client: Client = context.obj
    reply = client.call(lambda stub: stub.ListFlows, api.ListFlowsRequest())
    if as_json:
        print_json(as_data(reply))
    else:
        print_flows(reply.flows, tunnels)


def print_flows(statuses: Iterable[api.FlowStatus], tunnels: bool) -> None:
    headers = ["from", "to", "class", ">demand", ">allocated", ">loss", ">offered", ">delivered"]
    rows = (
        [
            flow.source,
            flow.target,
            flow.traffic_class,
            format_rate(flow.demand),
            format_rate(flow.allocated),
            format_percent(flow.loss),
            format_rate(flow.offered) if flow.HasField("offered") else "",
            format_rate(flow.delivered) if flow.HasField("delivered") else "",
            *([_split(flow)] if tunnels else []),
        ]
        for flow in sorted(statuses, key=lambda flow: -flow.loss)
    )
    print_table(headers + ["tunnels"] * tunnels, rows)


def _split(flow: api.FlowStatus) -> str:
    total = sum(tunnel.rate for tunnel in flow.tunnels)
    return "\n".join(f"{each.rate / total:4.0%} {', '.join(each.links)}" for each in flow.tunnels)


def links(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Show each link's state, and its load in each direction."""
    found = _status(context)
    if as_json:
        print_json({"links": as_data(found)["links"]})
        return
    print_table(
        ["link", "state", "from", "to", ">capacity", ">allocated", ">measured"],
        (
            [
                link.id,
                link.state,
                way.source,
                way.target,
                format_rate(way.capacity),
                format_rate(way.allocated),
                format_rate(way.measured) if way.HasField("measured") else "",
            ]
            for link in found.links
            for way in link.directions
        ),
    )


def sites(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Show each site's prefix, broker and agents."""
    found = _status(context)
    if as_json:
        print_json({"sites": as_data(found)["sites"]})
        return
    print_table(
        ["site", "prefix", "broker", ">agents"],
        ([site.name, site.prefix, _broker(site), site.agents] for site in found.sites),
    )


def _broker(site: api.SiteStatus) -> str:
    if not site.connected:
        return "not connected"
    return site.error or ("in sync" if site.in_sync else "catching up")
