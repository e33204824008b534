"""What a plan's standing flows keep beside requests, under any tunnel scheme but ``bate``.

A flow is promised the percentile loss that ``evaluate`` finds for it. It *counts on* the likeliest
scenarios in which it does that well, as many as its availability needs. Its *floor* there is its
promised rate. Each arc sets aside enough that the floors of any one scenario can be routed.
Requests reserve only the rest, so in every scenario all floors and all reservations fit together.

A Flexile plan that promises no loss is not evaluated: its flows count on their critical scenarios.
"""

import base64
import hashlib
import json
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeGuard

import numpy as np

from nines.admission.set_aside import capacity_for
from nines.analysis.evaluation import Evaluation
from nines.arrays import Floats, Indices, Mask
from nines.errors import SolverError
from nines.problem import Problem, State
from nines.scenarios import ROUNDING
from nines.schemes import Plan
from nines.schemes.flexile.plan import FlexilePlan
from nines.schemes.reactive import ReactivePlan
from nines.solver import Router, Routes
from nines.tolerances import FEASIBILITY
from nines.workers import Workers

__all__ = ["Floors", "counted_losses", "plan_digest"]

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
        problem = plan.problem
        percentile_losses, losses_in = _losses_of(plan, workers or Workers())
        # A flow that is promised nothing keeps what it has in the likeliest scenario.
        unpromised = (percentile_losses >= 1) | ~problem.reachable
        allowed = np.where(unpromised, losses_in(0), percentile_losses)
        missing = np.where(unpromised, ROUNDING, problem.guarded_target - ROUNDING)
        missing[~problem.has_demand | (allowed >= 1)] = 0
        last = np.full(len(allowed), -1)
        for index, probability in enumerate(problem.probability):
            if missing.max(initial=0) <= 0:
                break
            counting = (missing > 0) & _does_as_well(losses_in(index), allowed)
            missing -= counting * probability
            last[counting] = index

        promised = cls(allowed, last, np.zeros(problem.arcs))

        def rates_in(index: int, state: State) -> Floats:
            return promised.rates(index, state, losses_in(index))

        scenarios = range(last.max(initial=-1) + 1)
        return cls(allowed, last, capacity_for(Routes(problem), scenarios, rates_in) * problem.unit)

    def rates(self, scenario: int, state: State, losses: Floats) -> Floats:
        """The floors in the problem's unit, given the ``counted_losses`` in that scenario."""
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


def counted_losses(plan: Plan, scenario: int, losses: Floats) -> Floats:
    """The plan's own losses in a scenario, but 1 for the flows that cannot count on it."""
    if scenario > 0 and _promises_no_loss(plan):
        return np.where(plan.choice.critical[scenario], losses, 1.0)
    return losses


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


class _Losses(NamedTuple):
    """The flows that lose anything in a scenario, and how much."""

    flows: Indices
    losses: Floats

    @classmethod
    def of(cls, losses: Floats) -> Self:
        flows = np.flatnonzero(losses)
        return cls(flows, losses[flows])


def _does_as_well(losses: Floats, allowed: Floats) -> Mask:
    return np.asarray(losses <= allowed + FEASIBILITY)


def _promises_no_loss(plan: Plan) -> TypeGuard[FlexilePlan]:
    return isinstance(plan, FlexilePlan) and bool(np.all(plan.choice.shares >= 1))


def _losses_of(plan: Plan, workers: Workers) -> tuple[Floats, Callable[[int], Floats]]:
    """Each flow's percentile loss, and its counted loss in the scenario with a given index."""
    if not _promises_no_loss(plan):
        result = _evaluate_enough(plan, workers)
        return result.percentile_losses, result.scenario_losses
    problem, likeliest = plan.problem, plan.problem.scenarios[0]
    first = plan.respond(likeliest.failed, matrix=likeliest.matrix).losses

    def losses_in(index: int) -> Floats:
        cut_off = ~problem.scenario_state(index).servable
        return counted_losses(plan, index, cut_off.astype(float)) if index else first

    return np.zeros_like(first), losses_in


def _evaluate_enough(plan: Plan, workers: Workers) -> Evaluation:
    """Like ``evaluate``, but it stops once every flow that can has been whole for its target: no
    less likely scenario then changes what is promised."""
    problem, every = plan.problem, range(len(plan.problem.scenarios))
    missing = np.where(problem.has_demand & problem.reachable, problem.guarded_target - ROUNDING, 0)
    found: list[_Losses] = []
    for first in every[::_BATCH]:
        batch = every[first : first + _BATCH]
        for index, losses in zip(batch, workers.map(_losses, plan, batch), strict=True):
            found.append(losses)
            whole = np.full(len(missing), problem.probability[index])
            whole[losses.flows] = 0
            missing -= whole
        workers.progress("Evaluating", batch.stop, len(every))
        if missing.max(initial=0) <= 0:
            break
    flows, lost = zip(*found, strict=True)
    scenarios = np.repeat(np.arange(len(flows)), [len(lossy) for lossy in flows])
    return Evaluation(plan, scenarios, np.concatenate(flows), np.concatenate(lost))


def _losses(plan: Plan, scenario: int) -> _Losses:
    state = plan.problem.scenario_state(scenario)
    if isinstance(plan, ReactivePlan) and _fits(plan, state):
        return _Losses.of((~state.servable).astype(float))
    return _Losses.of(plan.respond(state.failed, matrix=state.matrix).losses)


def _fits(plan: ReactivePlan, state: State) -> bool:
    """Such a plan carries all that fits. Showing that it fits is far quicker than routing it."""
    routes, rates = plan.routes, state.routable
    pinning, utilisation = routes.relieve(state, routes.pinning(state), rates)
    with suppress(SolverError):
        return utilisation <= 1 or Router(plan.problem, state, pinning, rates).fit()
    return False
