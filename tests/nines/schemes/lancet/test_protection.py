import itertools

import numpy as np
import pytest

from nines import Effort, load_network, make_plan
from nines.problem import Problem
from nines.routing.arcs import Arcs
from nines.schemes.lancet.bypasses import Bypasses
from nines.schemes.lancet.design import ProtectionGoal, design
from tests.meshes import awkward_network, sketch


def failing(bypasses, links):
    for link in links:
        bypasses = bypasses.after(2 * link).after(2 * link + 1)
    return bypasses


@pytest.mark.parametrize("seed", range(6))
def test_the_update_is_feasible_and_the_same_in_either_order(seed):
    problem = Problem(awkward_network(seed, sublinks=(1,)))
    made = design(problem, ProtectionGoal(failures=2), Effort())
    protection = made.protection
    usual, _ = protection.paths.send(problem.state().demand, np.ones(problem.arcs))
    pairs = [s for each in made.protected for s in each.scenarios() if s.down.sum() == 2]
    assert pairs
    for scenario in pairs:
        results = []
        for order in itertools.permutations(np.flatnonzero(scenario.down)):
            loads, bypasses = usual.copy(), Bypasses.of(protection.arcs, protection.detours)
            for link in order:
                bypasses = failing(bypasses, [link])
                for arc in (2 * link, 2 * link + 1):
                    loads += loads[arc] * (bypasses.flows[arc] - np.eye(problem.arcs)[arc])
            assert np.all(loads <= made.utilisation * problem.capacity * ~bypasses.dead + 1e-6)
            results.append(loads)
        assert results[0] == pytest.approx(results[1])


def test_a_detour_that_leads_back_to_its_own_link_is_left_out():
    arcs = Arcs(sketch("AB AC CB AD DB", {}))
    ab, ac, cb, bc, ad, db = 0, 2, 4, 5, 6, 8
    bypasses = Bypasses.of(arcs, {ab: {(ac, cb): 0.5, (ad, db): 0.5}, ac: {(ab, bc): 1.0}})
    after = bypasses.after(ab)
    assert after.detours(ac) == {(ad, db, bc): 1.0}
    assert after.after(ac).detours(ab) == {(ad, db): 1.0}


def test_lancet_survives_two_failures_in_turn_that_r3_does_not():
    network = load_network("example:detours")
    r3, lancet = (make_plan(network, scheme) for scheme in ("r3", "lancet"))
    for link in network.links:
        assert not r3.respond([link.id]).losses.any()
        assert not lancet.respond([link.id]).losses.any()
    assert r3.respond(["A-B", "A-C"]).losses.tolist() == [1, 1]
    assert lancet.respond(["A-B", "A-C"]).losses.tolist() == [0, 0]


def test_a_failure_that_cannot_be_survived_still_has_a_detour():
    plan = make_plan(sketch("AB AC BC", {"AB": 8, "AC": 8}), "lancet")
    assert plan.figures()["protected"] == 2
    answer = plan.respond(["A-B"])
    assert answer.losses == pytest.approx([6 / 16, 6 / 16])
    assert answer.rates.tolist() == [8, 8]
