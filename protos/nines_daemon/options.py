"""The flags that the broker and the agent both have."""

from importlib.metadata import version
from typing import Annotated

import typer

__all__ = ["Check", "Version"]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"Nines {version('nines-te')}")
        raise typer.Exit


Version = Annotated[
    bool,
    typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version."),
]


Check = Annotated[
    bool,
    typer.Option("--check", help="Change nothing: print each fault and the command that fixes it."),
]
