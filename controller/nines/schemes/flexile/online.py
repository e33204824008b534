"""The critical-flow-aware allocation of §4.3."""

from collections.abc import Iterator

from nines.arrays import Floats
from nines.problem import Problem, State
from nines.solver import Router, Routes, fill_fairly

__all__ = ["common_share", "floors_in_order", "ration"]


def common_share(routes: Routes, state: State) -> float:
    """The share that the gamma bound of §4.4 gives every connected flow, critical or not."""
    gamma = routes.problem.network.policy.gamma
    if gamma is None:
        return 0.0
    return max(routes.router(state).grow(state.routable, 1.0) - gamma, 0.0)


def ration(routes: Routes, state: State, promised: Floats, classes: int | None = None) -> Router:
    """Give flows their promised shares, then fill the first ``classes`` classes fairly in turn.

    The promises to all classes come first, unless priority is strict: then a class's come after
    everything that higher classes can use.
    """
    problem = routes.problem
    router = routes.router(state)

    def raise_to(shares: Floats | float) -> None:
        router.grow((shares * state.routable - router.rates).clip(min=0), 1.0)

    raise_to(common_share(routes, state))
    if not problem.network.policy.strict_priority:
        raise_to(promised)
    for rank in range(len(problem.availability) if classes is None else classes):
        members = problem.flow_class == rank
        if problem.network.policy.strict_priority:
            raise_to(promised * members)
        fill_fairly(router, members)
    return router


def floors_in_order(problem: Problem, promised: Floats) -> Iterator[Floats]:
    """The shares to fill one after the other where it is not sure that all promises can be kept."""
    for rank in range(len(problem.availability)):
        members = problem.flow_class == rank
        yield promised * members
        if problem.network.policy.strict_priority:
            yield members.astype(float)
