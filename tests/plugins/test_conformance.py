"""Every built-in scheme conforms, and each kind of fault is found."""

import itertools
import os
import threading

import numpy as np
import pytest

from nines import SCHEMES, InputError, Promise, evaluate, load_network, make_plan
from nines.conformance import check_scheme
from nines.schemes import Plan, Problem, SchemeError, TunnelAllocation
from nines.schemes.segments.plan import EcmpPlan
from nines.schemes.smore import SmorePlan
from nines.solver import waterfill

TRIANGLE = load_network("example:triangle")


class Sound(Plan):
    def allocate(self, state):
        return TunnelAllocation(self.problem, state, self.split(state))

    def split(self, state):
        return waterfill(self.problem, state)


class Overloads(Sound):
    def split(self, state):
        return (state.live & (state.live.cumsum(axis=0) == 1)) * state.demand


class OverloadsSlightly(Sound):
    def split(self, state):
        return super().split(state) * (1 + 1e-6 * (len(state.failed) == 1))


class UsesDeadLinks(Sound):
    def split(self, state):
        return super().split(self.problem.state())


class ExceedsDemand(Sound):
    def split(self, state):
        return super().split(state) * 2


class Raises(Sound):
    def split(self, state):
        return super().split(state) * {0: 1, 1: 1}[len(state.failed)]


class ReturnsAnArray(Sound):
    def allocate(self, state):
        return self.split(state)


class HidesItsPaths(EcmpPlan):
    uses_tunnels = True


class CannotPlan(Sound):
    @classmethod
    def make(cls, problem, effort):
        return 1 / 0


class PlansForLess(Sound):
    @classmethod
    def make(cls, problem, effort):
        return cls(Problem(problem.network.with_demands_scaled(0.5)))


class HasNoFigure(Sound):
    objective = float("nan")


class PromisesTooMuch(SmorePlan):
    promises = (Promise("gold", 0.99, 0.0, 0.0),)


class Remembers(Sound):
    def __init__(self, problem):
        super().__init__(problem)
        self.calls = itertools.count(1)

    def split(self, state):
        return super().split(state) / next(self.calls)


class HoldsALock(Sound):
    def __init__(self, problem):
        super().__init__(problem)
        self.lock = threading.Lock()


class DependsOnItsProcess(Sound):
    def __init__(self, problem):
        super().__init__(problem)
        self.maker = os.getpid()

    def split(self, state):
        return super().split(state) / (1 + (os.getpid() == self.maker))


class ForgetsItsDecisions(Sound):
    share = 1.0

    @classmethod
    def make(cls, problem, effort):
        plan = cls(problem)
        plan.share = 0.5
        return plan

    def split(self, state):
        return super().split(state) * self.share


class ForgetsItsPromise(Sound):
    @classmethod
    def make(cls, problem, effort):
        plan = cls(problem)
        plan.promises = (Promise("gold", 0.99, 1.0, 1.0),)
        return plan


class DecidesInArrays(Sound):
    def decisions(self):
        return {"shares": np.ones(2)}


@pytest.mark.parametrize("scheme", [*SCHEMES, Sound])
@pytest.mark.slow
def test_it_conforms(scheme):
    assert check_scheme(scheme) == []


@pytest.mark.parametrize(
    ("scheme", "check", "words"),
    [
        (Overloads, "feasible", "sends 20"),
        (OverloadsSlightly, "feasible", "and has room for 10"),
        (UsesDeadLinks, "feasible", "on a tunnel that is down"),
        (ExceedsDemand, "feasible", "more than its demand"),
        (Raises, "feasible", "KeyError: 2"),
        (ReturnsAnArray, "feasible", "not an Allocation"),
        (HidesItsPaths, "feasible", "needs uses_tunnels = False"),
        (CannotPlan, "plans", "ZeroDivisionError"),
        (PlansForLess, "plans", "network differs"),
        (HasNoFigure, "plans", "'objective' is nan"),
        (PromisesTooMuch, "promises", "is promised a loss of 0, but loses 0.5"),
        (Remembers, "deterministic", "when asked again"),
        (HoldsALock, "pickles", "cannot pickle"),
        (DependsOnItsProcess, "pickles", "in another process"),
        (ForgetsItsDecisions, "restores", "once saved and loaded"),
        (ForgetsItsPromise, "restores", "the promise to gold is 1.0, but None"),
        (DecidesInArrays, "restores", "not JSON serializable"),
    ],
)
@pytest.mark.slow
def test_a_fault_is_found_by_its_own_check_alone(scheme, check, words):
    (fault,) = check_scheme(scheme, networks=[TRIANGLE])
    assert (fault.check, fault.network) == (check, "triangle")
    assert words in fault.message


def test_nothing_passes_for_want_of_a_network():
    with pytest.raises(InputError, match="no network"):
        check_scheme(Overloads, networks=[])


def test_an_overload_is_never_evaluated_as_no_loss():
    with pytest.raises(SchemeError, match=r"with A-B down, Overloads sends .* over A-C"):
        evaluate(make_plan(TRIANGLE, Overloads))


def test_an_exception_names_the_schemes_line_and_keeps_its_cause():
    with pytest.raises(
        SchemeError, match=r"CannotPlan failed to plan: .*conformance.py:\d"
    ) as info:
        make_plan(TRIANGLE, CannotPlan)
    assert isinstance(info.value.__cause__, ZeroDivisionError)
