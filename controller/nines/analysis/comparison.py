"""Schemes side by side: the same network, tunnels and scenarios, and the same time for each."""

import math
import threading
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any

from nines.analysis.scheme_run import SchemeRun, run_scheme
from nines.analysis.scorecard import Scorecard
from nines.arrays import Floats
from nines.errors import InputError
from nines.model import Network
from nines.percentile import percentile
from nines.presentation import Presentable
from nines.problem import Problem
from nines.schemes import Effort, Scheme, default_schemes, scheme_class, scheme_name
from nines.validation import check_network
from nines.workers import usable_cores

__all__ = ["Comparison", "compare"]

_REFERENCE = "scenario-best"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Presentable):
    """What each scheme achieved on one network, in ``time_limit`` seconds and at some ``scales``.

    A scheme that failed or ran out of time has a status and a reason in place of figures.

    Tables of ``records``: classes, flows, scales.
    """

    problem: Problem
    """The network as arrays."""
    runs: tuple[SchemeRun, ...]
    """One for each scheme."""
    time_limit: float
    scales: tuple[float, ...]
    best: Scorecard | None
    """What ``scenario-best`` scored, if it finished: the least worst loss in each scenario."""

    @property
    def network(self) -> Network:
        """The network, with the tunnels that all schemes were given."""
        return self.problem.network

    @property
    def schemes(self) -> tuple[str, ...]:
        """The schemes' names, in the order in which they were given."""
        return tuple(run.scheme for run in self.runs)

    def scorecards(self) -> dict[str, Scorecard]:
        """By name, for the schemes that have a result."""
        return {run.scheme: run.score for run in self.runs if run.score}

    def penalties(self, card: Scorecard, rank: int) -> Floats | None:
        """In each scenario, by how much a class's worst loss exceeds the best possible.

        It is negative where a scheme favours the class over a higher one, or leaves the tunnels.
        """
        if self.best is None:
            return None
        return (card.classes[rank].worst_losses - self.best.classes[rank].worst_losses).round(6) + 0

    def document(self) -> dict[str, Any]:
        """Every figure, as ``nines compare --json`` prints it. One that is not known is None."""
        return {
            "network": self.problem.network.name,
            "scenarios": len(self.problem.scenarios),
            "time_limit": self.time_limit,
            "schemes": [self._scheme(run) for run in self.runs],
        }

    def _scheme(self, run: SchemeRun) -> dict[str, Any]:
        card, ranks = run.score, range(len(self.problem.availability))
        return {
            "scheme": run.scheme,
            "status": run.status.value,
            "reason": run.reason,
            "plan_seconds": run.plan_seconds,
            "respond_seconds": card and card.respond_seconds,
            "throughput": card and card.throughput,
            "stretch": card and card.stretch,
            "churn": card and card.churn,
            "figures": card.figures if card else {},
            "classes": [self._class(run, card, rank) for rank in ranks] if card else [],
        }

    def _class(self, run: SchemeRun, card: Scorecard, rank: int) -> dict[str, Any]:
        own, target = card.classes[rank], float(self.problem.availability[rank])

        def at_target(values: Floats | None) -> float | None:
            return None if values is None else percentile(values, self.problem.probability, target)

        return {
            "name": own.name,
            "availability": target,
            "percentile_loss": own.percentile_loss,
            "flows": len(own.flow_losses),
            "flows_meeting_target": own.flows_meeting_target,
            "worst_loss": at_target(own.worst_losses),
            "best_worst_loss": at_target(
                self.best.classes[rank].worst_losses if self.best else None
            ),
            "penalty": at_target(self.penalties(card, rank)),
            "by_scale": [
                {"scale": scale, "least_availability": least[rank]}
                for scale, least in sorted(run.by_scale.items())
            ],
        }


def compare(
    network: Network,
    schemes: Iterable[Scheme] | None = None,
    *,
    effort: Effort | None = None,
    scales: Iterable[float] = (),
    at_once: int | None = None,
    scheduler: str | None = None,
) -> Comparison:
    """Plan and evaluate each scheme, given by name or as a ``Plan`` subclass.

    The default is the schemes of ``nines compare``. Each has the effort's time limit to plan, and
    as long to be evaluated. ``scales`` are multiples of the demand at which to do both as well.

    A scheme gets a process with one core, ``at_once`` of them at a time (by default one for each
    core), or else the workers of a Dask ``scheduler``.
    """
    check_network(network)
    effort, by_name = effort or Effort(), _by_name(schemes)
    scales = tuple(sorted({float(scale) for scale in scales}))
    if not all(0 < scale < math.inf for scale in scales):
        raise InputError("scales: a multiple of the demand must be a finite number above 0")
    if at_once is not None and at_once < 1:
        raise InputError(f"at_once must be at least 1, not {at_once}")
    if not network.flows:
        raise InputError(f"{network.name}: there are no flows to compare schemes on")
    problem = Problem(network, effort.workers)
    problem.scenarios  # noqa: B018 - If there are too many, say so once and not for each scheme.
    wanted = {name: (scheme, scales) for name, scheme in by_name.items()}
    wanted.setdefault(_REFERENCE, (_REFERENCE, ()))

    cancelled = threading.Event()
    with ThreadPoolExecutor(at_once or (1 if scheduler else usable_cores())) as pool:
        try:
            running = {
                name: pool.submit(
                    run_scheme, problem.network, scheme, effort, at, scheduler, cancelled
                )
                for name, (scheme, at) in wanted.items()
            }
            effort.workers.progress("Comparing", 0, len(running))
            for done, _ in enumerate(as_completed(running.values()), start=1):
                effort.workers.progress("Comparing", done, len(running))
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
    runs = tuple(running[name].result() for name in by_name)
    return Comparison(problem, runs, effort.time_limit, scales, running[_REFERENCE].result().score)


def _by_name(schemes: Iterable[Scheme] | None) -> dict[str, Scheme]:
    if isinstance(schemes, str | type):
        schemes = [schemes]
    by_name: dict[str, Scheme] = {}
    for scheme in default_schemes() if schemes is None else schemes:
        name = scheme_name(scheme)
        earlier = by_name.setdefault(name, scheme)
        if earlier != scheme and scheme_class(earlier) is not scheme_class(scheme):
            raise InputError(f"two classes are called {name!r}; give each a `scheme` of its own")
    if not by_name:
        raise InputError("name at least one scheme to compare")
    return by_name
