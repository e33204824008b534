"""A scheme's plan for each network, asked the same questions in several ways."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property, partial
from math import isclose, isfinite, nan
from pathlib import Path

from nines.allocation import Allocation, TunnelAllocation
from nines.conformance.answers import Answer, answer_of, answers_elsewhere, answers_to, situation
from nines.conformance.arithmetic import SAME_LOSS, faults_of, losses_over_time, value_at_risk
from nines.conformance.networks import standard_networks
from nines.errors import InputError, SolverError
from nines.formats.plan_file import parse_plan, plan_text
from nines.model import Network, Scenario
from nines.pickling import dumps
from nines.problem import Problem
from nines.scenarios import list_scenarios
from nines.schemes import Effort, Plan, Scheme, make_plan, scheme_class
from nines.threads import single_threaded_blas

__all__ = ["Check", "Fault", "check_scheme"]

_THREADS = 4
_SAME_RATE = 1e-7
"""Of a flow's demand."""


class Check(StrEnum):
    """What a scheme is checked for."""

    PLANS = "plans"
    """It makes a plan for the network that it was given, and its figures are numbers."""
    FEASIBLE = "feasible"
    """Every answer keeps to live links, capacities and demands, and states its losses truly."""
    PROMISES = "promises"
    """Its answers keep whatever it promises."""
    DETERMINISTIC = "deterministic"
    """An answer does not depend on earlier questions, on other threads or on chance."""
    PICKLES = "pickles"
    """A copy in another process answers alike, as the workers and the controller need."""
    RESTORES = "restores"
    """A plan that is saved and loaded answers and promises alike."""


@dataclass(frozen=True)
class Fault:
    """A ``message`` on the first thing that one ``check`` found wrong on the named ``network``."""

    check: Check
    network: str
    message: str

    def __str__(self) -> str:
        return f"{self.check}: on {self.network}, {self.message}"


@single_threaded_blas()
def check_scheme(
    scheme: Scheme, *, networks: Iterable[Network] | None = None, effort: Effort | None = None
) -> list[Fault]:
    """The faults of a scheme, given by name or as a class; none if it conforms.

    It plans each network, by default five small ones, and answers every scenario and a few
    unforeseen failures. Where it cannot plan or answer, the later checks are left out.
    """
    effort = effort or Effort()
    networks = standard_networks() if networks is None else list(networks)
    if not networks:
        raise InputError("there is no network to check the scheme on")
    faults: list[Fault] = []
    travelling: list[_Subject] = []
    for done, network in enumerate(networks):
        effort.workers.progress("Checking", done, len(networks))
        Problem(network).scenarios  # noqa: B018 - A bad network is not the scheme's fault.
        subject = _Subject(scheme, network, effort, faults)
        if subject.passes(Check.PLANS, subject.planning) and subject.passes(
            Check.FEASIBLE, subject.feasibility
        ):
            subject.passes(Check.PROMISES, subject.promises)
            # The copies of a plan that disagrees with itself would only repeat that.
            if subject.passes(Check.DETERMINISTIC, subject.determinism):
                subject.passes(Check.RESTORES, subject.restoring)
                if subject.passes(Check.PICKLES, subject.pickling):
                    travelling.append(subject)
    copies = answers_elsewhere([(dumps(each.plan), each.questions) for each in travelling])
    for subject, answers in zip(travelling, copies, strict=True):
        subject.passes(Check.PICKLES, partial(subject.differences, answers, "in another process"))
    return faults


