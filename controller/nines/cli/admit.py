"""``nines admit``"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from nines.admission import (
    Admission,
    Book,
    Refused,
    Request,
    decide,
    open_book,
    request_data,
)
from nines.cli.planning import NetworkOrPlan, Planning
from nines.cli.shell import JsonFlag, option_groups, print_json, print_table, quantity, say
from nines.formats.plan_file import is_plan_file
from nines.formats.requests_file import load_requests, parse_time
from nines.schemes import SCHEMES
from nines.units import format_percent, format_rate


@option_groups
def admit(
    source: NetworkOrPlan,
    requests_file: Annotated[
        Path, typer.Argument(metavar="REQUESTS", help="A requests file.", show_default=False)
    ],
    planning: Planning,
    scheme: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The scheme for the standing flows.  [default: bate]",
            autocompletion=lambda: list(SCHEMES),
        ),
    ] = None,
    admission: Annotated[
        Admission, typer.Option(help="What to try when a request does not fit as things are.")
    ] = Admission.BATE,
    now: Annotated[
        float | None,
        quantity(
            parse_time, "TIME", "When the requests arrive.  [default: the earliest in the file]"
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Admit or refuse requests for bandwidth. They are taken in the order of their file."""
    with planning.effort() as effort:
        default = None if is_plan_file(Path(source)) else "bate"
        plan = planning.plan(
            source, scheme or default, effort, check=partial(load_requests, requests_file)
        )
        requests = load_requests(requests_file, plan.network, now=now)
        book = open_book(plan, workers=effort.workers)
    now = _earliest(requests) if now is None else now
    refusals: dict[str, Refused] = {}
    for request in requests:
        decision = decide(book, request, now, admission=admission)
        book = decision.book
        if isinstance(decision, Refused):
            refusals[request.name] = decision

    if as_json:
        rows = [_row(book, request, refusals.get(request.name)) for request in requests]
        print_json({"requests": rows, "network": plan.network.name, "scheme": plan.scheme})
        return
    print_table(
        ["request", ">rate", ">asked", "decision", ">planned"],
        (
            [request.name, format_rate(request.total_rate), format_percent(request.availability, 7)]
            + (
                ["refused", ""]
                if request.name in refusals
                else ["admitted", format_percent(book.booking(request.name).availability, 5)]
            )
            for request in requests
        ),
    )
    for name, refusal in refusals.items():
        say(f"\n{name}: {refusal.reason}.")
        for offer in filter(None, (refusal.lower_rate, refusal.lower_availability)):
            rates = " + ".join(format_rate(pair.rate) for pair in offer.bandwidth)
            say(f"  It could have {rates} at {format_percent(offer.availability, 7)}.")


def _earliest(requests: Sequence[Request]) -> float:
    """A time at which none of them has begun or ended, so that the answer needs no clock."""
    starts = [request.start for request in requests if request.start is not None]
    ends = [request.end - 1 for request in requests if request.end is not None]
    return min([*starts, *ends], default=0.0)


def _row(book: Book, request: Request, refusal: Refused | None) -> dict[str, Any]:
    row = {"name": request.name, "admitted": refusal is None, "target": request.availability}
    if refusal:
        offers = {"rate": refusal.lower_rate, "availability": refusal.lower_availability}
        return row | {
            "availability": 0.0,
            "cause": refusal.cause,
            "reason": refusal.reason,
            "counter_offers": {key: offer and request_data(offer) for key, offer in offers.items()},
        }
    booking = book.booking(request.name)
    return row | {
        "availability": booking.availability,
        "ports": booking.ports,
        "reserved": [
            {"from": pair.source, "to": pair.target, "links": links, "rate": rate}
            for pair in booking.reserved
            for links, rate in zip(pair.tunnels, pair.rates, strict=True)
            if rate
        ],
    }
