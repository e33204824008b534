"""Which scenarios the network can survive at all: the paper's Algorithm 1.

A set is survivable if one protection routing covers all of it, and lost if even the relaxed
rerouting fails for all of it. Otherwise it is split on one link, chosen by the prices of the failed
attempt. Results are reused: a routing that worked may work again, and a set
that holds a scenario known to be lost is split without trying.
"""

import math
import time
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from nines.arrays import Floats
from nines.scenarios import ROUNDING
from nines.schemes.lancet.failures import FailureModel, FailureSet
from nines.schemes.lancet.rerouting import Rerouting
from nines.schemes.lancet.reservations import ProtectionRouting, ReservationProgram
from nines.schemes.lancet.traffic import Traffic
from nines.solver import TimeLimitError
from nines.workers import Progress

__all__ = ["Classification", "Classifier"]


@dataclass
class Classification:
    survivable: list[FailureSet] = field(default_factory=list)
    lost: list[FailureSet] = field(default_factory=list)
    undecided: list[FailureSet] = field(default_factory=list)
    """Left when time ran out, or when the probability target was settled."""
    timed_out: bool = False
    at_least: float = 0.0
    at_most: float = 1.0
    """Bounds on the probability that the network is in a state it can survive."""


class Classifier:
    def __init__(self, traffic: Traffic, model: FailureModel, limit: float) -> None:
        """To survive is to carry all traffic with no link's utilisation above the limit."""
        self._model, self._limit = model, limit
        self.rerouting = Rerouting(traffic, model.sublinks, limit)
        self.latest = ProtectionRouting.none(traffic, model.sublinks)
        """The last protection routing found, from which the next search starts."""
        self._verdicts: dict[tuple[int, bytes], bool] = {}
        self._known_lost: list[FailureSet] = []

    def classify(
        self, failures: int, target: float | None, deadline: float, progress: Progress
    ) -> Classification:
        """Stop early at the deadline, or once the bounds are on one side of the target."""
        result, pending = Classification(), deque(self._model.up_to(failures))
        done, total = 0, sum(root.size for root in pending)
        while pending:
            current = pending[0]
            try:
                verdict = self._classify_set(current, deadline)
            except TimeLimitError:
                result.timed_out = True
                break
            pending.popleft()
            if not isinstance(verdict, bool):
                pending.extendleft(reversed(current.split(int(np.argmax(verdict)))))
                continue
            if verdict:
                result.survivable.append(current)
                result.at_least += self._model.probability(current)
            else:
                result.lost.append(current)
                result.at_most -= self._model.probability(current)
            progress("Classifying", done := done + current.size, total)
            if target is not None and not result.at_least < target - ROUNDING <= result.at_most:
                break
        result.undecided = list(pending)
        return result

    def _classify_set(self, failures: FailureSet, deadline: float) -> bool | Floats:
        """Whether all scenarios survive, if they agree; else a score for splitting on each link."""
        if time.monotonic() > deadline:
            raise TimeLimitError("time ran out before the scenarios were classified")
        if not failures.more:
            return self._survives(failures)
        scores = self._split_scores(failures)
        if not scores.any():
            utilisation = self._limit if self._limit < math.inf else self.latest.utilisation
            if self.latest.protects(failures, utilisation):
                return True
        if self.rerouting.all_violate(failures):
            return False
        if not scores.any():
            program = ReservationProgram([failures], self.latest, deadline)
            if program.fit(self._limit, stop_early=True):
                self.latest = program.best
                return True
            for scenario, price in program.binding_scenarios():
                weight = 1 if time.monotonic() > deadline or self._survives(scenario) else 1e6
                scores += weight * price * (scenario.down - failures.down)
        return np.where(failures.free > 0, scores, -1.0)

    def _survives(self, scenario: FailureSet) -> bool:
        key = scenario.matrix, scenario.down.tobytes()
        if key not in self._verdicts:
            if any(map(scenario.includes, self._known_lost)):
                return False
            self._verdicts[key] = not self.rerouting.all_violate(scenario)
            if not self._verdicts[key]:
                self._known_lost.append(scenario)
        return self._verdicts[key]

    def _split_scores(self, failures: FailureSet) -> Floats:
        """For each free link, its part in the known losses that the set can reach."""
        downs = [lost.down for lost in self._known_lost if lost.matrix == failures.matrix]
        missing = (np.reshape(downs, (len(downs), len(failures.down))) - failures.down).clip(min=0)
        needed = missing.sum(axis=1)
        reached = np.all(missing <= failures.free, axis=1) & (needed <= failures.more)
        return np.asarray(10.0 ** -needed[reached] @ missing[reached], dtype=float)
