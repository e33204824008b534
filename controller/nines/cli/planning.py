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
from nines.workers import Workers, open_workers

__all__ = ["NetworkOrPlan", "Planning", "PlanningBasics", "SchemeOption", "per_class"]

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
class PlanningBasics:
    """The options that also mean something to ``headroom`` and ``augment``."""

    availability: Annotated[
        list[str] | None, typer.Option(metavar="CLASS=P", help="Change a class's target.")
    ] = None
    margin: Annotated[
        float | None,
        quantity(units.parse_fraction, "SHARE", "Allow for failures this much more probable."),
    ] = None
    cutoff: Annotated[
        float | None,
        quantity(units.parse_cutoff, "P", "Enumerate scenarios down to this probability."),
    ] = None
    tunnels: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KIND=N", help="Derive all tunnels anew: shortest, disjoint or oblivious."
        ),
    ] = None
    time_limit: Annotated[
        float, quantity(units.parse_duration, "TIME", "Settle for the best answer after this long.")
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
        classes = tuple(
            replace(known, availability=targets.get(known.name, known.availability))
            for known in network.classes
        )
        network = _with_policy(network, margin=self.margin, cutoff=self.cutoff)
        network = replace(network, classes=classes)
        return _retunnelled(network, self.tunnels) if self.tunnels else network

    def warn_of_idle_cutoff(self, network: Network) -> None:
        if self.cutoff is not None and network.scenarios is not None:
            warn("--cutoff has no effect, because the file lists its scenarios")

    @contextmanager
    def effort(self, show_progress: bool = True) -> Iterator[Effort]:
        with (
            progress_bar(show_progress) as progress,
            open_workers(self.workers, scheduler=self.scheduler, progress=progress) as workers,
        ):
            yield self._effort(workers)

    def _effort(self, workers: Workers) -> Effort:
        return Effort(time_limit=self.time_limit, gap=self.gap, workers=workers)


@dataclass(frozen=True, kw_only=True)
class Planning(PlanningBasics):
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
    failures: Annotated[
        int | None,
        typer.Option(min=0, max=16, metavar="F", help="Failures at once, for schemes that count."),
    ] = None
    method: Annotated[Method, typer.Option(help="How flexile searches.")] = Effort.method

    def adjust(self, network: Network) -> Network:
        weights = per_class(network, "--weight", self.weight, units.parse_number)
        classes = tuple(
            replace(known, weight=weights.get(known.name, known.weight))
            for known in network.classes
        )
        network = _with_policy(
            replace(network, classes=classes),
            gamma=self.gamma,
            strict_priority=self.strict_priority or None,
            failures=self.failures,
        )
        if weights and not all(known.weight for known in classes):
            raise InputError("--weight: give every class a weight above 0")
        if network.policy.strict_priority and any(known.weight for known in classes):
            raise InputError("strict priority cannot go with class weights")
        return super().adjust(network)

    def warn_of_ignored(self, network: Network, *schemes: str) -> None:
        """Warn of each setting that none of these schemes uses."""
        policy = network.policy
        asked = {
            "gamma": policy.gamma is not None,
            "margin": policy.margin > 0,
            "strict_priority": policy.strict_priority,
            "failures": policy.failures is not None,
            "weight": any(known.weight for known in network.classes),
        }
        subject = f"{', '.join(schemes)} {'takes' if len(schemes) == 1 else 'take'}"
        for name in (name for name in asked if asked[name]):
            if not any(name in scheme_named(scheme).settings_used for scheme in schemes):
                warn(f"{subject} no notice of {name.replace('_', ' ')}")
        if "flexile" not in schemes:
            for flag in self._search_flags():
                warn(f"{flag} is for flexile only")
        self.warn_of_idle_cutoff(network)

    def plan(
        self,
        source: str,
        scheme: str | None,
        effort: Effort,
        check: Callable[[Network], object] = lambda network: None,
    ) -> Plan:
        """Plan for a network file, or take a saved plan as it is.

        ``check`` sees the network first, so that a misspelt name need not wait for the plan.
        """
        if not is_plan_file(Path(source)):
            network, scheme = self.load(source), scheme or "flexile"
            check(network)
            self.warn_of_ignored(network, scheme)
            return make_plan(network, scheme, effort=effort)
        plan = load_plan(source)
        changed = scheme not in (None, plan.scheme) or self.adjust(plan.network) != plan.network
        if changed or self._search_flags() or effort.previous:
            raise InputError(f"{source}: options cannot change a saved {plan.scheme} plan")
        check(plan.network)
        return plan

    def _effort(self, workers: Workers) -> Effort:
        return replace(super()._effort(workers), method=self.method)

    def _search_flags(self) -> list[str]:
        """Those given that steer flexile's search."""
        given = {"--method": self.method is not Effort.method, "--gap": self.gap != Effort.gap}
        return [flag for flag in given if given[flag]]


def _with_policy(network: Network, **settings: Any) -> Network:
    given = {name: value for name, value in settings.items() if value is not None}
    return replace(network, policy=replace(network.policy, **given))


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
