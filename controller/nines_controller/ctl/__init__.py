"""The ``ninesctl`` command: the operator's client of a running controller."""

import sys
from typing import Annotated

import typer

from nines.cli.shell import Version, new_app, run
from nines_controller.ctl import certs, changes, requests, views
from nines_controller.ctl.client import Client
from nines_controller.options import InsecureFlag, TlsOption
from nines_rpc.security import Security

__all__ = ["main"]


def _ninesctl(
    context: typer.Context,
    controller: Annotated[
        list[str],
        typer.Option(
            metavar="HOST:PORT",
            envvar="NINES_CONTROLLER",
            help="The controller, or its replicas, repeated or with commas; also unix:PATH.",
        ),
    ] = ["127.0.0.1:9990"],  # noqa: B006
    tls: TlsOption = None,
    insecure: InsecureFlag = False,
    version: Version = False,
) -> None:
    """Look at a running controller, and make changes."""
    context.obj = Client(
        [address for given in controller for address in given.split(",")], Security(tls, insecure)
    )


def main() -> None:
    app = new_app()
    app.callback()(_ninesctl)
    for command in (views.status, views.flows, views.links, views.sites):
        app.command()(command)
    for change in (changes.set_demand, changes.drain, changes.undrain, changes.reload):
        app.command()(change)
    app.add_typer(requests.app, name="request")
    app.command()(certs.certs)
    try:
        run(app)
    except UnicodeEncodeError as error:  # An argument on its way into a message.
        print(f"error: {error.object!r} is not UTF-8 text", file=sys.stderr)
        sys.exit(2)
