"""Forward fault correction (Liu et al., SIGCOMM 2014): no congestion under any ``k`` failures."""

import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np

from nines.arrays import Floats, Indices
from nines.problem import Problem, State
from nines.schemes.base import Effort
from nines.schemes.reserved import ReservationColumns, ReservedPlan, stored_array
from nines.solver import Entries, Program, TimeLimitError

__all__ = ["FfcPlan"]

_DEFAULT_FAILURES = 1


class FfcPlan(ReservedPlan):
    """Each flow keeps its grant while no more than ``k`` links or sub-links are down. A flow
    that ``k`` failures can cut off is therefore granted nothing."""

    scheme = "ffc"
    heeds = frozenset({"failures"})

    def __init__(
        self, problem: Problem, reserved: Floats, grants: Floats, timed_out: bool = False
    ) -> None:
        """``grants`` are shares of each flow's peak demand."""
        super().__init__(problem, reserved)
        self.grants, self.timed_out = grants, timed_out
        self._peak = problem.peak_demand

    @classmethod
    def make(cls, problem: Problem, effort: Effort) -> Self:
        """Class by class, maximise the sum of the grants; then reserve as little as that needs.

        for each flow and each way that k failures hit it:  grant <= surviving reservations

        The paper bounds the number of tunnels that ``k`` failures can take. Listing the ways
        instead grants no less, and more where a flow's tunnels share links.
        """
        deadline = time.monotonic() + effort.time_limit
        program, peak = Program(), problem.peak_demand
        reservations = ReservationColumns(problem, program)
        grants = program.add_columns(len(peak), upper=1)
        flows, survival = _worst_cases(problem, deadline)
        rows = np.arange(len(flows))
        surviving = Entries(rows, reservations.columns[:, flows], survival)
        program.add_rows(len(rows), surviving, Entries(rows, grants[flows], -1), lower=0)

        shares, timed_out = reservations.even_shares(), True
        with suppress(TimeLimitError):
            for rank in np.unique(problem.flow_class[peak > 0]):
                sizes = peak * (problem.flow_class == rank)
                program.set_cost(grants, -sizes)
                values = program.solve(deadline - time.monotonic()).values
                shares = reservations.shares(values)
                program.add_rows(1, Entries(0, grants, sizes), lower=sizes @ values[grants])
            program.set_cost(grants, 0)
            costs = problem.length * peak / (problem.length.max(initial=0) or 1)
            program.set_cost(reservations.columns.ravel(), costs.ravel())
            shares = reservations.shares(program.solve(deadline - time.monotonic()).values)
            timed_out = False

        assured = np.ones(len(peak))
        np.minimum.at(assured, flows, (survival * shares[:, flows]).sum(axis=0))
        return cls(problem, shares * peak, assured, timed_out)

    def granted(self, state: State) -> Floats:
        return np.minimum(state.demand, self.grants * self._peak)

    def figures(self) -> dict[str, float]:
        total = self._peak.sum()
        share = float(self.grants @ self._peak / total) if total else 1.0
        figures = {"failures": _failures(self.problem), "granted_share": share}
        return figures | ({"timed_out": 1} if self.timed_out else {})

    def decisions(self) -> dict[str, Any]:
        return super().decisions() | {"grants": self.grants.tolist(), "timed_out": self.timed_out}

    @classmethod
    def restore(cls, problem: Problem, decisions: Mapping[str, Any]) -> Self:
        grants = stored_array(decisions["grants"], problem.flow_class.shape, 1)
        reserved = cls.stored_reservations(problem, decisions)
        return cls(problem, reserved, grants, bool(decisions["timed_out"]))


def _failures(problem: Problem) -> int:
    failures = problem.network.policy.failures
    return _DEFAULT_FAILURES if failures is None else failures


def _worst_cases(problem: Problem, deadline: float) -> tuple[Indices, Floats]:
    """For each way that failures hit a flow: the flow, and what survives of each tunnel."""
    slots, flows = problem.shape
    ways = [_ways_to_hit(problem, flow, deadline) for flow in range(flows)]
    owners = np.repeat(np.arange(flows), [len(own) for own in ways])
    return owners, np.array([way for own in ways for way in own]).reshape(-1, slots).T


def _ways_to_hit(problem: Problem, flow: int, deadline: float) -> list[tuple[float, ...]]:
    """A knapsack over the flow's links. Of links that carry the same tunnels, only the one with
    the fewest sub-links matters; and one that carries a subset of another's does less harm."""
    budget, links = _failures(problem), problem.network.links
    carried: dict[int, set[int]] = {}
    for slot, tunnel in enumerate(problem.tunnels[flow]):
        for link in tunnel:
            carried.setdefault(problem.network.link_index[link], set()).add(slot)
    kinds = dict.fromkeys((frozenset(slots), links[k].sublinks) for k, slots in carried.items())

    spent = {tuple(map(float, problem.usable[:, flow])): 0}
    for slots, sublinks in kinds:
        if any(slots <= more and sublinks >= n for more, n in kinds.keys() - {(slots, sublinks)}):
            continue
        if len(spent) > 1000 and time.monotonic() > deadline:
            raise TimeLimitError("ffc ran out of time; give it fewer failures or fewer tunnels")
        for way, failures in list(spent.items()):
            for down in range(1, min(sublinks, budget - failures) + 1):
                left = 1 - down / sublinks
                hit = tuple(min(x, left) if slot in slots else x for slot, x in enumerate(way))
                spent[hit] = min(spent.get(hit, budget), failures + down)
    return list(spent)
