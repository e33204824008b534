"""Options that change what a network file says, and how hard to plan for it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

from nines import units
from nines.errors import InputError, unknown
from nines.model import Network, TunnelChoice
from nines.schemes import Effort, Method
from nines.workers import Progress, open_workers

__all__ = ["PlanningOptions", "per_class"]


@dataclass(frozen=True, kw_only=True)
class PlanningOptions:
    """Each is named as its flag is. Lists hold text such as ``gold=99.9%``, which can only be
    checked against a network. None leaves the file's value."""

    availability: list[str] | None = None
    weight: list[str] | None = None
    tunnels: list[str] | None = None
    margin: float | None = None
    cutoff: float | None = None
    gamma: float | None = None
    failures: int | None = None
    strict_priority: bool = False

    method: Method = Effort.method
    time_limit: float = Effort.time_limit
    gap: float = Effort.gap
    workers: int | None = None
    scheduler: str | None = None

    def adjust(self, network: Network) -> Network:
        """The network, with the options in place of what its file says."""
        weights = per_class(network, "--weight", self.weight, units.parse_number)
        targets = per_class(network, "--availability", self.availability, units.parse_availability)
        classes = tuple(
            replace(
                each,
                weight=weights.get(each.name, each.weight),
                availability=targets.get(each.name, each.availability),
            )
            for each in network.classes
        )
        network = _with_policy(
            replace(network, classes=classes),
            margin=self.margin,
            cutoff=self.cutoff,
            gamma=self.gamma,
            failures=self.failures,
            strict_priority=self.strict_priority or None,
        )
        if weights and not all(each.weight for each in classes):
            raise InputError("--weight: give every class a weight above 0")
        if network.policy.strict_priority and any(each.weight for each in classes):
            raise InputError("strict priority cannot go with class weights")
        return _retunnelled(network, self.tunnels) if self.tunnels else network

    @contextmanager
    def effort(self, progress: Progress | None = None) -> Iterator[Effort]:
        """Its workers stop when the block ends."""
        with open_workers(self.workers, scheduler=self.scheduler, progress=progress) as workers:
            yield Effort(
                method=self.method, time_limit=self.time_limit, gap=self.gap, workers=workers
            )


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
    classes = tuple(replace(each, tunnels=TunnelChoice(**counts)) for each in network.classes)
    flows = tuple(replace(flow, tunnels=None) for flow in network.flows)
    return replace(network, classes=classes, flows=flows)


def per_class(
    network: Network, flag: str, settings: list[str] | None, parse: Callable[[str], float]
) -> dict[str, float]:
    names, values = [each.name for each in network.classes], {}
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
