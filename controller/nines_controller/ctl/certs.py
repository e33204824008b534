"""``ninesctl certs``"""

from pathlib import Path
from typing import Annotated

import typer

from nines import InputError, load_network
from nines.cli.shell import NetworkArgument, say
from nines.errors import unknown
from nines_protos.security import CONTROLLER, OPERATOR, Identity


def certs(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    source: NetworkArgument,
    agent: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST@SITE", help="An agent to make a certificate for. Repeatable."),
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=3650, help="How long they are valid.")] = 825,
) -> None:
    """Make a CA, and a --tls folder for the controller, an operator, each broker and each agent.

    What exists is kept, so run it again to add a site or a host. It needs no controller.
    """
    from nines_controller.authority import Authority

    sites = [site.name for site in load_network(source).sites]
    parties = [CONTROLLER, OPERATOR, *(Identity("broker", site) for site in sites)]
    for written in agent or ():
        host, _, site = written.partition("@")
        if not (host and site):
            raise InputError(f"--agent: expected HOST@SITE, not {written!r}")
        if site not in sites:
            raise InputError(f"--agent: {unknown('site', site, sites)}")
        parties.append(Identity("agent", site, host))
    authority = Authority(folder)
    for party in parties:
        say(f"{'made' if authority.issue(party, days) else 'kept'} {authority.folder_of(party)}")
    say(f"Give each party only its own folder, and keep {folder / 'authority'} to yourself.")
