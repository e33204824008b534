"""The frame for schemes that choose each flow's rate anew when links fail."""

from abc import abstractmethod
from functools import cached_property

from nines.allocation import TunnelAllocation
from nines.arrays import Floats
from nines.errors import SolverError
from nines.problem import Problem, State
from nines.schemes.base import Plan
from nines.solver import Router, Routes

__all__ = ["ReactivePlan", "ReroutingPlan"]


class ReroutingPlan(Plan):
    """Routes each state anew, knowing how it routes the network with nothing failed."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.routes = Routes(problem)

    @abstractmethod
    def route(self, state: State, usual: Floats | None) -> Floats:
        """Each tunnel's rate. ``usual`` is None where that is being asked for, or cannot be had."""

    def allocate(self, state: State) -> TunnelAllocation:
        return TunnelAllocation(self.problem, state, self.split(state))

    def split(self, state: State) -> Floats:
        if not state.failed and state.matrix == self.problem.usual_matrix:
            return self._usual
        try:
            usual = self._usual
        except SolverError:  # That is no reason not to solve this state.
            usual = None
        return self.route(state, usual)

    @cached_property
    def _usual(self) -> Floats:
        return self.route(self.problem.state(), None)


class ReactivePlan(ReroutingPlan):
    """Carries everything when it fits, and asks the scheme how to share when it does not. Either
    way the rates stay on the tunnels they have with nothing failed, else on the shortest."""

    routes: Routes
    """Gives a ``Router`` for any state."""

    @abstractmethod
    def ration(self, state: State) -> Router:
        """A router that holds the rates for a state in which not all the demand fits."""

    def route(self, state: State, usual: Floats | None) -> Floats:
        if router := self.routes.settle(state, state.routable, usual):
            return router.split()
        router = self.ration(state)
        return (self.routes.settle(state, router.rates, usual) or router).split()
