"""SMORE's rate adaptation (Kumar et al., NSDI 2018), as the Flexile paper models it.

After a failure the splits are re-optimised for the least maximum link utilisation, and every
connected flow, whatever its class, gets the same share of its demand: min(1, 1 / MLU).
"""

from nines.problem import State
from nines.schemes.reactive import ReactivePlan
from nines.solver import Router

__all__ = ["SmorePlan"]


class SmorePlan(ReactivePlan):
    scheme = "smore"

    def ration(self, state: State) -> Router:
        router = self.routes.router(state)
        router.grow(state.routable, 1.0)
        return router
