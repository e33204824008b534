"""Capacities that are far apart, and a solver that gives up."""

import math
from collections import Counter
from dataclasses import replace

import highspy
import numpy as np
import pytest

import nines
from nines import Effort, Flow, InputError, Link, Method, SolverError, evaluate, make_plan
from nines.solver import Entries, Program, Solution
from tests import plain
from tests.networks import arcs_of, random_network

ROUTED = ["flexile", "smore", "scenario-best", "swan-throughput", "swan-maxmin"]


def with_stub(ratio):
    """The triangle, which loses nothing, and a flow of twice the capacity of its narrow link."""
    triangle = nines.load_network("example:triangle")
    link, flow = Link("C-D", "C", "D", 10 / ratio), Flow("C", "D", "gold", 20 / ratio)
    return replace(triangle, links=(*triangle.links, link), flows=(*triangle.flows, flow))


@pytest.mark.parametrize("method", Method)
@pytest.mark.parametrize("ratio", [1e3, 1e6, 1e9])
def test_a_narrow_link_s_loss_is_seen(ratio, method):
    plan = make_plan(with_stub(ratio), effort=Effort(method=method))
    assert plan.promises[0].percentile_loss == pytest.approx(0.5, abs=1e-6)
    assert plan.promises[0].gap < 1e-4
    assert plan.respond().losses == pytest.approx([0, 0, 0.5])
    assert plan.respond(["A-B"]).losses == pytest.approx([0.5] * 3)


def test_headroom_and_augment_see_a_narrow_link():
    network = with_stub(1e9)
    assert nines.headroom(network, "gold").scale == pytest.approx(0.5)
    assert nines.augment(network).added == pytest.approx({"C-D": 1e-8}, rel=1e-5, abs=0)


def test_a_bound_sees_past_a_tunnel_that_is_too_narrow_to_matter():
    links = Link("wide", "A", "B", 1e6), Link("narrow", "A", "B", 1e-3)
    flow = Flow("A", "B", "gold", 4e6, tunnels=(("wide",), ("narrow",)))
    classes = (nines.TrafficClass("gold", 0.99),)
    plan = make_plan(nines.Network(name="two", links=links, classes=classes, flows=(flow,)))
    (promise,) = plan.promises
    assert (promise.percentile_loss, promise.lower_bound) == pytest.approx((0.75, 0.75))
    assert not plan.respond().fallback


def test_a_wider_range_is_refused_by_name():
    with pytest.raises(InputError, match=r"1,000,000,000 times the capacity of C-D"):
        make_plan(with_stub(2e9))


def side_by_side(large, small):
    """Two networks that share no link. Only the first one fails."""
    links = [Link(f"{k.id}'", k.source.lower(), k.target.lower(), k.capacity) for k in small.links]
    flows = [
        replace(
            flow,
            source=flow.source.lower(),
            target=flow.target.lower(),
            tunnels=tuple(tuple(f"{link}'" for link in tunnel) for tunnel in flow.tunnels),
        )
        for flow in small.flows
    ]
    return replace(large, links=(*large.links, *links), flows=(*large.flows, *flows))


