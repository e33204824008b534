"""The options of every command that makes a plan."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from nines import units
from nines.cli.shell import progress_bar, quantity, warn
from nines.errors import InputError, unknown
from nines.formats.network_reader import load_network
from nines.formats.plan_file import is_plan_file, load_plan
from nines.model import Network, TunnelChoice
from nines.schemes import SCHEMES, Effort, Method, Plan, make_plan, scheme_named
from nines.workers import open_workers

__all__ = ["NetworkOrPlan", "Planning", "SchemeOption", "per_class"]

NetworkOrPlan = Annotated[
    str,
    typer.Argument(
        metavar="NET", help="A network file, example:NAME, or a saved plan.", show_default=False
    ),
]
SchemeOption = Annotated[
    str | None,
    typer.Option(
        "--scheme",
        metavar="NAME",
        help=f"One of {', '.join(SCHEMES)}.  [default: flexile]",
        autocompletion=lambda: list(SCHEMES),
    ),
]


@dataclass(frozen=True, kw_only=True)
class Planning:
    availability: Annotated[
        list[str] | None, typer.Option(metavar="CLASS=P", help="Change a class's target.")
    ] = None
    weight: Annotated[
        list[str] | None,
        typer.Option(metavar="CLASS=W", help="Minimise a weighted sum of the classes' losses."),
    ] = None
    strict_priority: Annotated[
        bool, typer.Option("--strict-priority", help="Let higher classes take all they can first.")
    ] = False
    gamma: Annotated[
        float | None,
        quantity(
            units.parse_probability, "LOSS", "Bound each loss to this above the best possible."
        ),
    ] = None
    margin: Annotated[
        float | None,
        quantity(units.parse_fraction, "SHARE", "Allow for failures this much more probable."),
    ] = None
    cutoff: Annotated[
        float | None,
        quantity(units.parse_availability, "P", "Enumerate scenarios down to this probability."),
    ] = None
    failures: Annotated[
        int | None,
        typer.Option(min=0, max=16, metavar="F", help="Failures at once, for schemes that count."),
    ] = None
    tunnels: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KIND=N", help="Derive all tunnels anew: shortest, disjoint or oblivious."
        ),
    ] = None
    method: Annotated[Method, typer.Option(help="How flexile searches.")] = Effort.method
    time_limit: Annotated[
        float, quantity(units.parse_duration, "TIME", "Settle for the best plan after this long.")
    ] = Effort.time_limit
    gap: Annotated[
        float, quantity(units.parse_probability, "LOSS", "Stop this close to the lower bound.")
    ] = Effort.gap
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Processes to use.  [default: all cores]")
    ] = None
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler's workers.")
    ] = None

    def load(self, source: str) -> Network:
        """Read a network, with the options in place of what its file says."""
        return self.adjust(load_network(source))

    def adjust(self, network: Network) -> Network:
        targets = per_class(network, "--availability", self.availability, units.parse_availability)
        weights = per_class(network, "--weight", self.weight, units.parse_number)
        classes = tuple(
            replace(
                known,
                availability=targets.get(known.name, known.availability),
                weight=weights.get(known.name, known.weight),
            )
            for known in network.classes
        )
        given: dict[str, Any] = {"gamma": self.gamma, "margin": self.margin, "cutoff": self.cutoff}
        given |= {"strict_priority": self.strict_priority or None, "failures": self.failures}
        policy = replace(network.policy, **{k: v for k, v in given.items() if v is not None})
        if weights and not all(known.weight for known in classes):
            raise InputError("--weight: give every class a weight above 0")
        if policy.strict_priority and any(known.weight for known in classes):
            raise InputError("strict priority cannot go with class weights")
        network = replace(network, classes=classes, policy=policy)
        return _retunnelled(network, self.tunnels) if self.tunnels else network

    def warn_of_ignored(self, network: Network, scheme: str) -> None:
        policy = network.policy
        asked = {
            "gamma": policy.gamma is not None,
            "margin": policy.margin > 0,
            "strict_priority": policy.strict_priority,
            "failures": policy.failures is not None,
            "weight": any(known.weight for known in network.classes),
        }
        for name in (
            name for name in asked if asked[name] and name not in scheme_named(scheme).heeds
        ):
            warn(f"{scheme} takes no notice of {name.replace('_', ' ')}")
        if self.method is not Method.AUTO and scheme != "flexile":
            warn("--method is for flexile only")
        if self.cutoff is not None and network.scenarios is not None:
            warn("--cutoff has no effect, because the file lists its scenarios")

    @contextmanager
    def effort(self, show_progress: bool = True) -> Iterator[Effort]:
        with (
            progress_bar(show_progress) as progress,
            open_workers(self.workers, self.scheduler, progress) as workers,
        ):
            yield Effort(
                method=self.method, time_limit=self.time_limit, gap=self.gap, workers=workers
            )

    def plan(self, source: str, scheme: str | None, effort: Effort) -> Plan:
        """Plan for a network file, or take a saved plan as it is."""
        if not is_plan_file(Path(source)):
            network, scheme = self.load(source), scheme or "flexile"
            self.warn_of_ignored(network, scheme)
            return make_plan(network, scheme, effort)
        plan = load_plan(source)
        if scheme not in (None, plan.scheme) or self.adjust(plan.network) != plan.network:
            raise InputError(f"{source}: options cannot change a saved {plan.scheme} plan")
        return plan


def _retunnelled(network: Network, settings: list[str]) -> Network:
    kinds, counts = [kind.name for kind in fields(TunnelChoice)], {}
    for setting in settings:
        kind, _, count = setting.partition("=")
        if kind not in kinds:
            raise InputError(f"--tunnels: {unknown('kind', kind, kinds)}")
        if count not in map(str, range(1, 33)):
            raise InputError(f"--tunnels: give a count from 1 to 32, as in {kind}=3")
        counts[kind] = int(count)
    classes = tuple(replace(known, tunnels=TunnelChoice(**counts)) for known in network.classes)
    flows = tuple(replace(flow, tunnels=None) for flow in network.flows)
    return replace(network, classes=classes, flows=flows)


def per_class(
    network: Network, flag: str, settings: list[str] | None, parse: Callable[[str], float]
) -> dict[str, float]:
    names, values = [known.name for known in network.classes], {}
    for setting in settings or ():
        name, _, text = setting.rpartition("=")
        if not name and len(names) != 1:
            raise InputError(f"{flag}: name the class, as in CLASS={text}")
        if name and name not in names:
            raise InputError(f"{flag}: {unknown('class', name, names)}")
        try:
            values[name or names[0]] = parse(text)
        except ValueError as error:
            raise InputError(f"{flag}: {error}") from None
    return values
