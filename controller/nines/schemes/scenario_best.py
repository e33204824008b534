"""ScenBest-Multi (Flexile §6.3): the fairest answer to each scenario, taken on its own.

Class by class, losses are max-min fair. Higher classes keep their rates but not their routes.
"""

from nines.problem import State
from nines.schemes.reactive import ReactivePlan
from nines.solver import Router, fill_fairly

__all__ = ["ScenarioBestPlan"]


class ScenarioBestPlan(ReactivePlan):
    scheme = "scenario-best"

    def ration(self, state: State) -> Router:
        router = self.routes.router(state)
        for rank in range(len(self.problem.availability)):
            fill_fairly(router, self.problem.flow_class == rank)
        return router
