"""The commands that change something. Each returns once the change is stored."""

import sys
from collections.abc import Iterable, Sequence
from typing import Annotated

import typer

from nines import InputError
from nines.cli.shell import JsonFlag, print_json, print_table, say, warn
from nines.units import format_percent, parse_rate
from nines_controller.ctl.client import Client
from nines_controller.messages import as_data, some
from nines_protos.v1 import operator_pb2 as api

LinkArgument = Annotated[str, typer.Argument(metavar="LINK")]

_SAME = "The file says the same as before."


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
    """Show what losing a link costs, given what is down, and if nothing, move traffic off it."""
    client: Client = context.obj
    request = api.DrainRequest(link=link, force=force, dry_run=dry_run)
    verdict = client.call(lambda stub: stub.Drain, request)
    if as_json:
        print_json(as_data(verdict))
    else:
        _print_losses(verdict.classes, verdict.down, "when drained")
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


def reload(
    context: typer.Context,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show the effect.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Have the controller read its network file again, and confirm a change that is held back."""
    client: Client = context.obj
    if dry_run:
        preview = client.call(lambda stub: stub.GetReloadPreview, api.GetReloadPreviewRequest())
        _print_preview(preview, as_json)
        return
    reply = client.call(lambda stub: stub.Reload, api.ReloadRequest())
    if as_json:
        print_json(as_data(reply))
    else:
        say("Reloaded; a new plan follows." if reply.changed else _SAME)


def _print_preview(preview: api.ReloadPreview, as_json: bool) -> None:
    if as_json:
        print_json(as_data(preview))
    elif preview.changed:
        for change in preview.changes:
            for verb in ("removed", "added", "changed"):
                if names := getattr(change, verb):
                    say(f"{change.kind.capitalize()} {verb} ({len(names):,}): {some(names)}")
        say()
        _print_losses(preview.classes, preview.down, "when reloaded")
        say("\nNothing was reloaded.")
    else:
        say(_SAME)
    if preview.removes:
        warn(f"the file removes {preview.removes}")
    for broken in preview.broken:
        warn(broken)


def _print_losses(classes: Iterable[api.PromiseChange], down: Sequence[str], after: str) -> None:
    print_table(
        ["class", ">target", ">planned loss", f">{after}", ">worst loss now", f">{after}"],
        (
            [
                change.name,
                format_percent(change.availability, 6),
                format_percent(change.percentile_loss_before),
                format_percent(change.percentile_loss_after),
                format_percent(change.worst_loss_before),
                format_percent(change.worst_loss_after),
            ]
            for change in classes
        ),
    )
    if down:
        say(f"\nDown now: {some(down)}")
