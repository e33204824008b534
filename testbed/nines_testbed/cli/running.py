"""`nines-testbed fail`, `restore` and `exec`, which act on a testbed that is up."""

import os
from typing import Annotated, NoReturn

from typer import Argument, Option

from nines import InputError, load_network
from nines.errors import unknown
from nines_testbed.cli.emulation import Name, Silent
from nines_testbed.emulation.wan import Wan
from nines_testbed.testbed import NETWORK_FILE

__all__ = ["execute", "fail", "restore"]

Links = Annotated[list[str] | None, Argument(metavar="[LINK]...", show_default=False)]
Sites = Annotated[list[str] | None, Option("--site", help="Every link of this site. Repeatable.")]


def fail(
    links: Links = None, site: Sites = None, silent: Silent = False, name: Name = "default"
) -> None:
    """Cut links of the running testbed."""
    wan = Wan.find(name)
    wan.fail(_chosen_links(wan, links, site), silent)


def restore(links: Links = None, site: Sites = None, name: Name = "default") -> None:
    """Bring back links of the running testbed."""
    wan = Wan.find(name)
    wan.restore(_chosen_links(wan, links, site))


def execute(site: str, command: list[str], name: Name = "default") -> NoReturn:
    """Run a command in a site's host."""
    wan = Wan.find(name)
    words = [
        *wan.nsenter_command(_known_site(wan, site)),
        *(command[1:] if command[0] == "--" else command),
    ]
    os.execvp(words[0], words)


def _chosen_links(wan: Wan, links: list[str] | None, sites: list[str] | None) -> set[str]:
    if not links and not sites:
        raise InputError("name a link, or a site with --site")
    network = load_network(wan.folder / NETWORK_FILE)
    at_sites = (link for site in sites or () for link in wan.layout.ends_at(_known_site(wan, site)))
    return {*(network.link(name).id for name in links or ()), *at_sites}


def _known_site(wan: Wan, site: str) -> str:
    if site not in wan.layout.stations:
        raise InputError(unknown("site", site, wan.layout.stations))
    return site
