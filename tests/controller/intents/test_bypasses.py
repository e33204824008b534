import itertools
from dataclasses import replace

import numpy as np
import pytest

from nines import Effort, Policy, load_network, make_plan
from nines.problem import Problem
from nines.routing.arcs import Arcs
from nines.schemes.lancet.design import ProtectionGoal, design
from nines.schemes.lancet.plan import LancetPlan
from nines.schemes.lancet.protection import Protection
from nines_controller.intents import labels
from tests.controller.intents.packets import Fabric
from tests.meshes import awkward_network, sketch


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scheme", ["lancet", "r3"])
def test_the_switches_carry_what_the_model_says(scheme, seed):
    plan = make_plan(awkward_network(seed), scheme)
    names = sorted({name for link in plan.network.links for name in link.outage(1) | {link.id}})
    for failed in [(), *zip(names), *list(itertools.combinations(names, 2))[seed::3]]:
        fabric = Fabric(plan, failed)
        fabric.assert_carries(plan.respond(failed))
        assert fabric.deepest <= 2


def test_one_failure_needs_no_controller():
    plans = [make_plan(awkward_network(seed), "lancet") for seed in range(6)]
    assert any(len(split) > 1 for plan in plans for split in plan.protection.detours.values())
    for plan in plans:
        fabric = Fabric(plan)
        for link in plan.network.links:
            fabric.assert_carries(plan.respond([link.id]))


@pytest.mark.parametrize("seed", range(6))
def test_once_one_failure_is_answered_the_next_needs_no_controller(seed):
    problem = Problem(awkward_network(seed, sublinks=(1,)))
    made = design(problem, ProtectionGoal(failures=2), Effort())
    plan, links = LancetPlan.from_design(problem, made), problem.network.links
    fabrics = {link.id: Fabric(plan, [link.id]) for link in links}
    for scenario in (s for each in made.protected for s in each.scenarios() if s.down.sum() == 2):
        failed = [links[index].id for index in np.flatnonzero(scenario.down)]
        for first in failed:
            loads, delivered = fabrics[first].carry(failed)
            assert delivered == pytest.approx([flow.demand for flow in problem.network.flows])
            for (link, _), load in loads.items():
                assert load <= made.utilisation * problem.network.link(link).capacity + 1e-5


def test_traffic_on_a_detour_splits_by_weight_when_the_detour_fails():
    problem = Problem(sketch("AB AC CD DB CE ED CF FD DG GB DH HB", {"AB": 4}))
    ab, ac, cd, db, ce, ed, cf, fd, dg, gb, dh, hb = range(0, 24, 2)
    detours = {
        ab: {(ac, cd, db): 1.0},
        cd: {(ce, ed): 0.3, (cf, fd): 0.7},
        db: {(dg, gb): 0.55, (dh, hb): 0.45},
    }
    protection = Protection(Arcs(problem.network), [{(ab,): 1.0}], detours, np.zeros(24))
    plan = LancetPlan(problem, protection, {"objective": 0.4})
    fabric = Fabric(plan, ["A-B"])
    for failed in (["C-D"], ["D-B"], ["C-D", "D-B"]):
        fabric.assert_carries(plan.respond(["A-B", *failed]))
    assert fabric.deepest == 3


def test_two_failures_in_turn():
    network = load_network("example:detours")
    for scheme, delivered in (("lancet", [6, 2]), ("r3", [0, 0])):
        plan = make_plan(network, scheme)
        for answered in (["A-B"], ["A-C"], ["A-B", "A-C"]):
            assert Fabric(plan, answered).carry(["A-B", "A-C"])[1] == pytest.approx(delivered)


def test_a_source_leaves_a_first_link_that_has_no_way_round():
    network = sketch("AB BD AC CD", {"AD": 12}, policy=Policy(failures=0))
    plan = make_plan(
        replace(network, links=tuple(replace(k, directed=True) for k in network.links)), "r3"
    )
    assert plan.respond(["A-B"]).delivered == pytest.approx([10])
    for answered in ([], ["A-B"]):
        Fabric(plan, answered).assert_carries(plan.respond(["A-B"]))


def test_labels_stay_apart_when_they_are_scarce(monkeypatch):
    monkeypatch.setattr(labels, "_SPACE", 150)
    plan = make_plan(awkward_network(0), "lancet")
    Fabric(plan, ["A-B"]).assert_carries(plan.respond(["A-B"]))
