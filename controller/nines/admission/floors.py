"""What a plan's standing flows keep beside requests, under any tunnel scheme but ``bate``.

A flow is promised the percentile loss that ``evaluate`` finds for it. It *counts on* the likeliest
scenarios in which it does that well, as many as its availability needs. Its *floor* there is its
promised rate. Each arc sets aside enough that the floors of any one scenario can be routed.
Requests reserve only the rest, so in every scenario all floors and all reservations fit together.
"""

import base64
import hashlib
import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from nines.admission.set_aside import capacity_for
from nines.analysis.evaluation import Evaluation
from nines.arrays import Floats, Indices, Mask
from nines.problem import Problem, State
from nines.scenarios import ROUNDING
from nines.schemes import Plan
from nines.schemes.reactive import ReactivePlan
from nines.tolerances import SAME_SHARE
from nines.workers import Workers

__all__ = ["Floors", "plan_digest"]

_BATCH = 256


@dataclass(frozen=True, eq=False)
class Floors:
    allowed_loss: Floats
    """For each flow."""
    last_scenario: Indices
    """The index of the least likely scenario that each flow counts on; -1 if there is none."""
    set_aside: Floats
    """Mbit/s on each arc."""

    @classmethod
    def none(cls, problem: Problem) -> Self:
        flows = problem.shape[1]
        return cls(np.ones(flows), np.full(flows, -1), np.zeros(problem.arcs))

    @classmethod
    def of(cls, plan: Plan, workers: Workers | None = None) -> Self:
        problem, result = plan.problem, _evaluate_enough(plan, workers or Workers())
        # A flow that is promised nothing keeps what it has in the likeliest scenario.
        hopeless = (result.percentile_losses >= 1) | ~problem.reachable
        allowed = np.where(hopeless, result.scenario_losses(0), result.percentile_losses)
        missing = np.where(hopeless, ROUNDING, problem.guarded_target - ROUNDING)
        missing[~problem.has_demand | (allowed >= 1)] = 0
        last = np.full(len(allowed), -1)
        for index, probability in enumerate(problem.probability):
            if missing.max(initial=0) <= 0:
                break
            counting = (missing > 0) & _does_as_well(result.scenario_losses(index), allowed)
            missing -= counting * probability
            last[counting] = index

        promised = cls(allowed, last, np.zeros(problem.arcs))

        def rates_in(index: int, state: State) -> Floats:
            return promised.rates(index, state, result.scenario_losses(index))

        scenarios = range(last.max(initial=-1) + 1)
        return cls(allowed, last, capacity_for(problem, scenarios, rates_in) * problem.unit)

    def rates(self, scenario: int, state: State, losses: Floats) -> Floats:
        """The floors in the problem's unit, given the plan's own losses in that scenario."""
        counting = (scenario <= self.last_scenario) & _does_as_well(losses, self.allowed_loss)
        return np.asarray(state.routable * counting * (1 - np.maximum(losses, self.allowed_loss)))

    def data(self, digest: str) -> dict[str, str]:
        """As JSON data that is good only for the plan with this digest."""
        values = np.concatenate([self.allowed_loss, self.last_scenario, self.set_aside])
        packed = zlib.compress(values.astype("<f8").tobytes())
        return {"plan": digest, "values": base64.b64encode(packed).decode()}

    @classmethod
    def restore(cls, data: object, problem: Problem, digest: str) -> Self | None:
        """None if the data is for another plan, or is damaged: it can be worked out again."""
        if not isinstance(data, dict) or data.get("plan") != digest:
            return None
        try:
            values = np.frombuffer(zlib.decompress(base64.b64decode(data["values"])), "<f8")
        except (KeyError, TypeError, ValueError, zlib.error):
            return None
        flows = problem.shape[1]
        if len(values) != 2 * flows + problem.arcs:
            return None
        allowed, last, set_aside = np.split(values, [flows, 2 * flows])
        return cls(allowed, last.astype(np.intp), set_aside)


def plan_digest(plan: Plan) -> str:
    """The same for two plans only if they answer alike, and owe their flows the same."""
    problem, network = plan.problem, plan.network
    words = [
        plan.scheme,
        plan.decisions(),
        repr(network.policy),
        [(link.id, link.sublinks) for link in network.links],
        [(sorted(scenario.failed), scenario.matrix) for scenario in problem.scenarios],
        [problem.unit, problem.usual_matrix, problem.hops.shape],
    ]
    digest = hashlib.sha256(json.dumps(words, sort_keys=True).encode())
    for array in (
        *(problem.capacity, problem.hops, problem.length, problem.demands, problem.probability),
        *(problem.flow_class, problem.availability, problem.class_weights),
    ):
        digest.update(array.tobytes())
    return digest.hexdigest()


def _does_as_well(losses: Floats, allowed: Floats) -> Mask:
    return np.asarray(losses <= allowed + SAME_SHARE / 100)


def _evaluate_enough(plan: Plan, workers: Workers) -> Evaluation:
    """Like ``evaluate``, but it stops once every flow that can has been whole for its target: no
    less likely scenario then changes what is promised."""
    problem = plan.problem
    missing = np.where(problem.has_demand & problem.reachable, problem.guarded_target - ROUNDING, 0)

    def losses() -> Iterator[tuple[Indices, Floats]]:
        every = range(len(problem.scenarios))
        for first in every[::_BATCH]:
            batch = every[first : first + _BATCH]
            for index, (flows, lost) in zip(batch, workers.map(_losses, plan, batch), strict=True):
                whole = np.full(len(missing), problem.probability[index])
                whole[flows] = 0
                missing[:] -= whole
                yield flows, lost
            workers.progress("Evaluating", batch.stop, len(every))
            if missing.max(initial=0) <= 0:
                return

    flows, lost = zip(*losses(), strict=True)
    scenarios = np.repeat(np.arange(len(flows)), [len(lossy) for lossy in flows])
    return Evaluation(plan, scenarios, np.concatenate(flows), np.concatenate(lost))


def _losses(plan: Plan, scenario: int) -> tuple[Indices, Floats]:
    """The flows that lose anything, and how much."""
    state = plan.problem.scenario_state(scenario)
    if isinstance(plan, ReactivePlan) and _fits(plan, state):
        losses = (~state.servable).astype(float)
    else:
        losses = plan.allocate(state).losses
    flows = np.flatnonzero(losses)
    return flows, losses[flows]


def _fits(plan: ReactivePlan, state: State) -> bool:
    """Such a plan carries all that fits. Showing that it fits is far quicker than routing it."""
    routes, rates = plan.routes, state.routable
    _, utilisation = routes.relieve(state, routes.pinning(state), rates)
    return utilisation <= 1 or routes.router(state, rates).fit()
