"""``ninesctl request``"""

import sys
import time
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from nines import InputError, Network, Site, units
from nines.admission import Bandwidth, RefundTier, Request
from nines.cli.shell import JsonFlag, new_app, print_json, print_table, quantity, say
from nines.errors import unknown
from nines.formats.requests_file import load_requests, parse_ports, parse_time
from nines.units import format_percent, format_rate, format_time
from nines_controller.ctl.client import Client
from nines_controller.ctl.views import print_flows
from nines_controller.messages import as_data, message_of
from nines_protos.v1 import operator_pb2 as api

app = new_app()

NameArgument = Annotated[str, typer.Argument(metavar="NAME")]


@app.callback()
def _request() -> None:
    """Ask for bandwidth at an availability."""


def _tier(text: str) -> RefundTier:
    below, _, refund = text.partition("=")
    return RefundTier(units.parse_availability(below), units.parse_probability(refund))


@app.command()
def submit(
    context: typer.Context,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="A requests file, in place of options.")
    ] = None,
    name: Annotated[str | None, typer.Option("--name", metavar="NAME")] = None,
    source: Annotated[str | None, typer.Option("--from", metavar="SITE")] = None,
    target: Annotated[str | None, typer.Option("--to", metavar="SITE")] = None,
    rate: Annotated[float | None, quantity(units.parse_rate, "RATE", "Such as 6Gbps.")] = None,
    availability: Annotated[
        float | None, quantity(units.parse_availability, "P", "Such as 99.9%.")
    ] = None,
    price: Annotated[float | None, quantity(units.parse_number, "X", "What it pays.")] = None,
    refund: Annotated[
        list[Any] | None, quantity(_tier, "BELOW=SHARE", "A refund tier, such as 99%=10%.")
    ] = None,
    start: Annotated[
        float | None, quantity(parse_time, "TIME", "Such as 2040-06-01T18:00Z.  [default: now]")
    ] = None,
    end: Annotated[float | None, quantity(parse_time, "TIME", "[default: never]")] = None,
    duration: Annotated[
        float | None, quantity(units.parse_duration, "TIME", "Such as 2h, in place of --end.")
    ] = None,
    ports: Annotated[
        Any, quantity(parse_ports, "FIRST-LAST", "Its destination ports.  [default: assigned]")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Submit a request, or a file of them in order. Exits 1 if any is refused; safe to retry."""
    client: Client = context.obj
    options = name, source, target, rate, availability, price, refund, start, end, duration, ports
    if file:
        if any(option is not None for option in options):
            raise InputError("a FILE says everything about its requests: give no options with it")
        requests = _checked_requests(file, client)
    elif name and source and target and rate is not None and availability is not None:
        life = {"start": start, "end": end, "duration": duration}
        pairs, tiers = (Bandwidth(source, target, rate),), tuple(refund or ())
        paid = price or 0.0
        requests = (
            Request(name, availability, pairs, price=paid, refunds=tiers, ports=ports, **life),
        )
        requests[0].check(now=time.time())
    else:
        raise InputError("give a FILE, or else --name, --from, --to, --rate and --availability")

    verdicts = [client.call(lambda stub: stub.SubmitRequest, message_of(r)) for r in requests]
    named = list(zip((request.name for request in requests), verdicts, strict=True))
    if as_json:
        print_json({"requests": [{"name": each} | as_data(verdict) for each, verdict in named]})
    else:
        for each, verdict in named:
            _print_verdict(each, verdict)
    if not all(verdict.admitted for verdict in verdicts):
        sys.exit(1)


@app.command("list")
def list_requests(context: typer.Context, as_json: JsonFlag = False) -> None:
    """Show the admitted requests and the latest that ended, with what each got and is owed."""
    reply = _listing(context)
    if as_json:
        print_json(as_data(reply))
        return
    print_table(
        ["name", "state", ">rate", "ports", ">target", ">achieved", "SLA", ">refund"],
        (
            [
                status.request.name,
                status.state,
                format_rate(sum(pair.rate for pair in status.request.bandwidth)),
                _ports(status),
                format_percent(status.request.availability, 6),
                format_percent(status.achieved_availability, 4),
                status.sla,
                f"{status.refund:g}",
            ]
            for status in reply.requests
        ),
    )


@app.command()
def show(context: typer.Context, name: NameArgument, as_json: JsonFlag = False) -> None:
    """Show one request, with its rates and tunnels."""
    by_name = {status.request.name: status for status in _listing(context).requests}
    if (status := by_name.get(name)) is None:
        raise InputError(unknown("request", name, by_name))
    if as_json:
        print_json(as_data(status))
        return
    request, percent = status.request, partial(format_percent, decimals=6)
    until = format_time(status.end) if status.HasField("end") else "it is cancelled"
    say(f"{name}: {status.state}, on ports {_ports(status)}")
    say(f"From {format_time(status.start)} until {until}")
    planned, achieved = percent(status.planned_availability), percent(status.achieved_availability)
    say(f"Asked for {percent(request.availability)}, planned {planned}, achieved {achieved}")
    say(f"SLA {status.sla}; refund owed {status.refund:g} of {request.price:g}")
    if status.unkept:
        say("The network can no longer keep its promise, so it gets only what others leave.")
    if status.flows:
        say()
        print_flows(status.flows, tunnels=True)


@app.command()
def cancel(context: typer.Context, name: NameArgument) -> None:
    """End a request now and free what it holds. Safe to retry."""
    client: Client = context.obj
    status = client.call(lambda stub: stub.CancelRequest, api.CancelRequestRequest(name=name))
    say(f"{name} is {status.state}.")


def _checked_requests(file: Path, client: Client) -> tuple[Request, ...]:
    """Checked against the controller's sites, so that a bad file is not admitted in part."""
    load_requests(file, now=time.time())  # Most faults need no controller to be found.
    status = client.call(lambda stub: stub.GetStatus, api.GetStatusRequest())
    sites = tuple(Site(site.name, prefix=site.prefix) for site in status.sites)
    return load_requests(file, Network(name=status.network, links=(), sites=sites))


def _listing(context: typer.Context) -> api.ListRequestsResponse:
    client: Client = context.obj
    return client.call(lambda stub: stub.ListRequests, api.ListRequestsRequest())


def _print_verdict(name: str, verdict: api.Verdict) -> None:
    if verdict.admitted:
        planned = format_percent(verdict.status.planned_availability, 6)
        waits = verdict.status.state == "waiting"
        since = f" from {format_time(verdict.status.start)}" if waits else ""
        say(f"{name}: admitted at {planned}; send to ports {_ports(verdict.status)}{since}")
        return
    say(f"{name}: refused: {verdict.reason}")
    for offer in (verdict.lower_rate, verdict.lower_availability):
        if offer.bandwidth:
            rates = ", ".join(format_rate(pair.rate) for pair in offer.bandwidth)
            say(f"  it could have {rates} at {format_percent(offer.availability, 7)}")


def _ports(status: api.RequestStatus) -> str:
    return f"{status.ports.first}-{status.ports.last}"