@pytest.mark.parametrize("seed", range(6))
def test_a_tiny_network_beside_a_huge_one_is_shared_as_if_alone(seed):
    large, small = (random_network(seed + k, classes=2, flows=7, load=2.5) for k in (0, 100))
    failed = [large.links[0].id]
    both = make_plan(side_by_side(large, small.scaled(1 / 3e8)), "scenario-best").respond(failed)
    alone = []
    for network, down in ((large, failed), (small, [])):
        program, shares = plain.PathProgram(network, down), np.zeros(len(network.flows))
        for rank in range(2):
            shares = program.max_min(shares, plain.members(network, rank))
        alone += list(1 - shares)
    assert not both.fallback
    assert both.losses == pytest.approx(alone, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_promises_hold_and_are_proven_on_any_mix_of_sizes(seed):
    network, rng = random_network(seed, classes=2, cutoff=1e-3), np.random.default_rng(seed)
    links = tuple(replace(k, capacity=k.capacity * rng.choice([1, 3e8])) for k in network.links)
    flows = tuple(replace(f, demand=f.demand * rng.choice([1, 3e8])) for f in network.flows)
    plan = make_plan(replace(network, links=links, flows=flows))
    evaluation = evaluate(plan)
    assert not evaluation.fallbacks
    for promised, found in zip(plan.promises, evaluation.classes, strict=True):
        assert found.reachable_loss <= promised.reachable_loss + 1e-6
        assert promised.gap <= Effort().gap


def test_an_answer_that_the_dual_simplex_cannot_finish_is_found_another_way():
    network = nines.load_network("example:wan12").with_demands_scaled(1.5)
    assert not make_plan(network, "swan-maxmin").respond(["ORD-IAD", "IAD-LON"]).fallback


@pytest.mark.parametrize("failures", range(1, 5))
def test_a_program_is_tried_by_other_methods_and_keeps_its_options(monkeypatch, failures):
    run, tried = Program._run, []

    def unlucky(self, deadline):
        names = "simplex_strategy", "presolve", "solver", "dual_feasibility_tolerance"
        tried.append(tuple(self._highs.getOptionValue(name)[1] for name in names))
        return highspy.HighsModelStatus.kUnknown if len(tried) <= failures else run(self, deadline)

    monkeypatch.setattr(Program, "_run", unlucky)
    program = Program(presolve="off")
    x = program.add_columns(2, cost=[-1, -2])
    program.add_rows(1, Entries(0, x), upper=3)
    assert program.solve().objective == program.solve().objective == pytest.approx(-6)
    assert len(set(tried)) == failures + 1
    assert tried[-1] == tried[0]


def give_up(self, time_limit=math.inf):
    raise SolverError("HiGHS stopped with: Unknown")


@pytest.mark.parametrize("scheme", ROUTED)
def test_without_a_solver_a_failure_still_gets_a_feasible_answer(monkeypatch, scheme):
    network = random_network(3, sites=8, extra_links=5, flows=25, classes=2, cutoff=1e-2)
    plan, failed = make_plan(network, scheme), [network.links[0].id]
    exact = plan.respond(failed)
    monkeypatch.setattr(Program, "solve", give_up)
    allocation = plan.respond(failed)
    assert (exact.fallback, allocation.fallback) == ("", "HiGHS stopped with: Unknown")
    loads = Counter()
    for flow, links, rate in allocation.tunnels():
        loads.update(dict.fromkeys(arcs_of(network, flow.source, links), rate))
    room = {arc: plain.capacity(network.link(arc[0]), failed) - load for arc, load in loads.items()}
    assert min(room.values()) >= -1e-9
    assert np.all(allocation.rates <= allocation.demands * (1 + 1e-12))
    for flow, loss in zip(network.flows, allocation.losses, strict=True):
        for tunnel in (t for t in flow.tunnels if loss and failed[0] not in t):
            assert min(room.get(arc, 1) for arc in arcs_of(network, flow.source, tunnel)) < 1e-6
    assert evaluate(plan).fallbacks > 0


def test_the_fallback_serves_critical_flows_first(monkeypatch):
    plan = make_plan(nines.load_network("example:triangle"))
    monkeypatch.setattr(Program, "solve", give_up)
    allocation = plan.respond(["A-B"])
    assert allocation.fallback
    assert allocation.losses.tolist() == (~allocation.critical).tolist()


def test_a_solution_that_overloads_a_link_is_not_believed(monkeypatch):
    solve = Program.solve

    def inflated(self, time_limit=math.inf):
        found = solve(self, time_limit)
        return Solution(found.values * 1.5, found.duals, found.objective, found.bound)

    plan = make_plan(nines.load_network("example:triangle"), "smore")
    monkeypatch.setattr(Program, "solve", inflated)
    allocation = plan.respond(["A-B"])
    assert "overloads a link" in allocation.fallback
    assert allocation.losses.tolist() == [0.5, 0.5]


def test_a_method_may_be_given_by_name_but_not_by_a_wrong_one():
    assert Effort(method="mip").method is Method.MIP
    with pytest.raises(InputError, match="unknown method 'bogus'; expected one of auto, fast"):
        Effort(method="bogus")


def test_headroom_has_no_limit_for_a_class_that_is_idle_for_as_long_as_its_target():
    matrices = nines.TrafficMatrix("idle", 0.999, scale=0), nines.TrafficMatrix("busy", 0.001)
    network = replace(nines.load_network("example:triangle"), matrices=matrices)
    with pytest.raises(InputError, match="gold has no limit"):
        nines.headroom(network, "gold")
