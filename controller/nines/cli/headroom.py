"""``nines headroom``"""

from typing import Annotated

import typer

from nines import units
from nines.analysis.headroom import headroom as find_headroom
from nines.cli.planning import PlanningBasics
from nines.cli.promises import unreachable_json, warn_of_ignored_policy, warn_of_unreachable
from nines.cli.shell import JsonFlag, NetworkArgument, option_groups, print_json, quantity, say
from nines.errors import InputError
from nines.problem import Problem


@option_groups
def headroom(
    source: NetworkArgument,
    planning: PlanningBasics,
    traffic_class: Annotated[
        str | None,
        typer.Option("--class", metavar="NAME", help="The class to grow.  [default: the last]"),
    ] = None,
    loss: Annotated[
        float, quantity(units.parse_probability, "LOSS", "A percentile loss to accept.")
    ] = 0.0,
    as_json: JsonFlag = False,
) -> None:
    """Find how far a class's demand can grow. The other classes keep their promises."""
    network = planning.load(source)
    if not network.flows:
        raise InputError(f"{source}: the network has no flows")
    warn_of_ignored_policy(network)
    planning.warn_of_idle_cutoff(network)
    with planning.effort() as effort:
        problem = Problem(network, effort.workers)
        found = find_headroom(
            problem.network, traffic_class or network.classes[-1].name, loss=loss, effort=effort
        )
    warn_of_unreachable(problem)
    if as_json:
        figures = {"loss": loss, "scale": found.scale, "upper_bound": found.upper_bound}
        print_json(
            {"class": found.traffic_class, **figures, "unreachable": unreachable_json(problem)}
        )
    else:
        say(
            f"{found.traffic_class} can be carried at {found.scale:.4f} times its demand with a "
            f"percentile loss of {units.format_percent(loss)}; "
            f"no plan passes {found.upper_bound:.4f}."
        )