class _Subject:
    """One network's plan. Each check yields what it finds wrong, or raises."""

    def __init__(
        self, scheme: Scheme, network: Network, effort: Effort, faults: list[Fault]
    ) -> None:
        self.scheme, self.kind = scheme, scheme_class(scheme)
        self.network, self.effort, self.faults = network, effort, faults
        self.scenarios = list_scenarios(network)
        links = [link.id for link in network.links]
        usual = self.scenarios[0].matrix if self.scenarios else None
        self.questions = [
            *self.scenarios,
            *(
                Scenario(network.outage(failed), 0.0, matrix=usual)
                for failed in (links[::3], links[1::2], links)
            ),
        ]

    def passes(self, check: Check, findings: Callable[[], Iterator[str]]) -> bool:
        try:
            message = next(findings(), None)
        except (InputError, SolverError) as error:
            message = str(error)
        except Exception as error:
            message = f"{type(error).__name__}: {error}"
        if message is not None:
            self.faults.append(Fault(check, self.network.name, message))
        return message is None

    @cached_property
    def plan(self) -> Plan:
        return make_plan(self.network, self.kind, effort=self.effort)

    @cached_property
    def allocations(self) -> list[Allocation]:
        return [self.plan.respond(each.failed, matrix=each.matrix) for each in self.questions]

    def planning(self) -> Iterator[str]:
        if _without_tunnels(self.plan.network) != _without_tunnels(self.network):
            yield "the plan's network differs from the given one in more than its tunnels"
        for name, value in self.plan.figures().items():
            if not (isinstance(name, str) and isinstance(value, int | float) and isfinite(value)):
                yield f"the figure {name!r} is {value!r}, not a finite int or float"

    def feasibility(self) -> Iterator[str]:
        for question, allocation in zip(self.questions, self.allocations, strict=True):
            if self.kind.uses_tunnels and not isinstance(allocation, TunnelAllocation):
                yield "an answer is no TunnelAllocation, so the class needs uses_tunnels = False"
            for fault in faults_of(allocation, self.network, question):
                yield f"{situation(question)}: {fault}"

    def promises(self) -> Iterator[str]:
        network, promises = self.network, self.plan.promises
        if promises is None:
            return
        targets = [(each.name, each.availability) for each in network.classes]
        if [(promise.name, promise.availability) for promise in promises] != targets:
            yield "there must be one promise for each class, in order, with its availability"
        losses = [each.losses.tolist() for each in self.allocations[: len(self.scenarios)]]
        by_flow, probabilities = losses_over_time(network, self.scenarios, losses)
        by_class = {promise.name: promise for promise in promises}
        for flow, own, reachable in zip(
            network.flows, by_flow, self.plan.problem.reachable, strict=True
        ):
            promise = by_class[flow.traffic_class]
            promised = min(promise.percentile_loss, promise.reachable_loss if reachable else 1)
            loss = value_at_risk(own, probabilities, promise.availability)
            if not loss <= promised + SAME_LOSS:
                yield f"{flow.key} is promised a loss of {promised:.6g}, but loses {loss:.6g}"

    def determinism(self) -> Iterator[str]:
        backwards = answers_to(self.plan, self.questions[::-1])
        yield from self.differences(backwards[::-1], "when asked again")
        with ThreadPoolExecutor(_THREADS) as threads:
            answers = threads.map(lambda each: answers_to(self.plan, [each])[0], self.questions)
            yield from self.differences(list(answers), "from several threads")

    def restoring(self) -> Iterator[str]:
        loaded = parse_plan(plan_text(self.plan), Path("the saved plan"), self.kind)
        # Backwards, which shows up a cache that lets earlier answers shape later ones.
        answers = answers_to(loaded, self.questions[::-1])[::-1]
        yield from self.differences(answers, "once saved and loaded")
        before, after = _statements(self.plan), _statements(loaded)
        for name in before | after:
            if not isclose(before.get(name, nan), after.get(name, nan), abs_tol=_SAME_RATE):
                yield f"{name} is {before.get(name)}, but {after.get(name)} once saved and loaded"

    def pickling(self) -> Iterator[str]:
        # The controller, which runs only installed schemes, uses the stricter standard pickler.
        pickled = pickle.dumps if isinstance(self.scheme, str) else dumps
        problem = pickle.loads(pickled(self.plan)).problem
        copies = (pickle.loads(pickled(each)).attach(problem) for each in self.allocations)
        yield from self.differences(list(map(answer_of, copies)), "once pickled")

    def differences(self, answers: list[Answer] | str, when: str) -> Iterator[str]:
        if isinstance(answers, str):
            yield f"it fails {when}: {answers}"
            return
        for question, first, other in zip(self.questions, self.allocations, answers, strict=True):
            own = answer_of(first)
            for key, path in own | other:
                rates = own.get((key, path), 0.0), other.get((key, path), 0.0)
                demand = first.demands[self.network.flow_index[key]]
                if not abs(rates[0] - rates[1]) <= _SAME_RATE * demand:
                    yield (
                        f"{situation(question)}: {key} sends {rates[0]:.9g} over "
                        f"{', '.join(path)}, but {rates[1]:.9g} {when}"
                    )


def _without_tunnels(network: Network) -> Network:
    return replace(network, flows=tuple(replace(flow, tunnels=None) for flow in network.flows))


def _statements(plan: Plan) -> dict[str, float]:
    promised = {f"the promise to {each.name}": each.percentile_loss for each in plan.promises or ()}
    return promised | {f"the figure {name}": value for name, value in plan.figures().items()}
