"""The generalisations of Flexile §4.4."""

from dataclasses import replace

import numpy as np
import pytest

from nines import (
    Effort,
    Method,
    Outcome,
    RiskGroup,
    TrafficMatrix,
    evaluate,
    list_scenarios,
    load_network,
    make_plan,
)
from tests import plain
from tests.networks import random_network

TRIANGLE = load_network("example:triangle")


def planned(network, method=Method.AUTO, **policy):
    network = replace(network, policy=replace(network.policy, **policy))
    return make_plan(network, effort=Effort(method=method, gap=1e-6))


def losses(promises):
    return [promise.reachable_loss for promise in promises]


def assert_optimal(plan, **reference):
    assert losses(plan.promises) == pytest.approx(
        plain.mip_losses(plan.network, **reference), abs=1e-5
    )
    assert losses(evaluate(plan).classes) == pytest.approx(losses(plan.promises), abs=1e-5)


@pytest.mark.parametrize("method", [Method.AUTO, Method.DECOMPOSITION, Method.MIP])
@pytest.mark.parametrize(("seed", "weights"), [(0, [1, 3]), (1, [1, 1]), (2, [2, 5]), (5, [1, 10])])
@pytest.mark.slow
def test_weights_minimise_the_weighted_sum(seed, weights, method):
    network = random_network(seed, classes=2, flows=4, cutoff=1e-3, load=2)
    classes = tuple(replace(k, weight=w) for k, w in zip(network.classes, weights, strict=True))
    plan = planned(replace(network, classes=classes), method)
    optimum = np.dot(weights, plain.mip_losses(network, weights=weights))
    assert plan.objective == pytest.approx(optimum, abs=1e-4)
    assert plan.figures()["objective_bound"] == pytest.approx(optimum, abs=1e-4)
    assert np.dot(weights, losses(evaluate(plan).classes)) == pytest.approx(optimum, abs=1e-4)


@pytest.mark.parametrize("gamma", [0, 0.1, 0.3, 0.5])
def test_on_the_triangle_gamma_buys_as_much_as_it_costs(gamma):
    plan = planned(TRIANGLE, gamma=gamma)
    assert losses(plan.promises) == pytest.approx([0.5 - gamma], abs=1e-5)
    assert plan.respond(["A-B"]).losses.max() == pytest.approx(0.5 + gamma, abs=1e-5)


@pytest.mark.parametrize("method", [Method.AUTO, Method.MIP])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_gamma_bounds_every_loss_and_is_planned_optimally(seed, method):
    def floors(scenario, program):
        best = program.best(np.zeros(len(program.connected)), np.flatnonzero(program.connected))
        return max(best - 0.1, 0) * program.connected

    network = random_network(seed, classes=1 + seed % 2, flows=4, cutoff=1e-3, load=1.6)
    plan = planned(network, method, gamma=0.1)
    assert_optimal(plan, floors=floors)
    for scenario in list_scenarios(network):
        least = floors(scenario, plain.PathProgram(network, scenario.failed))
        assert (1 - plan.respond(scenario.failed).losses >= least - 1e-6).all()


@pytest.mark.parametrize("seed", range(4))
def test_under_strict_priority_the_high_class_does_not_notice_the_low_one(seed):
    network = random_network(seed, classes=2, flows=4, cutoff=1e-3, load=1.8)
    plan = planned(network, strict_priority=True)
    alone = planned(replace(network, classes=network.classes[:1], flows=network.flows[:4]))

    def floors(scenario, program):
        return np.append(1 - plan.respond(scenario.failed).losses[:4], np.zeros(4))

    assert losses(plan.promises)[0] == pytest.approx(losses(alone.promises)[0], abs=1e-5)
    assert_optimal(plan, floors=floors)
    for scenario in list_scenarios(network):
        allocation = plan.respond(scenario.failed)
        promised = (1 - plan.promises[0].reachable_loss) * allocation.critical
        promised[4:] = 0
        fair = plain.PathProgram(network, scenario.failed).max_min(promised, range(4))
        assert 1 - allocation.losses[:4] == pytest.approx(fair[:4], abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_several_traffic_matrices(seed):
    network = random_network(seed, flows=4, cutoff=2e-3, load=1.2)
    peak = TrafficMatrix("peak", 0.1, scale=1.4, demands=((network.flows[0].key, 14.0),))
    plan = planned(replace(network, matrices=(peak, TrafficMatrix("usual", 0.9))))
    assert_optimal(plan)
    assert plan.respond().matrix == "usual"
    assert plan.respond(matrix="peak").demands[0] == pytest.approx(14)


@pytest.mark.parametrize("seed", range(3))
def test_sub_links_fail_one_at_a_time(seed):
    network = random_network(seed, flows=4, cutoff=2e-3, load=1.5)
    plan = planned(replace(network, links=tuple(replace(k, sublinks=2) for k in network.links)))
    assert_optimal(plan)
    link = network.links[0]
    capacities = [next(plan.respond(down).link_loads()).capacity for down in ([], [f"{link.id}#2"])]
    assert capacities == pytest.approx([link.capacity, link.capacity / 2])


def test_correlated_failures_change_the_plan():
    links = tuple(replace(link, failure_probability=0.0) for link in TRIANGLE.links)

    def with_outcomes(*outcomes):
        group = RiskGroup("coast", tuple(Outcome(frozenset(k), p) for k, p in outcomes))
        return planned(replace(TRIANGLE, links=links, risk_groups=(group,)))

    apart = with_outcomes((["A-B"], 0.008), (["A-C"], 0.008))
    together = with_outcomes((["A-B"], 0.004), (["A-C"], 0.004), (["A-B", "A-C"], 0.007))
    assert losses(apart.promises) == [0]
    assert losses(together.promises) == [0.5]
    assert_optimal(together)


def test_a_margin_keeps_the_promise_when_failures_are_more_frequent_than_stated():
    network = random_network(7, flows=6, cutoff=1e-7, load=1.2)

    def kept_if_worse(plan):
        (promise,), evaluation = plan.promises, evaluate(plan)
        broken = evaluation.losses > promise.percentile_loss + 1e-6
        probability = plan.problem.probability[evaluation.scenarios[broken]]
        worst = np.bincount(evaluation.flows[broken], probability).max()
        return 2 * (worst + evaluation.uncovered) <= 1 - promise.availability

    assert kept_if_worse(planned(network, margin=1.0))
    assert not kept_if_worse(planned(network))


@pytest.mark.parametrize("seed", range(4))
def test_with_no_time_a_weighted_plan_is_still_no_worse_than_smore(seed):
    network, weights = random_network(seed, classes=2, flows=4, load=2), [1, 100]
    classes = tuple(replace(k, weight=w) for k, w in zip(network.classes, weights, strict=True))
    plan = make_plan(replace(network, classes=classes), effort=Effort(time_limit=0))
    assert (
        plan.objective
        <= np.dot(weights, losses(evaluate(make_plan(network, "smore")).classes)) + 1e-4
    )
