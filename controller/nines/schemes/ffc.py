"""Forward fault correction (Liu et al., SIGCOMM 2014): no congestion under any ``k`` failures."""

import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np

from nines.arrays import Floats, Indices
from nines.errors import SolverError
from nines.problem import Problem, State
from nines.schemes.base import Effort
from nines.schemes.reserved import ReservationColumns, ReservedPlan, stored_array
from nines.solver import Entries, Program, TimeLimitError
from nines.tolerances import FITS, NOISE, SAME_SHARE

__all__ = ["FfcPlan"]

_DEFAULT_FAILURES = 1
_LEAST_WEIGHT = NOISE / SAME_SHARE


class FfcPlan(ReservedPlan):
    """Each flow keeps its grant while no more than ``k`` links or sub-links are down. A flow
    that ``k`` failures can cut off is therefore granted nothing."""

    scheme = "ffc"
    settings_used = frozenset({"failures"})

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

        The paper bounds the number of tunnels that ``k`` failures can take. Listing the failure
        patterns instead grants no less, and more where a flow's tunnels share links.
        """
        deadline = time.monotonic() + effort.time_limit
        flows, survival = _worst_cases(problem, deadline)
        peak = problem.peak_demand.copy()  # Less what it could not get even if it were alone.
        np.minimum.at(peak, flows, (survival * problem.width[:, flows]).sum(axis=0))
        program = Program()
        reservations = ReservationColumns(problem, program, peak)
        grants = program.add_columns(len(peak), upper=1)
        rows = np.arange(len(flows))
        surviving = reservations.carried(flows, survival)
        program.add_rows(len(rows), surviving, Entries(rows, grants[flows], -1), lower=0)

        def assured(shares: Floats) -> Floats:
            least = np.ones(len(peak))
            np.minimum.at(least, flows, (survival * shares[:, flows]).sum(axis=0))
            return least

        kept = _KeptGrants(program, grants)
        shares, timed_out = reservations.even_shares(), True
        with suppress(TimeLimitError):
            for rank in np.unique(problem.flow_class[peak > 0]):
                sizes = peak * (problem.flow_class == rank)
                program.set_cost(grants, -sizes)
                shares = reservations.shares(kept.solve(deadline))
                kept.keep(sizes, assured(shares))
            program.set_cost(grants, 0)
            costs = problem.length * reservations.units / (problem.length.max(initial=0) or 1)
            program.set_cost(reservations.columns.ravel(), costs.ravel())
            shares = reservations.shares(kept.solve(deadline))
            timed_out = False
        possible = peak / np.where(problem.has_demand, problem.peak_demand, 1)
        return cls(problem, shares * peak, assured(shares) * possible, timed_out)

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


class _KeptGrants:
    """Keeps each class's total grant while the program goes on to other objectives."""

    def __init__(self, program: Program, grants: Indices) -> None:
        self._program, self._grants = program, grants
        self._rows: list[int] = []
        self._granted = np.zeros(len(grants))

    def keep(self, sizes: Floats, granted: Floats) -> None:
        """Flows that would be lost in the rounding of the sum get a sum of their own."""
        self._granted = np.where((sizes > 0) | (self._granted > 0), granted, 0)
        while sizes.any():
            weights = sizes / sizes.max()
            weights[weights < _LEAST_WEIGHT] = 0
            total = Entries(0, self._grants, weights)
            self._rows += self._program.add_rows(1, total, lower=weights @ granted).tolist()
            sizes = np.where(weights > 0, 0, sizes)

    def solve(self, deadline: float) -> Floats:
        """An optimal total leaves the solver no room for error. If that defeats it, each flow keeps
        its own grant instead, less a share too small to count as loss."""
        try:
            return self._program.solve(deadline - time.monotonic()).values
        except TimeLimitError:
            raise
        except SolverError:
            self._program.set_row_bounds(np.array(self._rows, np.intp), -np.inf, np.inf)
            self._program.set_bounds(self._grants, (self._granted - FITS).clip(min=0), 1)
            return self._program.solve(deadline - time.monotonic()).values


def _failures(problem: Problem) -> int:
    failures = problem.network.policy.failures
    return _DEFAULT_FAILURES if failures is None else failures


def _worst_cases(problem: Problem, deadline: float) -> tuple[Indices, Floats]:
    """For each way that failures can hit a flow: the flow, and what survives of each tunnel."""
    slots, flows = problem.shape
    patterns = [_failure_patterns(problem, flow, deadline) for flow in range(flows)]
    owners = np.repeat(np.arange(flows), [len(own) for own in patterns])
    return owners, np.array([pattern for own in patterns for pattern in own]).reshape(-1, slots).T


def _failure_patterns(problem: Problem, flow: int, deadline: float) -> list[tuple[float, ...]]:
    """A knapsack over the flow's links. Of links that carry the same tunnels, only the one with
    the fewest sub-links matters; and one that carries a subset of another's does less harm."""
    budget, links = _failures(problem), problem.network.links
    carried: dict[int, set[int]] = {}
    for slot, tunnel in enumerate(problem.tunnels[flow]):
        for link in tunnel:
            carried.setdefault(problem.network.link_index[link], set()).add(slot)
    kinds = dict.fromkeys((frozenset(slots), links[k].sublinks) for k, slots in carried.items())

    failures_needed = {tuple(map(float, problem.usable[:, flow])): 0}
    for slots, sublinks in kinds:
        if any(slots <= more and sublinks >= n for more, n in kinds.keys() - {(slots, sublinks)}):
            continue
        if len(failures_needed) > 1000 and time.monotonic() > deadline:
            raise TimeLimitError("ffc ran out of time; give it fewer failures or fewer tunnels")
        for pattern, failures in list(failures_needed.items()):
            for down in range(1, min(sublinks, budget - failures) + 1):
                left = 1 - down / sublinks
                hit = tuple(min(x, left) if slot in slots else x for slot, x in enumerate(pattern))
                failures_needed[hit] = min(failures_needed.get(hit, budget), failures + down)
    return list(failures_needed)
