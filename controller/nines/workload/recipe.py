"""The steps from a topology to a workload. Each draws from a random stream of its own."""

import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from random import Random
from typing import NamedTuple

import numpy as np

from nines.arrays import Floats
from nines.errors import InputError
from nines.formats import limits
from nines.model import Flow, Network, TrafficClass
from nines.units import format_percent
from nines.validation import check_network
from nines.workload.targets import highest_target
from nines.workload.utilisation import Backbone

__all__ = ["Generated", "Workload", "generate"]

_CLASS_NAMES = {1: ("default",), 2: ("high", "low"), 3: ("high", "medium", "low")}
_LOWER_CLASS_TARGET = 0.99
_MOST_PROBABLE_FAILURE = 0.5


@dataclass(frozen=True, kw_only=True)
class Workload:
    """The settings of ``generate``. The same ``seed`` gives the same network.

    Demands follow a gravity model, and are split at random among this many ``classes``. Links get
    failure probabilities around ``failure_median``. ``sublinks`` and ``cutoff`` replace the
    network's own. ``keep_demands`` and ``keep_failures`` each leave that half as it is.
    """

    seed: int = 0
    utilisation: float = 0.6
    """Of the busiest link, with nothing failed and the best routing over all paths."""
    classes: int = 1
    scale: float = 1.0
    """Multiplies the only or the last class afterwards. The Flexile paper doubles the low one."""
    availabilities: tuple[float, ...] = ()
    """In priority order. By default the highest that the topology allows, then 99%."""
    pairs: int | None = None
    """Keep only this many pairs of sites, those with the most traffic."""
    failure_median: float = 0.001
    failure_shape: float = 0.8
    """Of the Weibull distribution. The smaller, the more the links differ."""
    sublinks: int | None = None
    cutoff: float | None = None
    keep_demands: bool = False
    keep_failures: bool = False

    def __post_init__(self) -> None:
        most = limits.COUNTS["classes"]
        rules = {
            "the utilisation must be above 0 and at most 10 (write 60% or 0.6)": (
                0 < self.utilisation <= 10
            ),
            f"there can be 1 to {most} classes": 1 <= self.classes <= most,
            "an availability must be above 0 and at most 1 (0.999 for 99.9%)": all(
                0 < target <= 1 for target in self.availabilities
            ),
            "the scale must be a finite number that is not negative": 0 <= self.scale < math.inf,
            "give one availability for each class": len(self.availabilities) in (0, self.classes),
            "the median failure probability can be at most 50%": (
                0 <= self.failure_median <= _MOST_PROBABLE_FAILURE
            ),
            "the Weibull shape must be at least 0.1": self.failure_shape >= 0.1,
            "a link can have 1 to 64 sub-links": self.sublinks is None or 1 <= self.sublinks <= 64,
            "keep at least one pair": self.pairs is None or self.pairs > 0,
            "the cutoff must be above 0": self.cutoff is None or self.cutoff > 0,
            "demands that are kept take no utilisation, classes, scale, targets or pairs": not (
                self.keep_demands
                and self._sets("utilisation", "classes", "scale", "availabilities", "pairs")
            ),
            "failure probabilities that are kept take no median or shape": not (
                self.keep_failures and self._sets("failure_median", "failure_shape")
            ),
        }
        if broken := [rule for rule, holds in rules.items() if not holds]:
            raise InputError(*broken)

    def _sets(self, *names: str) -> bool:
        return any(getattr(self, name) != getattr(Workload, name) for name in names)


class Generated(NamedTuple):
    """A ``network`` with its new workload."""

    network: Network
    notes: tuple[str, ...]
    """How it was made, in sentences."""


