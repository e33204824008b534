"""The one interface behind which every scheme runs, in analysis and in the live controller."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, ClassVar, Self

from nines.allocation import Allocation, TunnelAllocation
from nines.errors import InputError, SolverError, unknown
from nines.model import Network
from nines.presentation import Presentable
from nines.problem import Problem, State
from nines.schemes.guards import SchemeError, attributed_to, infeasibility, is_built_in
from nines.solver import waterfill
from nines.workers import Workers

__all__ = ["Effort", "Method", "Plan", "Promise"]


class Method(StrEnum):
    """How ``flexile`` searches for critical scenarios."""

    AUTO = "auto"
    """The fast method, then the decomposition for any gap that it leaves."""
    FAST = "fast"
    DECOMPOSITION = "decomposition"
    MIP = "mip"


@dataclass(frozen=True, kw_only=True)
class Effort:
    """How hard, and where, to look for a plan."""

    method: Method = Method.AUTO
    """How ``flexile`` searches."""
    time_limit: float = 60.0
    """Seconds after which to settle for the best plan so far."""
    gap: float = 5e-5
    """A loss this close to its lower bound is good enough."""
    workers: Workers = field(default_factory=Workers)
    """From ``open_workers``. By default the work stays in the calling thread."""
    previous: "Plan | None" = None
    """A plan for a similar network to start from."""

    def __post_init__(self) -> None:
        if self.method not in tuple(Method):
            raise InputError(unknown("method", str(self.method), [kind.value for kind in Method]))
        object.__setattr__(self, "method", Method(self.method))
        if math.isnan(self.time_limit + self.gap) or min(self.time_limit, self.gap) < 0:
            raise InputError("the time limit and the gap cannot be negative")


@dataclass(frozen=True, slots=True)
class Promise:
    """Every flow of the class loses at most ``percentile_loss``, ``availability`` of the time."""

    name: str
    """The class's."""
    availability: float
    percentile_loss: float
    reachable_loss: float
    """The same over the flows that are connected often enough to meet the target at all."""
    lower_bound: float = 0.0
    """No plan on these tunnels does better and keeps the promises to higher classes."""
    reachable_bound: float = 0.0
    """The same bound for ``reachable_loss``."""

    @property
    def gap(self) -> float:
        """How far the loss of the reachable flows may be from the best possible."""
        return max(self.reachable_loss - self.reachable_bound, 0.0)


class Plan(Presentable, ABC):
    """What a scheme decides ahead of time, and how it then answers failures.

    A scheme is a subclass. It defines ``allocate``, and if it decides anything ahead of time also
    ``make``, ``decisions`` and ``restore``. A plan can be pickled, and ``respond`` may be called
    from several threads.

    Tables of ``records``: classes.
    """

    scheme: ClassVar[str]
    """The scheme's name. It is not inherited: a class that sets none goes by its own name."""
    settings_used: ClassVar[frozenset[str]] = frozenset()
    """Which of gamma, margin, strict_priority, failures and weight make a difference to it."""
    uses_tunnels: ClassVar[bool] = True
    """Whether every answer is a ``TunnelAllocation``, which VxLAN and requests need."""
    compared_by_default: ClassVar[bool] = True
    """Whether a comparison includes this scheme unasked, if it is built in and uses tunnels."""

    promises: tuple[Promise, ...] | None = None
    """Known ahead only to schemes that plan for percentiles; ``evaluate`` finds them for any."""
    objective: float | None = None
    """The one number that the scheme minimises, if there is one."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "scheme" not in vars(cls):  # Under its parent's name, its plans would load as those.
            cls.scheme = cls.__name__

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        """The planned network as arrays."""

    @property
    def network(self) -> Network:
        """The planned network, with every flow's tunnels listed."""
        return self.problem.network

    @classmethod
    def make(cls, problem: Problem, effort: Effort) -> Self:
        """The offline phase. The default suits a scheme that decides everything on failure."""
        return cls(problem)

    def respond(self, failed: Iterable[str] = (), *, matrix: str | None = None) -> Allocation:
        """The allocation while these links are down, whether or not the plan foresaw it.

        If the solver fails, the answer is only feasible, and its ``fallback`` says so. A scheme
        that is not built in, and fails or gives an impossible answer, raises ``SchemeError``.
        """
        state = self.problem.state(failed, matrix)
        if is_built_in(type(self)):
            return self._answer(state)
        situation = f"with {', '.join(sorted(state.failed)) or 'no link'} down"
        with attributed_to(type(self), situation):
            allocation = self._answer(state)
            if fault := infeasibility(allocation, state):
                raise SchemeError(f"{situation}, {self.scheme} {fault}")
        return allocation

    def respond_or_fall_back(self, failed: frozenset[str]) -> Allocation:
        """For a live network, where a failure needs an answer even if the scheme is faulty."""
        try:
            return self.respond(failed)
        except SchemeError as error:
            allocation = Plan.allocate_without_solver(self, self.problem.state(failed))
            allocation.fallback = str(error)
            return allocation

    def _answer(self, state: State) -> Allocation:
        try:
            return self.allocate(state)
        except SolverError as error:
            allocation = self.allocate_without_solver(state)
            allocation.fallback = str(error) or "the solver failed"
            return allocation

    @abstractmethod
    def allocate(self, state: State) -> Allocation:
        """The online phase: a function of the plan and the state alone."""

    def allocate_without_solver(self, state: State) -> Allocation:
        """The fallback. The default fills the tunnels class by class."""
        return TunnelAllocation(self.problem, state, waterfill(self.problem, state))

    def decisions(self) -> dict[str, Any]:
        """What ``make`` worked out, as JSON data."""
        return {}

    @classmethod
    def restore(cls, problem: Problem, decisions: Mapping[str, Any]) -> Self:
        """The inverse of ``decisions``. Damaged ones raise ``ValueError`` or ``KeyError``."""
        return cls(problem)

    def figures(self) -> dict[str, float]:
        """The scheme's own numbers, to report beside the losses."""
        return {} if self.objective is None else {"objective": self.objective}
