"""Plain, slow reference solutions, written straight from the definitions on scipy.

They share nothing with the library but its model and its list of scenarios.
"""

import itertools
from collections import Counter, defaultdict

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, milp
from scipy.sparse import lil_array

from nines import list_scenarios
from tests.networks import arcs_of


def demands(network, matrix=None):
    for known in network.matrices:
        if known.name == matrix:
            listed = dict(known.demands)
            return [listed.get(flow.key, flow.demand * known.scale) for flow in network.flows]
    return [flow.demand for flow in network.flows]


def capacity(link, failed):
    if link.id in failed:
        return 0
    return link.capacity * (1 - sum(f.startswith(f"{link.id}#") for f in failed) / link.sublinks)


class PathProgram:
    """One scenario's full path LP. A column is the share of a flow's demand on a live tunnel."""

    def __init__(self, network, failed, matrix=None):
        demand = demands(network, matrix)
        columns = [
            (index, arcs_of(network, flow.source, tunnel))
            for index, flow in enumerate(network.flows)
            for tunnel in flow.tunnels
            if not set(tunnel) & set(failed)
        ]
        arcs = sorted({arc for _, path in columns for arc in path})
        self.capacity = np.array([capacity(network.link(link), failed) for link, _ in arcs])
        self.load = np.zeros((len(arcs), len(columns)))
        self.share = np.zeros((len(network.flows), len(columns)))
        for column, (flow, path) in enumerate(columns):
            self.share[flow, column] = 1
            self.load[[arcs.index(arc) for arc in path], column] = demand[flow]
        self.connected = self.share.any(axis=1)

    def best(self, floors, rising):
        """The highest share, up to 1, that the rising flows can all get above these floors."""
        lift = np.zeros((len(floors), 1))
        lift[list(rising)] = 1
        rows = np.block(
            [
                [self.load, np.zeros((len(self.load), 1))],
                [-self.share, 0 * lift],
                [-self.share, lift],
            ]
        )
        limits = np.concatenate([self.capacity, 1e-9 - np.asarray(floors), np.zeros(len(floors))])
        cost = np.append(np.zeros(self.share.shape[1]), -1)
        result = linprog(cost, rows, limits, bounds=(0, 1))
        assert result.status == 0
        return -result.fun

    def max_min(self, floors, members):
        """Progressive filling, which asks of each flow alone whether it could still rise."""
        shares = np.array(floors, dtype=float) * self.connected
        unfinished = {flow for flow in members if self.connected[flow]}
        while unfinished:
            level = self.best(shares, unfinished)
            for flow in unfinished:
                shares[flow] = max(shares[flow], level)
            stuck = {flow for flow in unfinished if self.best(shares, [flow]) < shares[flow] + 1e-6}
            assert stuck
            unfinished -= stuck
        return shares


def members(network, rank):
    name = network.classes[rank].name
    return [index for index, flow in enumerate(network.flows) if flow.traffic_class == name]


def percentile(losses_and_probabilities, availability):
    covered = 0
    for loss, probability in sorted(losses_and_probabilities):
        covered += probability
        if covered >= availability - 1e-12:
            return loss
    return 1.0


def exhaustive_loss(network):
    """One class's optimum, by trying every choice of critical flows in every scenario."""
    flows, scenarios = range(len(network.flows)), list_scenarios(network)
    subsets = [
        set(c) for size in range(len(flows) + 1) for c in itertools.combinations(flows, size)
    ]
    gives = []
    for scenario in scenarios:
        program = PathProgram(network, scenario.failed)
        gives.append([program.best(np.zeros(len(flows)), subset) for subset in subsets])

    for share in sorted({round(value, 9) for row in gives for value in row}, reverse=True):
        covers = {(0.0,) * len(flows)}
        for scenario, row in zip(scenarios, gives, strict=True):
            able = [s for s, value in zip(subsets, row, strict=True) if value >= share - 1e-9]
            largest = [subset for subset in able if not any(subset < other for other in able)]
            covers = {
                tuple(
                    so_far + scenario.probability * (f in subset) for f, so_far in enumerate(cover)
                )
                for cover in covers
                for subset in largest
            }
        if any(min(cover) >= network.classes[0].availability - 1e-12 for cover in covers):
            return 1 - share
    return 1.0


