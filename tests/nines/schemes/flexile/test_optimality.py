from dataclasses import replace

import pytest

import nines
from nines import Effort, Link, Method, TunnelChoice, evaluate, load_network, make_plan
from tests import plain
from tests.networks import random_network

EXACT = 1e-6


def planned(network, method=Method.AUTO, **effort):
    return make_plan(network, effort=Effort(method=method, gap=EXACT, **effort))


def losses(promises):
    return [promise.reachable_loss for promise in promises]


def contested(count, **shape):
    """Networks on which the fast method's bounds differ."""
    found = []
    for seed in range(3000):
        network = random_network(seed, **shape)
        if any(promise.gap > 1e-3 for promise in planned(network, Method.FAST).promises):
            found.append(network)
        if len(found) == count:
            return found
    raise AssertionError("too few contested networks")


@pytest.fixture(scope="module")
def hard_networks():
    return contested(4, flows=8, cutoff=1e-3) + contested(
        3, classes=2, flows=6, cutoff=1e-3, load=1.3
    )


@pytest.mark.parametrize("method", Method)
def test_the_triangle_loses_nothing(method):
    plan = planned(load_network("example:triangle"), method)
    assert losses(plan.promises) == losses(evaluate(plan).classes) == [0]


def test_triangle_flows_take_turns_to_be_critical():
    plan = make_plan(load_network("example:triangle"))
    one, other = plan.respond(["A-B"]), plan.respond(["A-C"])
    assert (one.critical != other.critical).all()
    assert (one.losses == ~one.critical).all()


@pytest.mark.parametrize("seed", range(8))
def test_plans_equal_an_exhaustive_search(seed):
    network = random_network(seed, sites=4, extra_links=1, flows=3, cutoff=1e-4, load=1.4)
    (promise,) = planned(network).promises
    assert promise.percentile_loss == pytest.approx(plain.exhaustive_loss(network), abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_plans_equal_the_mip_and_are_what_evaluation_finds(seed):
    network = random_network(seed, classes=1 + seed % 3, flows=4, cutoff=1e-3, load=1.5)
    plan = planned(network)
    assert losses(plan.promises) == pytest.approx(plain.mip_losses(network), abs=1e-5)
    assert losses(evaluate(plan).classes) == pytest.approx(losses(plan.promises), abs=1e-5)


@pytest.mark.slow
def test_every_method_closes_the_gaps_that_the_fast_one_leaves(hard_networks):
    for network in hard_networks:
        optimum = plain.mip_losses(network)
        top = planned(network, Method.FAST).promises[0]
        assert top.reachable_bound - 1e-6 <= optimum[0] <= top.reachable_loss + 1e-6
        for method in (Method.AUTO, Method.DECOMPOSITION, Method.MIP):
            plan = planned(network, method)
            assert losses(plan.promises) == pytest.approx(optimum, abs=1e-5), network.name
            assert max(promise.gap for promise in plan.promises) <= 1e-5
            assert losses(evaluate(plan).classes) == pytest.approx(optimum, abs=1e-5)


@pytest.mark.parametrize("method", Method)
@pytest.mark.slow
def test_with_no_time_the_gap_is_true_and_the_plan_beats_the_starting_point(hard_networks, method):
    for network in hard_networks[:4]:
        plan = planned(network, method, time_limit=0)
        (promise,), (optimum,) = plan.promises, losses(planned(network).promises)
        assert promise.reachable_bound - 1e-6 <= optimum <= promise.reachable_loss + 1e-6
        assert promise.gap > 0
        assert losses(evaluate(plan).classes)[0] <= promise.reachable_loss + 1e-6
        (smore,) = losses(evaluate(make_plan(network, "smore")).classes)
        assert promise.reachable_loss <= smore + 1e-6


@pytest.mark.parametrize("factor", [1e-6, 1e3, 1e6])
@pytest.mark.slow
def test_units_change_nothing(hard_networks, factor):
    for network in (hard_networks[0], random_network(1, classes=2, load=1.5)):
        plan, other = planned(network), planned(network.scaled(factor))
        assert losses(other.promises) == pytest.approx(losses(plan.promises), abs=1e-5)
        assert other.respond().rates == pytest.approx(plan.respond().rates * factor, rel=1e-5)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow
def test_a_new_link_with_its_tunnels_never_hurts(seed):
    network = random_network(seed, extra_links=1, flows=6, cutoff=1e-15, load=1.3)
    rule = replace(network.classes[0], tunnels=TunnelChoice(shortest=4))
    wider = replace(
        network,
        links=(*network.links, Link("new", "A", "C", 5, failure_probability=0.05)),
        classes=(rule,),
        flows=tuple(replace(flow, tunnels=None) for flow in network.flows),
    )
    flows = tuple(
        replace(old, tunnels=(*old.tunnels, *(t for t in new.tunnels if "new" in t)))
        for old, new in zip(network.flows, nines.with_tunnels(wider).flows, strict=True)
    )
    (before,), (after,) = planned(network).promises, planned(replace(wider, flows=flows)).promises
    assert after.percentile_loss <= before.percentile_loss + 1e-5


def test_a_flow_that_is_too_often_cut_off_does_not_spoil_the_others():
    triangle = load_network("example:triangle")
    network = replace(
        triangle,
        links=(*triangle.links, Link("A-D", "A", "D", 10, failure_probability=0.05)),
        flows=(*triangle.flows, nines.Flow("B", "D", "gold", 10), nines.Flow("D", "C", "gold", 10)),
        policy=nines.Policy(cutoff=1e-12),
    )
    plan = planned(network)
    assert [(p.percentile_loss, p.reachable_loss, p.gap) for p in plan.promises] == [(1, 0, 0)]
    assert evaluate(plan).percentile_losses.tolist() == [0, 0, 1, 1]
    assert plan.problem.best_availability[2] == pytest.approx(0.95 * 0.999801)


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_workers(hard_networks):
    with nines.workers.ProcessWorkers(2, patience=0) as workers:
        plan = planned(hard_networks[-1], workers=workers)
    assert plan.decisions() == planned(hard_networks[-1]).decisions()


@pytest.mark.parametrize("factor", [0.7, 1.05, 1.4])
@pytest.mark.slow
def test_starting_from_another_plan_gives_the_same_optimum(hard_networks, factor):
    for network in (hard_networks[1], load_network("example:wan12")):
        previous = planned(network)
        changed = previous.network.with_demands_scaled(factor)
        plan = planned(changed, previous=previous)
        assert losses(plan.promises) == pytest.approx(losses(planned(changed).promises), abs=1e-5)
        assert losses(evaluate(plan).classes) == pytest.approx(losses(plan.promises), abs=1e-5)
    unrelated = planned(load_network("example:triangle"), previous=previous)
    assert losses(unrelated.promises) == [0]


@pytest.mark.parametrize("seed", range(4))
def test_a_plan_whose_links_were_in_another_order_is_no_false_start(seed):
    network = random_network(seed, flows=8, load=1.2)
    previous = planned(network)
    plan = planned(replace(network, links=network.links[::-1]), previous=previous)
    assert losses(plan.promises) == pytest.approx(losses(previous.promises), abs=1e-5)
