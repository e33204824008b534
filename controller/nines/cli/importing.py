"""``nines import``"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from nines import units
from nines.cli.shell import new_app, parser, say
from nines.formats.importers import Imported
from nines.formats.network_writer import save_network

app = new_app()

Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="NET", help="The network file to write.")
]


@app.callback()
def _import() -> None:
    """Turn another format into a network file."""


@app.command()
def flexile(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    output: Output,
    classes: Annotated[int, typer.Option(min=1, max=2, help="One class, or high and low.")] = 1,
    scale: Annotated[
        float,
        typer.Option(
            parser=parser(units.parse_number), metavar="X", help="Multiply the only or low class."
        ),
    ] = 1.0,
    availability: Annotated[
        list[float] | None,
        typer.Option(
            parser=parser(units.parse_availability),
            metavar="P",
            help="A target for each class, in priority order.",
        ),
    ] = None,
) -> None:
    """A network of the Flexile paper, with its demands, tunnels and scenarios."""
    from nines.formats.importers.flexile import import_flexile

    _save(import_flexile(folder, classes, scale, availability or ()), output)


def _save(imported: Imported, output: Path) -> None:
    network = imported.network
    save_network(network, output, imported.assumptions)
    for assumption in imported.assumptions:
        print(assumption, file=sys.stderr)
    counts = f"{len(network.sites)} sites, {len(network.links)} links, {len(network.flows)} flows"
    say(f"Wrote {output}: {counts}.")