def mip_losses(network, weights=None, floors=None):
    """Formulation (I): by weight, or else class by class. Flows that are connected too seldom are
    left out. ``floors(scenario, program)`` gives shares that flows get in any case."""
    scenarios, flows, classes = list_scenarios(network), len(network.flows), len(network.classes)
    programs = [PathProgram(network, s.failed, s.matrix) for s in scenarios]
    rank = [[k.name for k in network.classes].index(f.traffic_class) for f in network.flows]
    routing = classes + flows * len(scenarios)
    starts = routing + np.cumsum([0, *(program.share.shape[1] for program in programs)])
    rows, lower = (
        lil_array((sum(len(p.load) + 2 * flows for p in programs) + flows, starts[-1])),
        [],
    )

    def at_least(bound, columns, values):
        rows[len(lower), list(columns)] = values
        lower.append(bound)

    for q, (scenario, program) in enumerate(zip(scenarios, programs, strict=True)):
        tunnels = range(starts[q], starts[q + 1])
        least = floors(scenario, program) if floors else np.zeros(flows)
        for load, room in zip(program.load, program.capacity, strict=True):
            at_least(-room, tunnels, -load)
        for f in range(flows):  # loss >= 1 - share, if critical
            at_least(0, [*tunnels, rank[f], classes + q * flows + f], [*program.share[f], 1, -1])
            at_least(least[f] - 1e-8, tunnels, program.share[f])
    for f in range(flows):
        connected = [
            s.probability * p.connected[f] for s, p in zip(scenarios, programs, strict=True)
        ]
        target = network.classes[rank[f]].availability
        target = target if sum(connected) >= target else 0
        at_least(1e4 * target, range(classes + f, routing, flows), 1e4 * np.array(connected))

    upper = np.ones(starts[-1])
    integral = (np.arange(starts[-1]) >= classes) & (np.arange(starts[-1]) < routing)
    for objective in [weights] if weights else np.eye(classes):
        result = milp(
            np.append(objective, np.zeros(starts[-1] - classes)),
            constraints=LinearConstraint(rows.tocsr(), lower, np.inf),
            integrality=integral,
            bounds=Bounds(0, upper),
            options={"mip_rel_gap": 1e-8},
        )
        assert result.status == 0
        upper[np.argmax(objective)] = min(result.x[np.argmax(objective)] + 1e-7, 1)
    return result.x[:classes].tolist()


def check_rows(network, rows):
    """Audit (failed, class, from, to, link ids, rate) rows; return each class's percentile loss."""
    loads, given = defaultdict(Counter), defaultdict(Counter)
    for failed, traffic_class, source, target, links, rate in rows:
        assert rate > 0
        assert not set(links) & failed
        flow = network.flows[network.flow_index[source, target, traffic_class]]
        assert tuple(links) in flow.tunnels
        given[failed][flow.key] += rate
        for arc in arcs_of(network, source, links):
            loads[failed][arc] += rate
    for failed, load in loads.items():
        for (link, _), rate in load.items():
            assert rate <= capacity(network.link(link), failed) * (1 + 1e-12)
    worst, scenarios = Counter(), list_scenarios(network)
    availability = {known.name: known.availability for known in network.classes}
    for flow in network.flows:
        losses = [(1 - given[s.failed][flow.key] / flow.demand, s.probability) for s in scenarios]
        assert min(losses)[0] >= -1e-12
        loss = percentile(losses, availability[flow.traffic_class])
        worst[flow.traffic_class] = max(worst[flow.traffic_class], loss)
    return [worst[name] for name in availability]
