"""``nines augment``"""

from pathlib import Path
from typing import Annotated

import typer

from nines import units
from nines.analysis import augmentation
from nines.cli.planning import PlanningBasics
from nines.cli.promises import unreachable_json, warn_of_ignored_policy, warn_of_unreachable
from nines.cli.shell import (
    JsonFlag,
    NetworkArgument,
    check_outputs,
    option_groups,
    print_json,
    print_table,
    say,
)
from nines.formats.network_writer import save_network
from nines.planning_options import per_class
from nines.problem import Problem
from nines.units import format_rate


@option_groups
def augment(
    source: NetworkArgument,
    planning: PlanningBasics,
    loss: Annotated[
        list[str] | None,
        typer.Option(metavar="CLASS=LOSS", help="A percentile loss to accept.  [default: 0]"),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="NET", help="Save the new network.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the cheapest added capacity that meets every target."""
    check_outputs([output])
    network = planning.load(source)
    warn_of_ignored_policy(network)
    planning.warn_of_idle_cutoff(network)
    losses = per_class(network, "--loss", loss, units.parse_probability)
    with planning.effort() as effort:
        result = augmentation.augment(network, losses=losses, effort=effort)
        problem = Problem(result.network, effort.workers)
    warn_of_unreachable(problem)
    if output:
        save_network(result.network, output)
    upgrades = [(network.link(link), added) for link, added in result.added.items()]
    if as_json:
        links = [{"id": k.id, "capacity": k.capacity, "added": added} for k, added in upgrades]
        figures = {"cost": result.cost, "lower_bound": result.lower_bound}
        print_json(figures | {"links": links, "unreachable": unreachable_json(problem)})
    elif upgrades:
        rows = ([k.id, format_rate(k.capacity), format_rate(added)] for k, added in upgrades)
        print_table(["link", ">capacity", ">add"], rows)
        say(f"\nCost {result.cost:.6g}; nothing below {result.lower_bound:.6g} would do.")
    else:
        say("No capacity needs adding.")