def generate(network: Network, workload: Workload | None = None) -> Generated:
    """The network with new demands and failure probabilities, and notes on how they were made."""
    workload, notes = workload or Workload(), list[str]()
    check_network(_kept(network, workload))
    if workload.cutoff is not None:
        network = replace(network, policy=replace(network.policy, cutoff=workload.cutoff))
    if workload.sublinks is not None:
        links = tuple(replace(link, sublinks=workload.sublinks) for link in network.links)
        network = replace(network, links=links)
        notes.append(f"Each link has {workload.sublinks} sub-links, which fail independently.")
    if not workload.keep_failures:
        if network.scenarios is not None:
            notes.append("Dropped the source's listed scenarios (--keep-failures).")
        network = _with_failures(network, workload)
        notes.append(
            f"Failure probabilities: Weibull with shape {workload.failure_shape:g} and median "
            f"{format_percent(workload.failure_median, 8)}, seed {workload.seed}."
        )
    if not workload.keep_demands:
        if network.flows:
            notes.append(f"Replaced the source's {len(network.flows)} flows (--keep-demands).")
        network = _with_demands(network, workload)
        scaled = f"; then {network.classes[-1].name} times {workload.scale:g}"
        notes.append(
            f"Demands: gravity model, seed {workload.seed}. At best, the busiest link is at "
            f"{format_percent(workload.utilisation)}{scaled if workload.scale != 1 else ''}."
        )
        if not workload.availabilities:
            targets = (f"{c.name} {format_percent(c.availability)}" for c in network.classes)
            notes.append(
                f"Targets that the topology allows: {', '.join(targets)} (--availability)."
            )
    check_network(network)
    return Generated(network, tuple(notes))


def _kept(network: Network, workload: Workload) -> Network:
    """Without the demands that are about to be replaced, and so need not be valid."""
    if workload.keep_demands or not isinstance(network, Network):
        return network
    return replace(network, classes=(), flows=(), matrices=())


def _stream(workload: Workload, purpose: str) -> Random:
    return Random(f"{workload.seed}/{purpose}")


def _with_failures(network: Network, workload: Workload) -> Network:
    """The draws are scaled so that their own median is the chosen one, however few they are."""
    rng = _stream(workload, "failures")
    draws = [rng.weibullvariate(1, workload.failure_shape) for _ in network.links]
    scale = workload.failure_median / statistics.median(draws or [1])
    links = tuple(
        replace(link, failure_probability=_rounded(min(draw * scale, _MOST_PROBABLE_FAILURE)))
        for link, draw in zip(network.links, draws, strict=True)
    )
    return replace(network, links=links, scenarios=None)


def _with_demands(network: Network, workload: Workload) -> Network:
    names = _CLASS_NAMES.get(workload.classes) or [f"class{n + 1}" for n in range(workload.classes)]
    targets = workload.availabilities or (_LOWER_CLASS_TARGET,) * workload.classes
    network = replace(
        network,
        classes=tuple(map(TrafficClass, names, targets)),
        flows=tuple(_split(network, _gravity(network, workload), list(names), workload)),
        matrices=(),
    )
    if workload.availabilities:
        return network
    highest = highest_target(network, _stream(workload, "targets"))
    targets = (highest, *(min(highest, target) for target in targets[1:]))
    return replace(network, classes=tuple(map(TrafficClass, names, targets)))


def _gravity(network: Network, workload: Workload) -> Floats:
    """Demand is what one site sends times what the other receives. Each is exponentially
    distributed (Roughan, 2005), with a mean that follows the site's capacity."""
    backbone, rng = Backbone(network), _stream(workload, "gravity")
    draws = np.array([(rng.expovariate(1), rng.expovariate(1)) for _ in network.sites])
    sends, receives = draws.reshape(-1, 2).T * backbone.attached
    demand = np.outer(sends, receives) * backbone.connected
    if workload.pairs is not None:
        demand.flat[np.argsort(-demand, axis=None, kind="stable")[workload.pairs :]] = 0
    if not demand.any():
        raise InputError(f"{network.name}: no link with any capacity joins two sites")
    if message := limits.excess("flows", int(np.count_nonzero(demand)) * workload.classes):
        raise InputError(f"{network.name}: {message}; keep fewer with --pairs")
    return np.asarray(demand * workload.utilisation / backbone.least_utilisation(demand))


def _split(
    network: Network, demand: Floats, names: list[str], workload: Workload
) -> Iterator[Flow]:
    """Cut each pair's traffic at uniformly random points, one part for each class."""
    rng = _stream(workload, "classes")
    scales = [*(1.0 for _ in names[1:]), workload.scale]
    for source, target in zip(*np.nonzero(demand), strict=True):
        ends, total = (
            (network.sites[source].name, network.sites[target].name),
            demand[source, target],
        )
        cuts = [0.0, *sorted(rng.random() for _ in names[1:]), 1.0]
        for name, scale, (start, end) in zip(names, scales, pairwise(cuts), strict=True):
            yield Flow(*ends, name, _rounded(total * (end - start) * scale))


def _rounded(value: float) -> float:
    """Four digits keep the file readable."""
    return float(f"{value:.4g}")
