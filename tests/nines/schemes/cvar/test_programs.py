"""The three CVaR schemes against the papers' programs, written out in full."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import dok_array

from nines import (
    Effort,
    Policy,
    SolverError,
    TrafficMatrix,
    evaluate,
    list_scenarios,
    load_network,
    make_plan,
)
from nines.formats.importers.flexile import import_flexile
from nines.schemes.cvar.relaxation import FlowRelaxation
from tests import plain
from tests.meshes import awkward_network, sketch
from tests.networks import arcs_of, random_network

SCHEMES = ("teavar", "cvar-flow-static", "cvar-flow-adaptive")


def full_program(network, scheme, stages):
    """Each class's CVaR, after minimising each row of ``stages`` as weights in turn."""
    columns = defaultdict(lambda: len(columns))
    classes = [columns["cvar", known.name] for known in network.classes]
    rows, loads, tails = [], defaultdict(dict), defaultdict(dict)
    scenarios = [(s.failed, s.matrix, s.probability) for s in list_scenarios(network)]
    uncovered = 1 - math.fsum(probability for *_, probability in scenarios)
    peaks = network.matrices[-1].name if network.matrices else None
    adaptive = scheme == "cvar-flow-adaptive"
    targets = {known.name: known.availability for known in network.classes}
    for q, (failed, matrix, p) in enumerate([*scenarios, (network.link_index, peaks, uncovered)]):
        for flow, demand in zip(network.flows, plain.demands(network, matrix), strict=True):
            if not demand:
                continue
            owner = flow.traffic_class, None if scheme == "teavar" else flow.key
            var, excess = columns["var", owner], columns["excess", owner, q]
            tails[owner] |= {var: -1, excess: -p / (1 - targets[flow.traffic_class])}
            row = {var: 1, excess: 1}
            for tunnel in flow.tunnels:
                column = columns[flow.key, tunnel, q if adaptive else None]
                left = min(
                    plain.capacity(k, failed) / k.capacity for k in map(network.link, tunnel)
                )
                row[column] = (1 if adaptive else left) / demand
                for arc in arcs_of(network, flow.source, tunnel):
                    loads[arc, q, frozenset(failed)][column] = -1
            rows.append((row, 1))
    rows += [(row | {columns["cvar", owner[0]]: 1}, 0) for owner, row in tails.items()]
    for ((link, _), _, failed), row in loads.items():
        rows.append((row, -plain.capacity(network.link(link), failed if adaptive else ())))

    matrix = dok_array((len(rows), len(columns)))
    for index, (row, _) in enumerate(rows):
        for column, value in row.items():
            matrix[index, column] = -value
    bounds = [(0, None)] * len(columns)
    for weights in stages:
        costs = np.append(weights, np.zeros(len(columns) - len(classes)))
        result = linprog(costs, matrix.tocsr(), [-least for _, least in rows], bounds=bounds)
        assert result.status == 0
        bounds[np.argmax(weights)] = (0, result.x[np.argmax(weights)] + 1e-8)
    return result.x[classes]


def cvar(losses, probabilities, availability):
    """From the definition, with uncovered time as total loss."""
    losses, probabilities = np.append(losses, 1), np.append(probabilities, 1 - sum(probabilities))
    excess = (losses - losses[:, None]).clip(min=0) @ probabilities
    return (losses + excess / (1 - availability)).min()


def with_matrices(network):
    quiet = TrafficMatrix("night", 0.6, scale=0.4, demands=((network.flows[1].key, 0.0),))
    return replace(network, matrices=(quiet, TrafficMatrix("day", 0.4)))


NETWORKS = [
    *(random_network(seed, load=1.5) for seed in range(3)),
    *(awkward_network(seed, load=1.2) for seed in range(2)),
    with_matrices(random_network(7, load=2)),
]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("network", NETWORKS)
def test_the_objective_is_that_of_the_full_program(network, scheme):
    (expected,) = full_program(network, scheme, [[1]])
    assert 0 < expected < 1
    assert make_plan(network, scheme).objective == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES[1:])
@pytest.mark.parametrize("network", [*NETWORKS[2:], random_network(4, classes=2, load=2.5)])
def test_no_flow_is_served_worse_than_the_reported_cvar(network, scheme):
    plan = make_plan(network, scheme)
    result, problem = evaluate(plan), plan.problem
    losses = np.array([result.scenario_losses(q) for q in range(len(problem.scenarios))])
    for flow, rank in enumerate(problem.flow_class):
        achieved = cvar(losses[:, flow], problem.probability, problem.availability[rank])
        assert achieved <= plan.risks.cvar[rank] + 1e-5


