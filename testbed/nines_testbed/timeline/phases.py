"""A timeline as a sequence of phases, in each of which nothing changes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from nines import Network

__all__ = ["Conditions", "Effect", "Phase", "Timeline", "phases_of"]


@dataclass(frozen=True)
class Conditions:
    network: Network
    """With the capacities and demands of the moment."""
    cut: frozenset[str] = frozenset()
    silenced: frozenset[str] = frozenset()
    losses: dict[str, float] = field(default_factory=dict)
    """The share of its frames that each degraded link drops."""

    @property
    def down(self) -> frozenset[str]:
        return self.cut | self.silenced

    def failing(self, links: frozenset[str], silent: bool) -> Self:
        if silent:
            return replace(self, silenced=self.silenced | links)
        return replace(self, cut=self.cut | links)

    def degrading(self, links: frozenset[str], loss: float) -> Self:
        return replace(self, losses=self.losses | dict.fromkeys(links, loss))

    def restoring(self, links: frozenset[str]) -> Self:
        losses = {link: loss for link, loss in self.losses.items() if link not in links}
        return replace(self, cut=self.cut - links, silenced=self.silenced - links, losses=losses)

    def resizing(self, links: frozenset[str], capacity: float) -> Self:
        resized = (
            replace(k, capacity=capacity) if k.id in links else k for k in self.network.links
        )
        return self.on(replace(self.network, links=tuple(resized)))

    def on(self, network: Network) -> Self:
        return replace(self, network=network)


class Effect(NamedTuple):
    """Something that holds from `start` until `end`, in seconds."""

    start: float
    end: float
    onset: str
    ending: str
    apply: Callable[[Conditions], Conditions]


class Phase(NamedTuple):
    start: float
    end: float
    event: str
    """What began it, in words."""
    conditions: Conditions


@dataclass(frozen=True)
class Timeline:
    name: str
    schemes: tuple[str, ...]
    interval: float
    """The seconds that each point of a series covers."""
    hold_down: float
    network: Network
    """Before any event."""
    phases: tuple[Phase, ...]

    @property
    def duration(self) -> float:
        return self.phases[-1].end

    @property
    def peak(self) -> Network:
        """The network with each flow at its highest demand."""
        over_time = zip(*(phase.conditions.network.flows for phase in self.phases), strict=True)
        highest = (max(versions, key=lambda flow: flow.demand) for versions in over_time)
        return replace(self.network, flows=tuple(highest))


def phases_of(network: Network, effects: Sequence[Effect], duration: float) -> tuple[Phase, ...]:
    """Effects that overlap apply in the order in which they began."""
    effects = sorted(effects, key=lambda effect: effect.start)
    moments = {0.0, *(moment for effect in effects for moment in (effect.start, effect.end))}
    starts = sorted(moment for moment in moments if moment < duration)
    phases = []
    for start, end in zip(starts, [*starts[1:], duration], strict=True):
        conditions = Conditions(network)
        for effect in effects:
            if effect.start <= start < effect.end:
                conditions = effect.apply(conditions)
        words = [effect.ending for effect in effects if effect.end == start]
        words += [effect.onset for effect in effects if effect.start == start]
        phases.append(Phase(start, end, "; ".join(words) or "start", conditions))
    return tuple(phases)
