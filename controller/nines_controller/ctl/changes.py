"""The commands that change something. Each returns once the change is stored."""

import sys
from typing import Annotated

import typer

from nines import InputError
from nines.cli.shell import JsonFlag, print_json, print_table, say, warn
from nines.units import format_percent, parse_rate
from nines_controller.ctl.client import Client
from nines_controller.messages import as_data
from nines_protos.v1 import operator_pb2 as api

LinkArgument = Annotated[str, typer.Argument(metavar="LINK")]


def set_demand(
    context: typer.Context,
    source: Annotated[str, typer.Argument(metavar="FROM")],
    target: Annotated[str, typer.Argument(metavar="TO")],
    rate: Annotated[str, typer.Argument(metavar="RATE", help="Such as 5Gbps, or `default`.")],
    traffic_class: Annotated[
        str, typer.Option("--class", metavar="NAME", help="Needed if there are several.")
    ] = "",
) -> None:
    """Set a flow's demand, new flow or not, and plan again. `default` goes back to the file's."""
    client: Client = context.obj
    try:
        megabits = None if rate == "default" else parse_rate(rate)
    except ValueError as error:
        raise InputError(str(error)) from None
    demand = api.Demand(source=source, target=target, traffic_class=traffic_class, rate=megabits)
    client.call(lambda stub: stub.SetDemands, api.SetDemandsRequest(demands=[demand]))
    say("Stored; a new plan follows.")


def drain(
    context: typer.Context,
    link: LinkArgument,
    force: Annotated[bool, typer.Option("--force", help="Even if it breaks a promise.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show the effect.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Show what losing a link does to the promises and, if it breaks none, move traffic off it."""
    client: Client = context.obj
    request = api.DrainRequest(link=link, force=force, dry_run=dry_run)
    verdict = client.call(lambda stub: stub.Drain, request)
    if as_json:
        print_json(as_data(verdict))
    else:
        print_table(
            ["class", ">target", ">planned loss", ">when drained"],
            (
                [
                    change.name,
                    format_percent(change.availability, 6),
                    format_percent(change.percentile_loss_before),
                    format_percent(change.percentile_loss_after),
                ]
                for change in verdict.classes
            ),
        )
        say(f"\n{verdict.link} is {'drained' if verdict.drained else 'not drained'}.")
    for broken in verdict.broken:
        warn(broken)
    if not (verdict.drained or dry_run):
        sys.exit("error: the drain would break a promise; --force drains anyway")


def undrain(
    context: typer.Context,
    link: LinkArgument,
    force: Annotated[
        bool, typer.Option("--force", help="Accepted; this is never refused.")
    ] = False,
) -> None:
    """Put a drained link back into service."""
    client: Client = context.obj
    reply = client.call(lambda stub: stub.Undrain, api.UndrainRequest(link=link))
    say(f"{reply.link} is back in service.")


def reload(context: typer.Context) -> None:
    """Have the controller read its network file again. An invalid file changes nothing."""
    client: Client = context.obj
    reply = client.call(lambda stub: stub.Reload, api.ReloadRequest())
    say("Reloaded; a new plan follows." if reply.changed else "The file says the same as before.")
