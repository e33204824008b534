"""``nines simulate``"""

from dataclasses import asdict
from typing import Annotated, Any

import typer

from nines import units
from nines.admission import Admission, simulation
from nines.admission.arrivals import Arrivals
from nines.admission.simulation import Candidate, Result
from nines.cli.shell import (
    JsonFlag,
    NetworkArgument,
    print_json,
    print_table,
    progress_bar,
    quantity,
)
from nines.errors import InputError
from nines.formats.network_reader import load_network
from nines.schemes import SCHEMES, scheme_named
from nines.units import format_percent
from nines.workers import open_workers

_SCHEMES = ("bate", "teavar", "ffc", "swan-throughput", "smore")
_ADMISSIONS = (Admission.BATE, Admission.FIXED, Admission.OPTIMAL)


def _time(description: str) -> Any:
    return quantity(units.parse_duration, "TIME", description)


def simulate(
    source: NetworkArgument,
    scheme: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help=f"Repeat it.  [default: {', '.join(_SCHEMES)}]",
            autocompletion=lambda: list(SCHEMES),
        ),
    ] = None,
    admission: Annotated[
        list[Admission] | None,
        typer.Option(
            metavar=f"<{'|'.join(Admission)}>",
            help=f"For bate; repeat it.  [default: {', '.join(_ADMISSIONS)}]",
        ),
    ] = None,
    others_admit: Annotated[
        Admission | None, typer.Option(help="Admission for other schemes.  [default: accept all]")
    ] = None,
    requests: Annotated[
        int, typer.Option(min=1, max=1_000_000, metavar="N", help="How many arrive.")
    ] = Arrivals.requests,
    interval: Annotated[float, _time("Mean time between arrivals.")] = Arrivals.interval,
    lifetime: Annotated[float, _time("Mean life of a request.")] = Arrivals.lifetime,
    repair: Annotated[float, _time("Mean length of a failure.")] = Arrivals.repair,
    load: Annotated[
        float,
        quantity(
            units.parse_fraction, "SHARE", "Mean rate of a request, as a share of the median link."
        ),
    ] = Arrivals.load,
    pairs: Annotated[
        int, typer.Option(min=1, max=16, metavar="N", help="Most pairs of sites in a request.")
    ] = Arrivals.pairs,
    availability: Annotated[
        list[float] | None,
        quantity(
            units.parse_availability,
            "P",
            "A target to draw from; repeat it.  [default: 90%, 95%, 99%, 99.5%, 99.9%]",
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(metavar="N", help="The same seed gives the same run.")
    ] = Arrivals.seed,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Processes to use.  [default: all cores]")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Play seeded requests and failures. Compare acceptance, SLAs met and profit."""
    names = list(dict.fromkeys(scheme_named(name).scheme for name in scheme or _SCHEMES))
    if admission and "bate" not in names:
        raise InputError("--admission is for bate; other schemes take --others-admit")
    if others_admit and names == ["bate"]:
        raise InputError("--others-admit is for schemes other than bate, which takes --admission")
    network = load_network(source)
    arrivals = Arrivals(
        requests=requests,
        interval=interval,
        lifetime=lifetime,
        repair=repair,
        load=load,
        pairs=pairs,
        availabilities=tuple(availability or Arrivals.availabilities),
        seed=seed,
    )
    candidates = [
        Candidate(name, rule)
        for name in names
        for rule in (dict.fromkeys(admission or _ADMISSIONS) if name == "bate" else [others_admit])
    ]
    with progress_bar() as progress, open_workers(workers, progress=progress) as pool:
        rows = [_row(result) for result in simulation.simulate(network, arrivals, candidates, pool)]
    if as_json:
        print_json({"network": network.name, "workload": asdict(arrivals), "results": rows})
        return
    shares = "acceptance", "slas_met", "satisfied"
    print_table(
        [
            "scheme",
            "admission",
            ">accepted",
            ">SLAs met",
            ">of all requests",
            ">refunds",
            ">profit",
        ],
        (
            [
                row["scheme"],
                row["admission"] or "none",
                *(format_percent(row[key], 1) for key in shares),
                *(f"{row[key]:,.2f}" for key in ("refunds", "profit")),
            ]
            for row in rows
        ),
    )


def _row(result: Result) -> dict[str, Any]:
    return result.candidate._asdict() | {
        "admitted": result.admitted,
        "acceptance": result.admitted / result.requests,
        "slas_met": result.slas_met / result.admitted if result.admitted else 1.0,
        "satisfied": result.slas_met / result.requests,
        "revenue": result.revenue,
        "refunds": result.refunds,
        "profit": result.profit,
    }
