"""A scheme that decides nothing ahead of time, and only says how to share a shortage."""

from nines.schemes import ReactivePlan, Router, State


class InTurnPlan(ReactivePlan):
    """Each class in turn gets the largest share of its demand that all its flows can have."""

    scheme = "in-turn"

    def ration(self, state: State) -> Router:
        router = self.routes.router(state)
        for rank in range(len(self.network.classes)):
            router.grow(state.routable * (self.problem.flow_class == rank), limit=1.0)
        return router
