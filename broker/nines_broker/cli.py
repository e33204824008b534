"""The `nines-broker` command."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from nines_broker import Broker, BrokerSettings, send_buffer
from nines_broker.check import findings
from nines_daemon.checks import report
from nines_daemon.lifecycle import exit_on_error, serve
from nines_daemon.options import Check, Version
from nines_daemon.settings import load
from nines_input.errors import InputError

__all__ = ["main"]

app = typer.Typer(pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command()
def broker(
    config: Annotated[Path | None, Option(help="A settings file. Flags override it.")] = None,
    site: Annotated[str | None, Option(help="The site's name in the network file.")] = None,
    controller: Annotated[
        list[str] | None, Option(help="HOST:PORT or unix:PATH. Repeat it, or use commas.")
    ] = None,
    switch: Annotated[str | None, Option(help="Where the bridge listens for OpenFlow.")] = None,
    listen: Annotated[str | None, Option(help="Where the site's agents attach.")] = None,
    link: Annotated[
        list[str] | None, Option(metavar="ID=PORT", help="A WAN link's port. Repeatable.")
    ] = None,
    tunnel: Annotated[
        list[str] | None,
        Option(metavar="ID=PORT,LOCAL,REMOTE", help="A link's VxLAN port. Repeatable."),
    ] = None,
    host: Annotated[
        list[str] | None, Option(metavar="ADDRESS,MAC,PORT", help="A host. Repeatable.")
    ] = None,
    gateway: Annotated[
        str | None, Option(help="The hosts' next hop. Default: the prefix's first address.")
    ] = None,
    report_interval: Annotated[
        float | None, Option(help="Seconds between counter reports.")
    ] = None,
    tls: Annotated[Path | None, Option(metavar="DIR", help="From `ninesctl certs`.")] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Allow plain TCP beyond loopback.")
    ] = False,
    version: Version = False,
    check: Check = False,
    widen_send_buffer: Annotated[
        bool,
        Option(
            "--widen-send-buffer", help="Give a userspace switch room for its queues, and exit."
        ),
    ] = False,
) -> None:
    """Program one site's switch and hosts as the controller intends, and report on its links."""
    with exit_on_error(InputError):
        flags = {
            "site": site,
            "controller": controller or None,
            "switch": switch,
            "listen": listen,
            "links": _by_link("--link", map(_link, link or ())),
            "tunnels": _by_link("--tunnel", map(_tunnel, tunnel or ())),
            "hosts": list(map(_host, host)) if host else None,
            "gateway": gateway,
            "report_interval": report_interval,
            "tls": tls,
            "insecure": insecure or None,
        }
        settings = load(BrokerSettings, config, flags)
        if check:
            raise typer.Exit(report(findings(settings)))
        if widen_send_buffer:
            print(f"the send buffer holds {send_buffer.widen(settings.switch)} bytes")
        else:
            serve(Broker(settings).run())


def _by_link(flag: str, entries: Iterable[tuple[str, object]]) -> dict[str, object] | None:
    found: dict[str, object] = {}
    for link, value in entries:
        if link in found:
            raise InputError(f"{flag}: {link!r} is given twice")
        found[link] = value
    return found or None


def _link(flag: str) -> tuple[str, str]:
    link, _, port = flag.rpartition("=")
    if not link or not port:
        raise InputError(f"--link: expected ID=PORT, not {flag!r}")
    return link, port


def _tunnel(flag: str) -> tuple[str, dict[str, str]]:
    link, _, rest = flag.rpartition("=")
    if not link or rest.count(",") != 2:
        raise InputError(f"--tunnel: expected ID=PORT,LOCAL,REMOTE, not {flag!r}")
    return link, dict(zip(("port", "local", "remote"), rest.split(","), strict=True))


def _host(flag: str) -> dict[str, str]:
    if flag.count(",") != 2:
        raise InputError(f"--host: expected ADDRESS,MAC,PORT, not {flag!r}")
    return dict(zip(("address", "mac", "port"), flag.split(","), strict=True))


def main() -> None:
    app(prog_name="nines-broker")
