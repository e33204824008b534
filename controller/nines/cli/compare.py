"""``nines compare``"""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from nines import units
from nines.analysis import comparison
from nines.cli.planning import Planning
from nines.cli.promises import warn_of_unreachable
from nines.cli.shell import (
    JsonFlag,
    NetworkArgument,
    check_outputs,
    option_groups,
    print_json,
    print_table,
    say,
    warn,
)
from nines.errors import InputError
from nines.formats.text import csv_cell, replacing
from nines.report.columns import CLASS_COLUMNS, SCHEME_COLUMNS
from nines.report.comparison import comparison_page
from nines.schemes import SCHEMES, default_schemes, scheme_named

_REPORT_SCALES = (0.5, 0.75, 1.0, 1.25, 1.5, 2.0)


@option_groups
def compare(
    source: NetworkArgument,
    planning: Planning,
    schemes: Annotated[
        list[str] | None,
        typer.Option(
            "--scheme",
            metavar="NAME,...",
            help=f"Any of {', '.join(SCHEMES)}, or all.  [default: up to ffc]",
            autocompletion=lambda: list(SCHEMES),
        ),
    ] = None,
    scales: Annotated[
        str | None,
        typer.Option(
            metavar="X,...",
            help="Also plan for these multiples of the demand, or none.  "
            "[default: 0.5 to 2 with --report]",
        ),
    ] = None,
    csv_file: Annotated[
        Path | None, typer.Option("--csv", metavar="FILE.csv", help="Write the table.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a page with a map and charts.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run schemes side by side. Each has --time-limit to plan, and as long to be evaluated."""
    names = [name.strip() for listed in schemes or () for name in listed.split(",")]
    names = [scheme for name in names for scheme in (SCHEMES if name == "all" else (name,))]
    names = list(dict.fromkeys(names or default_schemes()))
    multiples = _scales(scales) if scales is not None else _REPORT_SCALES if report else ()
    network = planning.load(source)
    if not network.flows:
        raise InputError(f"{source}: there are no flows to compare schemes on")
    if multiples and not (report or as_json):
        raise InputError("--scales: the results show only in --report and --json")
    check_outputs([csv_file, report], source)
    if usable := list(filter(_loads, names)):
        planning.warn_of_ignored(network, *usable)
    with planning.effort() as effort:
        result = comparison.compare(
            network,
            names,
            effort=effort,
            scales=multiples,
            at_once=planning.workers,
            scheduler=planning.scheduler,
        )
    document = result.document()
    if csv_file:
        with replacing(csv_file) as table:
            csv.writer(table, lineterminator="\n").writerows(_csv_rows(document["schemes"]))
    if report:
        with replacing(report) as page:
            page.write(comparison_page(result))
    warn_of_unreachable(result.problem)
    if result.best is None:
        warn("the best possible losses are not known, since scenario-best did not finish")
    if as_json:
        print_json(document)
    else:
        _print(document["schemes"])


def _loads(name: str) -> bool:
    """A plug-in that does not load says why in its own row."""
    try:
        scheme_named(name)
    except InputError:
        return False
    return True


def _scales(text: str) -> list[float]:
    try:
        scales = [] if text == "none" else [units.parse_fraction(part) for part in text.split(",")]
    except ValueError as error:
        raise InputError(f"--scales: {error}") from None
    if 0 in scales:
        raise InputError("--scales: a multiple of the demand must be above 0")
    return scales


def _print(schemes: list[dict[str, Any]]) -> None:
    def rows(scheme: dict[str, Any]) -> Iterator[list[str]]:
        name, totals = scheme["scheme"], [column.cell(scheme) for column in SCHEME_COLUMNS]
        if not scheme["classes"]:
            yield [name, scheme["status"]]
        for row in scheme["classes"]:
            yield [name, row["name"], *(column.cell(row) for column in CLASS_COLUMNS), *totals]
            name, totals = "", []

    headers = [f">{column.header}" for column in (*CLASS_COLUMNS, *SCHEME_COLUMNS)]
    print_table(["scheme", "class", *headers], (row for s in schemes for row in rows(s)))
    if remarks := [f"{s['scheme']} ({s['status']}): {s['reason']}" for s in schemes if s["reason"]]:
        say("\n".join(["", *remarks]))


def _csv_rows(schemes: list[dict[str, Any]]) -> Iterator[list[object]]:
    """A row for each scheme and class, or one for a scheme that has no result."""
    own = ["availability", "flows", *(column.key for column in CLASS_COLUMNS), "best_worst_loss"]
    shared = [column.key for column in SCHEME_COLUMNS]
    yield ["scheme", "status", "class", *own, *shared]
    for scheme in schemes:
        for row in scheme["classes"] or [{}]:
            figures = [*map(row.get, own), *map(scheme.get, shared)]
            yield [scheme["scheme"], scheme["status"], csv_cell(row.get("name", "")), *figures]
