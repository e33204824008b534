"""The `nines-agent` command."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from nines_agent import Agent, AgentSettings
from nines_agent.check import findings
from nines_daemon.checks import report
from nines_daemon.lifecycle import exit_on_error, serve
from nines_daemon.options import Check, Version
from nines_daemon.settings import load
from nines_input.errors import InputError

__all__ = ["main"]

app = typer.Typer(pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command()
def agent(
    config: Annotated[Path | None, Option(help="A settings file. Flags override it.")] = None,
    broker: Annotated[str | None, Option(help="HOST:PORT or unix:PATH.")] = None,
    interface: Annotated[str | None, Option(help="Faces the switch. Gets a new qdisc.")] = None,
    host: Annotated[str | None, Option(help="Unique in the site. Default: the hostname.")] = None,
    report_interval: Annotated[
        float | None, Option(help="Seconds between counter reports.")
    ] = None,
    tls: Annotated[Path | None, Option(metavar="DIR", help="From `ninesctl certs`.")] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Allow plain TCP beyond loopback.")
    ] = False,
    version: Version = False,
    check: Check = False,
) -> None:
    """Hold this host to its rate limits, count its traffic, and probe its site's WAN links."""
    flags = {
        "broker": broker,
        "interface": interface,
        "host": host,
        "report_interval": report_interval,
        "tls": tls,
        "insecure": insecure or None,
    }
    with exit_on_error(InputError):
        settings = load(AgentSettings, config, flags)
        if check:
            raise typer.Exit(report(findings(settings)))
        serve(Agent(settings).run())


def main() -> None:
    app(prog_name="nines-agent")