@pytest.mark.parametrize("scheme", SCHEMES)
def test_weights_minimise_the_weighted_sum(scheme):
    network = random_network(1, classes=2, flows=3, load=3)
    weighted = [replace(k, weight=w) for k, w in zip(network.classes, (3, 2), strict=True)]
    plan = make_plan(replace(network, classes=tuple(weighted)), scheme)
    assert plan.objective == pytest.approx(full_program(network, scheme, [[3, 2]]) @ [3, 2], 1e-5)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_with_strict_priority_a_lower_class_costs_a_higher_one_nothing(scheme):
    network = random_network(2, classes=2, flows=3, load=1.2)
    network = replace(network, policy=replace(network.policy, strict_priority=True))
    plan, (high, low) = make_plan(network, scheme), full_program(network, scheme, np.eye(2))
    assert plan.objective is None
    assert plan.figures()["cvar_class0"] == pytest.approx(high, abs=1e-6)
    assert low - 1e-4 <= plan.figures()["cvar_class1"] < 1


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_first_class_keeps_the_percentile_loss_that_it_would_have_alone(scheme):
    network = load_network("example:wan12")
    network = replace(network, policy=Policy(cutoff=1e-5))
    high, low = evaluate(make_plan(network, scheme)).classes
    assert high.percentile_loss == 0
    assert low.percentile_loss < 0.5


@pytest.mark.parametrize("network", NETWORKS)
def test_teavar_grants_what_its_var_leaves_and_keeps_it_as_often_as_promised(network):
    plan = make_plan(network, "teavar")
    var, usual = plan.figures()["var"], plan.respond()
    assert var <= plan.figures()["cvar"]
    assert usual.rates == pytest.approx((1 - var) * usual.demands)
    assert evaluate(plan).percentile_losses[plan.problem.has_demand] == pytest.approx(var, abs=1e-7)


def test_teavar_still_carries_traffic_where_every_routing_has_a_var_of_1():
    plan = make_plan(sketch("AB BC", {"AB": 4, "BC": 20}), "teavar")
    assert plan.objective == plan.figures()["var"] == 1
    assert plan.respond().rates == pytest.approx([2, 10])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_on_the_triangle_every_cvar_scheme_loses_nearly_half(scheme):
    """Proposition 2 of the Flexile paper."""
    (gold,) = evaluate(make_plan(load_network("example:triangle"), scheme)).classes
    assert 0.4851 <= gold.percentile_loss <= 0.5149


@pytest.mark.parametrize("scheme", SCHEMES)
def test_with_no_time_there_is_a_plan_that_claims_no_more_than_it_does(scheme):
    network = NETWORKS[0]
    timed_out, best = (
        make_plan(network, scheme, effort=Effort(time_limit=0)),
        make_plan(network, scheme),
    )
    assert "objective_bound" not in best.figures()
    assert timed_out.figures()["objective_bound"] <= best.objective
    assert timed_out.objective is None or timed_out.objective >= best.objective - 1e-9
    assert timed_out.respond().rates.all()


def test_a_static_optimum_is_kept_if_the_solver_cannot_improve_the_other_flows(monkeypatch):
    def give_up(*_):
        raise SolverError("HiGHS stopped with: Unknown")

    best = make_plan(NETWORKS[0], "cvar-flow-static").objective
    monkeypatch.setattr(FlowRelaxation, "minimise_mean_cvar", give_up)
    assert make_plan(NETWORKS[0], "cvar-flow-static").objective == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(
    ("scheme", "objective"), list(zip(SCHEMES, (0.23940, 0.19539, 0.19517), strict=True))
)
def test_the_reference_objectives_on_sprint(datasets, scheme, objective):
    network = import_flexile(
        datasets / "flexile" / "sprint", classes=1, scale=1, availabilities=[0.999]
    ).network
    assert make_plan(network, scheme).objective == pytest.approx(objective, abs=1e-5)


def test_teavar_loses_on_ibm_what_the_flexile_paper_reports(datasets):
    network = import_flexile(
        datasets / "flexile" / "ibm", classes=1, scale=1, availabilities=[0.999]
    ).network
    assert make_plan(network, "teavar").figures()["var"] == pytest.approx(0.40, abs=0.005)
