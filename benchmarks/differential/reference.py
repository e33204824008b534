"""The definitions, written as one mixed-integer program for scipy. Of the library it uses only the
network's fields.

    for each scenario and arc:   the tunnels' rates <= the surviving part of capacity + added
    for each scenario and flow:  its rate >= demand * its class's share, unless it is dropped
                                 its rate >= demand * the scenario's gamma floor
    for each flow:               it is served and not dropped for as long as its target
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from nines import Flow, Network, TrafficMatrix

__all__ = ["Arc", "Case", "Reference", "arcs_of"]

Arc = tuple[str, str]
"""A link's id, and the site that it is entered from."""

_ROUNDING = 1e-12
_OPTIMAL, _INFEASIBLE = 0, 2


class Case(NamedTuple):
    """A scenario."""

    probability: float
    surviving: Mapping[str, float]
    """The part of each link's capacity that is left."""
    failed: list[str]
    matrix: str | None
    demands: list[float]


def arcs_of(network: Network, flow: Flow, tunnel: Sequence[str]) -> Iterator[Arc]:
    here = flow.source
    for link in map(network.link, tunnel):
        yield link.id, here
        here = link.target if here == link.source else link.source


class _Model:
    def __init__(self) -> None:
        self._columns: list[tuple[float, float, float, bool]] = []
        self._rows: list[tuple[Mapping[int, float], float]] = []

    def column(
        self, cost: float = 0, lower: float = 0, upper: float = math.inf, binary: bool = False
    ) -> int:
        self._columns.append((cost, lower, 1 if binary else upper, binary))
        return len(self._columns) - 1

    def at_most(self, terms: Mapping[int, float], bound: float) -> None:
        self._rows.append((terms, bound))

    def minimise(self) -> tuple[float, Any] | None:
        matrix = np.zeros((len(self._rows), len(self._columns)))
        for row, (terms, _) in zip(matrix, self._rows, strict=True):
            row[list(terms)] = list(terms.values())
        cost, lower, upper, binary = map(np.array, zip(*self._columns, strict=True))
        bounds = np.array([bound for _, bound in self._rows])
        # scipy's HiGHS may reject its own solution, for lying just past its tolerance. Longer rows
        # move that edge.
        for presolve, scale in ((True, 1), (False, 1), (False, 10)):
            result = milp(
                cost,
                constraints=LinearConstraint(scale * matrix, -np.inf, scale * bounds),
                bounds=Bounds(lower, upper),
                integrality=binary,
                options={"mip_rel_gap": 1e-7, "presolve": presolve},
            )
            if result.status in (_OPTIMAL, _INFEASIBLE):
                return None if result.fun is None else (result.fun, result.x)
        raise RuntimeError(f"the reference was not solved: {result.message}")


