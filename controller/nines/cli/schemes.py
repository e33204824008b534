"""``nines schemes`` and ``nines check-scheme``"""

from dataclasses import asdict
from typing import Annotated, Any

import typer

from nines import units
from nines.cli.shell import JsonFlag, print_json, print_table, progress_bar, quantity, say, warn
from nines.conformance import Check
from nines.conformance import check_scheme as faults_of_scheme
from nines.errors import InputError
from nines.formats.network_reader import load_network
from nines.schemes import SCHEMES, Effort, scheme_named
from nines.schemes.registry import ignored_plugins, package_of
from nines.workers import Workers


def schemes(as_json: JsonFlag = False) -> None:
    """List the built-in and installed schemes, and say why any cannot be used."""
    rows, ignored = [_row(name) for name in SCHEMES], ignored_plugins()
    if as_json:
        print_json({"schemes": rows, "ignored": ignored})
        return
    print_table(["scheme", "package", "uses tunnels", "settings"], map(_cells, rows))
    for message in (*(row["error"] for row in rows if row["error"]), *ignored):
        warn(message)


def check_scheme(
    name: Annotated[
        str,
        typer.Argument(
            metavar="NAME",
            help="One that `nines schemes` lists.",
            show_default=False,
            autocompletion=lambda: list(SCHEMES),
        ),
    ],
    sources: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NET]...",
            help="Network files, or example:NAME.  [default: five small networks]",
            show_default=False,
        ),
    ] = None,
    time_limit: Annotated[
        float, quantity(units.parse_duration, "TIME", "What the scheme is given for each plan.")
    ] = Effort.time_limit,
    as_json: JsonFlag = False,
) -> None:
    """Check that a scheme's answers are feasible and repeatable. Exit 1 if they are not."""
    networks = [load_network(source) for source in sources] if sources else None
    with progress_bar() as progress:
        effort = Effort(time_limit=time_limit, workers=Workers(progress=progress))
        faults = faults_of_scheme(name, networks=networks, effort=effort)
    if as_json:
        print_json({"scheme": name, "faults": [asdict(fault) for fault in faults]})
    else:
        say("\n".join(map(str, faults)) or f"{name} passes every check: {', '.join(Check)}.")
    if faults:
        raise typer.Exit(1)


def _row(name: str) -> dict[str, Any]:
    row = {"scheme": name, "package": package_of(name)}
    try:
        kind = scheme_named(name)
    except InputError as error:
        return row | {"uses_tunnels": None, "settings": [], "error": str(error)}
    settings = sorted(kind.settings_used)
    return row | {"uses_tunnels": kind.uses_tunnels, "settings": settings, "error": None}


def _cells(row: dict[str, Any]) -> list[str]:
    tunnels = "cannot be used" if row["error"] else "yes" if row["uses_tunnels"] else "no"
    return [row["scheme"], row["package"] or "built in", tunnels, ", ".join(row["settings"])]
