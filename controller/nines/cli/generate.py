"""``nines generate``"""

from pathlib import Path
from typing import Annotated

import typer

from nines import units
from nines.cli.importing import Output, save
from nines.cli.shell import quantity
from nines.formats.importers import Imported
from nines.formats.network_reader import load_network

_TOPOHUB = "topohub:"


def generate(
    source: Annotated[
        str,
        typer.Argument(
            metavar="TOPOLOGY",
            help="A network file, a Topology Zoo file, example:NAME or topohub:NAME.",
        ),
    ],
    output: Output,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same file.")] = 0,
    utilisation: Annotated[
        float,
        quantity(
            units.parse_fraction,
            "SHARE",
            "Of the busiest link, under the best routing.",
            "--utilisation",
            "--utilization",
        ),
    ] = 0.6,
    classes: Annotated[int, typer.Option(metavar="N", help="Split each pair's traffic.")] = 1,
    scale: Annotated[
        float, quantity(units.parse_number, "X", "Then multiply the only or last class.")
    ] = 1.0,
    availability: Annotated[
        list[float] | None,
        quantity(units.parse_availability, "P", "A target for each class, in priority order."),
    ] = None,
    pairs: Annotated[
        int | None, typer.Option(metavar="N", help="Keep only the busiest pairs of sites.")
    ] = None,
    failure_median: Annotated[
        float, quantity(units.parse_probability, "P", "The links' median failure probability.")
    ] = 0.001,
    failure_shape: Annotated[
        float, quantity(units.parse_number, "K", "The shape of their Weibull distribution.")
    ] = 0.8,
    sublinks: Annotated[
        int | None, typer.Option(metavar="N", help="Split each link into parts that fail alone.")
    ] = None,
    cutoff: Annotated[
        float | None, quantity(units.parse_cutoff, "P", "The least probable scenario.")
    ] = None,
    keep_demands: Annotated[
        bool, typer.Option("--keep-demands", help="Leave flows and classes as they are.")
    ] = False,
    keep_failures: Annotated[
        bool, typer.Option("--keep-failures", help="Leave failure probabilities as they are.")
    ] = False,
) -> None:
    """Give a topology seeded demands and failure probabilities."""
    from nines import workload

    wanted = workload.Workload(
        seed=seed,
        utilisation=utilisation,
        classes=classes,
        scale=scale,
        availabilities=tuple(availability or ()),
        pairs=pairs,
        failure_median=failure_median,
        failure_shape=failure_shape,
        sublinks=sublinks,
        cutoff=cutoff,
        keep_demands=keep_demands,
        keep_failures=keep_failures,
    )
    topology = _topology(source)
    network, notes = workload.generate(topology.network, wanted)
    # Of what an import assumed, only this outlasts the new workload.
    lasting = ("No capacity", "No failure probability") if keep_failures else ("No capacity",)
    assumed = [note for note in topology.assumptions if note.startswith(lasting)]
    save(Imported(network, (*assumed, *notes)), output)


def _topology(source: str) -> Imported:
    from nines.formats.importers.hub import import_topohub
    from nines.formats.importers.zoo import import_zoo

    if source.startswith(_TOPOHUB):
        return import_topohub(source.removeprefix(_TOPOHUB))
    if Path(source).suffix.lower() in (".gml", ".graphml"):
        return import_zoo(source)
    return Imported(load_network(source), ())
