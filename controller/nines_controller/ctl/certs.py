"""``ninesctl certs``"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from nines import InputError, load_network
from nines.cli.shell import NetworkArgument, say, warn
from nines.errors import unknown
from nines_rpc.certificates import RENEW
from nines_rpc.security import CONTROLLER, OPERATOR, Identity


def certs(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    source: NetworkArgument,
    agent: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST@SITE", help="An agent to make a certificate for. Repeatable."),
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=3650, help="How long they are valid.")] = 825,
    renew: Annotated[
        bool, typer.Option("--renew", help="Renew those that exist, and the CA if it ends first.")
    ] = False,
) -> None:
    """Make a CA, and a --tls folder for the controller, an operator, each broker and each agent.

    What exists is kept, so run it again to add a site or a host. It exits with 1 if that has
    expired or cannot be used. It needs no controller.
    """
    from nines_controller.ctl.authority import Authority

    sites = [site.name for site in load_network(source).sites]
    parties = [CONTROLLER, OPERATOR, *(Identity("broker", site) for site in sites)]
    for written in agent or ():
        host, _, site = written.partition("@")
        if not (host and site):
            raise InputError(f"--agent: expected HOST@SITE, not {written!r}")
        if site not in sites:
            raise InputError(f"--agent: {unknown('site', site, sites)}")
        parties.append(Identity("agent", site, host))
    if renew and not any(folder.glob("*")):
        raise InputError(f"{folder}: there is nothing to renew here")
    authority = Authority(folder)
    if renew and authority.extend(days):
        say(f"renewed {authority.home}")
    if fault := authority.validity.fault():
        sys.exit(f"error: {fault}")
    for issued in authority.agents():
        if issued.site not in sites:
            warn(f"{authority.folder_of(issued)} is left as it is: the network has no such site")
        elif issued not in parties:
            parties.append(issued)

    unusable = 0
    for party in parties:
        action = "made" if authority.issue(party, days) else "renewed" if renew else "kept"
        if action == "renewed":
            authority.renew(party, days)
        try:
            credentials = authority.check(party)
            fault, warnings = credentials.fault, credentials.warnings
        except OSError as error:
            fault = f"{error}; {RENEW}"
        if fault:
            unusable += 1
            print(f"error: {fault}", file=sys.stderr)
            continue
        end = min(credentials.own.end, credentials.authority.end)
        say(f"{action} {authority.folder_of(party)}, valid until {end:%Y-%m-%d}")
        if action == "kept":
            for warning in warnings:
                warn(warning)
    if unusable:
        sys.exit(1)
    say(f"Give each party only its own folder, and keep {authority.home} to yourself.")
    if renew:
        say("Programs take up new files by themselves; under Nines' systemd units, restart them.")
