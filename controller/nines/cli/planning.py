"""The options of every command that makes a plan."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated

import typer

from nines import units
from nines.cli.shell import progress_bar, quantity, warn
from nines.errors import InputError
from nines.formats.network_reader import load_network
from nines.formats.plan_file import is_plan_file, load_plan
from nines.model import Network
from nines.planning_options import PlanningOptions
from nines.schemes import SCHEMES, Effort, Method, Plan, make_plan, scheme_named
from nines.schemes.registry import package_of

__all__ = ["NetworkOrPlan", "Planning", "PlanningBasics", "SchemeOption"]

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

    @property
    def options(self) -> PlanningOptions:
        return PlanningOptions(**asdict(self))

    def load(self, source: str) -> Network:
        """Read a network, with the options in place of what its file says."""
        return self.options.adjust(load_network(source))

    def warn_of_idle_cutoff(self, network: Network) -> None:
        if self.cutoff is not None and network.scenarios is not None:
            warn("--cutoff has no effect, because the file lists its scenarios")

    @contextmanager
    def effort(self, show_progress: bool = True) -> Iterator[Effort]:
        with progress_bar(show_progress) as progress, self.options.effort(progress) as effort:
            yield effort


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

    def warn_of_ignored(self, network: Network, *schemes: str) -> None:
        """Warn of each setting that none of these schemes uses."""
        policy = network.policy
        asked = {
            "gamma": policy.gamma is not None,
            "margin": policy.margin > 0,
            "strict_priority": policy.strict_priority,
            "failures": policy.failures is not None,
            "weight": any(each.weight for each in network.classes),
        }
        subject = f"{', '.join(schemes)} {'takes' if len(schemes) == 1 else 'take'}"
        for name in (name for name in asked if asked[name]):
            if not any(name in scheme_named(scheme).settings_used for scheme in schemes):
                warn(f"{subject} no notice of {name.replace('_', ' ')}")
        if not any(scheme == "flexile" or package_of(scheme) for scheme in schemes):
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
        changed = (
            scheme not in (None, plan.scheme) or self.options.adjust(plan.network) != plan.network
        )
        if changed or self._search_flags() or effort.previous:
            raise InputError(f"{source}: options cannot change a saved {plan.scheme} plan")
        check(plan.network)
        return plan

    def _search_flags(self) -> list[str]:
        """Those given that steer flexile's search."""
        given = {"--method": self.method is not Effort.method, "--gap": self.gap != Effort.gap}
        return [flag for flag in given if given[flag]]