class Reference:
    def __init__(self, network: Network, *, gamma: bool = True) -> None:
        self.network, self.cases = network, list(_cases(network))
        names = [c.name for c in network.classes]
        self.ranks = [names.index(flow.traffic_class) for flow in network.flows]
        self._paths = [
            [list(arcs_of(network, flow, tunnel)) for tunnel in flow.tunnels or ()]
            for flow in network.flows
        ]
        self.slack: dict[int, float] = {}
        """For the flows that can meet their target, how long they may go without when connected."""
        for flow, rank in enumerate(self.ranks):
            served = (c for c in self.cases if self.live(c, flow) or not c.demands[flow])
            best = math.fsum(case.probability for case in served)
            target = network.classes[rank].availability
            if best >= target - _ROUNDING and any(case.demands[flow] for case in self.cases):
                allowed = (1 - target) / (1 + network.policy.margin)
                self.slack[flow] = max(best - (1 - allowed), 0) + _ROUNDING
        self.floors = self._gamma_floors() if gamma else [0.0] * len(self.cases)

    def live(self, case: Case, flow: int) -> list[list[Arc]]:
        return [p for p in self._paths[flow] if all(case.surviving[link] for link, _ in p)]

    def best(
        self, weights: Sequence[float], least: Sequence[float], most: Sequence[float]
    ) -> float | None:
        """The greatest weighted sum of the classes' shares, within these bounds."""
        found = self._solve(weights, least, most, widen=False)
        return None if found is None else -found

    def cheapest(self, shares: Sequence[float]) -> float | None:
        """The least cost of added capacity that gives the classes these shares."""
        return self._solve([0] * len(shares), shares, shares, widen=True)

    def _solve(
        self, weights: Sequence[float], least: Sequence[float], most: Sequence[float], widen: bool
    ) -> float | None:
        model = _Model()
        shares = [model.column(-w, a, b) for w, a, b in zip(weights, least, most, strict=True)]
        added = self._add_capacity(model) if widen else {}
        spent: defaultdict[int, dict[int, float]] = defaultdict(dict)
        for case, floor in zip(self.cases, self.floors, strict=True):
            for flow, lacking in self._add_routing(model, case, added).items():
                rank = self.ranks[flow]
                if floor:
                    model.at_most(lacking, -floor)
                if flow in self.slack and most[rank]:
                    if case.probability <= self.slack[flow]:
                        spent[flow][dropped := model.column(binary=True)] = case.probability
                        lacking = lacking | {dropped: -most[rank]}
                    model.at_most(lacking | {shares[rank]: 1}, 0)
        for flow, drops in spent.items():
            model.at_most({drop: p / self.slack[flow] for drop, p in drops.items()}, 1)
        while found := model.minimise():
            # The solver's tolerance on probability is coarser than a target's.
            chosen = {f: [d for d in drops if found[1][d] > 0.5] for f, drops in spent.items()}
            over = [
                f for f, ds in chosen.items() if sum(map(spent[f].__getitem__, ds)) > self.slack[f]
            ]
            if not over:
                return found[0]
            model.at_most(dict.fromkeys(chosen[over[0]], 1), len(chosen[over[0]]) - 1)
        return None

    def _add_capacity(self, model: _Model) -> dict[str, int]:
        added, total = {}, max(sum(case.demands) for case in self.cases)
        for link in self.network.links:
            added[link.id] = column = model.column(link.unit_cost)
            if link.fixed_cost:
                upgraded = model.column(link.fixed_cost, binary=True)
                model.at_most({column: 1, upgraded: -total * link.sublinks}, 0)
        return added

    def _add_routing(
        self, model: _Model, case: Case, added: Mapping[str, int]
    ) -> dict[int, dict[int, float]]:
        """For each connected flow with demand, the terms of minus its share."""
        loads: defaultdict[Arc, dict[int, float]] = defaultdict(dict)
        lacking: defaultdict[int, dict[int, float]] = defaultdict(dict)
        for flow, demand in enumerate(case.demands):
            for path in self.live(case, flow) if demand else ():
                lacking[flow][part := model.column()] = -1
                for arc in path:
                    loads[arc][part] = demand
        for (link, _), load in loads.items():
            left = case.surviving[link]
            relief = {added[link]: -left} if added else {}
            model.at_most(load | relief, left * self.network.link(link).capacity)
        return lacking

    def _gamma_floors(self) -> list[float]:
        """In each scenario, the share that all connected flows can have at once, less gamma."""
        if (gamma := self.network.policy.gamma) is None:
            return [0.0] * len(self.cases)
        model = _Model()
        common = [model.column(-1, upper=1) for _ in self.cases]
        for case, share in zip(self.cases, common, strict=True):
            for lacking in self._add_routing(model, case, {}).values():
                model.at_most(lacking | {share: 1}, 0)
        found = model.minimise()
        assert found is not None
        return [max(found[1][share] - gamma, 0.0) for share in common]


def _cases(network: Network) -> Iterator[Case]:
    matrices = network.matrices or (TrafficMatrix("", 1.0),)
    for down, probability in _outages(network).items():
        pairs = list(zip(network.links, down, strict=True))
        surviving = {link.id: 1 - count / link.sublinks for link, count in pairs}
        failed = [f"{link.id}#{number + 1}" for link, count in pairs for number in range(count)]
        for matrix in matrices:
            listed, name = dict(matrix.demands), matrix.name or None
            demands = [listed.get(flow.key, flow.demand * matrix.scale) for flow in network.flows]
            yield Case(probability * matrix.probability, surviving, failed, name, demands)


def _outages(network: Network) -> dict[tuple[int, ...], float]:
    """By how many sub-links each link has lost, from every combination of the risks' outcomes."""
    whole = {link.id: link.sublinks for link in network.links}
    risks: list[list[tuple[dict[str, int], float]]] = []
    for link in network.links:
        n, p = link.sublinks, link.failure_probability
        ways = range(1, n + 1)
        risks.append([({link.id: k}, math.comb(n, k) * p**k * (1 - p) ** (n - k)) for k in ways])
    for site in network.sites:
        ends = (k.id for k in network.links if site.name in (k.source, k.target))
        risks.append([({link: whole[link] for link in ends}, site.failure_probability)])
    for group in network.risk_groups:
        risks.append([({k: whole[k] for k in o.failed}, o.probability) for o in group.outcomes])

    choices = (
        [*(outcome for outcome in risk if outcome[1]), ({}, 1 - sum(p for _, p in risk))]
        for risk in risks
    )
    outages: defaultdict[tuple[int, ...], float] = defaultdict(float)
    for outcomes in itertools.product(*choices):
        probability = math.prod(p for _, p in outcomes)
        if probability >= network.policy.cutoff * (1 - 1e-9):
            down: Counter[str] = Counter()
            for lost, _ in outcomes:
                down |= Counter(lost)
            outages[tuple(down[link.id] for link in network.links)] += probability
    return outages
