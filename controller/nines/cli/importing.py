"""``nines import``"""

import sys
from dataclasses import asdict, dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from nines import units
from nines.cli.shell import check_outputs, new_app, option_groups, quantity, say
from nines.formats.importers import Imported
from nines.formats.importers.draft import Defaults
from nines.formats.network_writer import save_network
from nines.units import counted

__all__ = ["Output", "app", "save"]

app = new_app()

Source = Annotated[Path, typer.Argument(metavar="SOURCE")]
Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="NET", help="The network file to write.")
]


@dataclass(frozen=True, kw_only=True)
class _Assuming:
    capacity: Annotated[
        float | None, quantity(units.parse_rate, "RATE", "For links that have none.")
    ] = None
    failure_probability: Annotated[
        float, quantity(units.parse_probability, "P", "For links that have none.")
    ] = Defaults.failure_probability
    availability: Annotated[
        float, quantity(units.parse_availability, "P", "The target of classes that have none.")
    ] = Defaults.availability
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The files' code page, such as cp1250.")
    ] = None

    @property
    def defaults(self) -> Defaults:
        return Defaults(**asdict(self))


@dataclass(frozen=True, kw_only=True)
class _Tidying:
    largest_component: Annotated[
        bool, typer.Option("--largest-component", help="Drop the sites that it does not reach.")
    ] = False
    prune_stubs: Annotated[
        bool, typer.Option("--prune-stubs", help="Drop sites with one link, until none is left.")
    ] = False
    merge_parallel: Annotated[
        bool, typer.Option("--merge-parallel", help="Make one link of parallel ones.")
    ] = False


class _Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


class _Dates(StrEnum):
    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"


@app.callback()
def _import() -> None:
    """Turn another format into a network file."""


@app.command()
@option_groups
def csv(
    source: Source,
    output: Output,
    assuming: _Assuming,
    demands: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A list of demands, or a square matrix.")
    ] = None,
    outages: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A log of link, down at, up at.")
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="When the log begins.  [default: first entry]"),
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="When the log ends.  [default: last entry]")
    ] = None,
    decimal: Annotated[
        _Decimal | None, typer.Option(help="The decimal mark, if the numbers leave it open.")
    ] = None,
    dates: Annotated[
        _Dates | None, typer.Option(help="How to read 01/02/2025, if the log leaves it open.")
    ] = None,
) -> None:
    """A spreadsheet of links. Or a folder with links.csv, demands.csv and outages.csv."""
    from nines.formats.importers.outages import LogOptions
    from nines.formats.importers.spreadsheet import import_csv

    check_outputs([output], source, demands, outages)
    day_first = None if dates is None else dates is _Dates.DAY_FIRST
    imported = import_csv(
        source,
        demands=demands,
        outages=outages,
        defaults=assuming.defaults,
        decimal_mark={_Decimal.POINT: ".", _Decimal.COMMA: ",", None: None}[decimal],
        log=LogOptions(since=since, until=until, day_first=day_first),
    )
    save(imported, output)


@app.command()
@option_groups
def zoo(source: Source, output: Output, tidying: _Tidying, assuming: _Assuming) -> None:
    """A Topology Zoo network, in GraphML or GML."""
    from nines.formats.importers.tidy import Tidy
    from nines.formats.importers.zoo import import_zoo

    check_outputs([output], source)
    save(import_zoo(source, tidy=Tidy(**asdict(tidying)), defaults=assuming.defaults), output)


@app.command()
@option_groups
def topohub(
    name: Annotated[str, typer.Argument(metavar="NAME")],
    output: Output,
    tidying: _Tidying,
    assuming: _Assuming,
) -> None:
    """A topology of the topohub package. Name it as sndlib/polska or gabriel/200/0."""
    from nines.formats.importers.hub import import_topohub
    from nines.formats.importers.tidy import Tidy

    save(import_topohub(name, tidy=Tidy(**asdict(tidying)), defaults=assuming.defaults), output)


@app.command()
@option_groups
def sndlib(source: Source, output: Output, assuming: _Assuming) -> None:
    """An SNDlib network with its demands, in the native text format."""
    from nines.formats.importers.sndlib import import_sndlib

    check_outputs([output], source)
    save(import_sndlib(source, defaults=assuming.defaults), output)


@app.command()
@option_groups
def repetita(
    source: Source,
    output: Output,
    assuming: _Assuming,
    demands: Annotated[
        Path | None, typer.Option(metavar="FILE", help="[default: the first beside the graph]")
    ] = None,
) -> None:
    """A REPETITA graph with its demands."""
    from nines.formats.importers.repetita import import_repetita

    check_outputs([output], source, demands)
    save(import_repetita(source, demands=demands, defaults=assuming.defaults), output)


@app.command()
@option_groups
def teavar(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    output: Output,
    assuming: _Assuming,
    matrix: Annotated[int, typer.Option(min=1, metavar="N", help="The line of demand.txt.")] = 1,
) -> None:
    """A folder of TEAVAR's data, with its demands and failures."""
    from nines.formats.importers.teavar import import_teavar

    save(import_teavar(folder, matrix=matrix, defaults=assuming.defaults), output)


@app.command()
def flexile(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    output: Output,
    classes: Annotated[
        int, typer.Option(min=1, max=2, metavar="N", help="One class, or high and low.")
    ] = 1,
    scale: Annotated[
        float, quantity(units.parse_number, "X", "Multiply the only or low class.")
    ] = 1.0,
    availability: Annotated[
        list[float] | None,
        quantity(units.parse_availability, "P", "A target for each class, in priority order."),
    ] = None,
) -> None:
    """A network of the Flexile paper. It has its demands, tunnels and scenarios."""
    from nines.formats.importers.flexile import import_flexile

    save(
        import_flexile(folder, classes=classes, scale=scale, availabilities=availability or ()),
        output,
    )


def save(imported: Imported, output: Path) -> None:
    """Write the network, and say what was assumed."""
    network = imported.network
    save_network(network, output, notes=imported.assumptions)
    for assumption in imported.assumptions:
        print("".join(filter(str.isprintable, assumption)), file=sys.stderr)
    parts = {"site": network.sites, "link": network.links, "flow": network.flows}
    say(f"Wrote {output}: {', '.join(counted(len(parts[noun]), noun) for noun in parts)}.")
