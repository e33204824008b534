import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.plain_protection import PlainProgram, scenarios_of
from nines import Effort, Outcome, Policy, RiskGroup, TrafficMatrix, list_scenarios, make_plan
from nines.conformance.networks import seeded_network
from nines.formats.importers.flexile import import_flexile
from nines.problem import Problem
from nines.schemes.lancet import reservations, weaknesses
from nines.schemes.lancet.design import ProtectionGoal, design, scenarios_in
from nines.schemes.lancet.failures import FailureModel
from nines.schemes.lancet.plan import LancetPlan
from nines.tolerances import MAX_CAPACITY_RATIO
from tests.meshes import awkward_network, sketch


def designed(network, failures=2, **goal):
    return design(
        Problem(network), ProtectionGoal(failures=failures, **goal), Effort(time_limit=math.inf)
    )


def listed(sets):
    return sorted((tuple(s.down.tolist()), s.matrix) for each in sets for s in each.scenarios())


def enumerated(network, sets, **options):
    scenarios = [(np.array(down), matrix) for down, matrix in listed(sets)]
    return PlainProgram(network, **options).protect_each(scenarios).solve()


def assert_protects(network, made):
    plan = LancetPlan.from_design(Problem(network), made)
    for down, matrix in listed(made.protected):
        answer = plan.respond(made.model.failed(np.array(down)), matrix=made.model.matrices[matrix])
        assert not answer.losses.any()
        assert all(k.load <= k.capacity * made.utilisation + 1e-5 for k in answer.link_loads())


def with_matrices(network):
    surge = tuple((flow.key, 1.6 * flow.demand + 1) for flow in network.flows[::2])
    matrices = TrafficMatrix("day", 0.7), TrafficMatrix("night", 0.3, scale=0.4, demands=surge)
    return replace(network, matrices=matrices)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow
def test_classes_and_design_agree_with_the_papers_programs(seed):
    network = awkward_network(seed, classes=1 + seed % 2)
    network = with_matrices(network) if seed % 5 == 0 else network
    limit = 0.8 if seed % 3 == 0 else 1.0
    made = designed(network, limit=limit)
    verdicts = {
        (tuple(down.tolist()), matrix): PlainProgram(network).reroute(down, matrix).solve() <= limit
        for down in scenarios_of(network, 2)
        for matrix in range(len(network.matrices) or 1)
    }
    found = made.classification
    assert listed(found.survivable) == sorted(key for key, fits in verdicts.items() if fits)
    assert listed(found.lost) == sorted(key for key, fits in verdicts.items() if not fits)
    assert listed(made.protected + made.unprotected) == listed(found.survivable)
    assert scenarios_in(found.survivable + found.lost) == len(verdicts)

    optimum = enumerated(network, found.survivable)
    union = [(s.down, s.free, s.more, s.matrix) for s in found.survivable]
    assert PlainProgram(network).protect_union(union).solve() == pytest.approx(optimum)
    if optimum <= limit:
        assert (made.utilisation, made.unprotected) == (pytest.approx(optimum), [])
    assert made.utilisation <= limit + 1e-9
    assert_protects(network, made)


def test_three_failures_of_three_sublinks():
    network = awkward_network(1, sublinks=(1, 3), load=0.4)
    made = designed(network, failures=3)
    downs = list(scenarios_of(network, 3))
    fits = sum(PlainProgram(network).reroute(down).solve() <= 1 for down in downs)
    assert 0 < scenarios_in(made.classification.survivable) == fits < len(downs)
    assert_protects(network, made)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("failures", [1, 2])
def test_r3_is_lp_h_over_every_scenario_that_leaves_the_flows_connected(seed, failures):
    network = replace(awkward_network(seed, load=1), policy=Policy(failures=failures))
    connected = [
        (down, 0)
        for down in scenarios_of(network, failures)
        if PlainProgram(network).reroute(down).solve() < math.inf
    ]
    plan = make_plan(network, "r3")
    assert plan.objective == pytest.approx(PlainProgram(network).protect_each(connected).solve())
    assert plan.figures()["protected"] == len(connected)


def test_scenarios_are_given_up_when_no_one_routing_covers_the_survivable():
    network = awkward_network(0, load=0.7)
    made = designed(network)
    survivable = made.classification.survivable
    assert enumerated(network, survivable) > 1
    assert 0 < scenarios_in(made.unprotected) < scenarios_in(survivable) / 3
    assert len(list(weaknesses.unprotected(made))) == scenarios_in(made.unprotected)
    assert made.utilisation <= 1
    assert_protects(network, made)


@pytest.mark.parametrize("seed", range(4))
def test_an_elastic_design_is_lp_g(seed):
    network = awkward_network(seed, classes=2, load=0.3)
    made = designed(network, elastic=True)
    assert made.scale == pytest.approx(enumerated(network, made.protected, elastic="class1"))
    assert_protects(network.with_demands_scaled(made.scale, traffic_class="class1"), made)


def test_a_risk_group_is_one_failure():
    duct = RiskGroup("duct", (Outcome(frozenset({"A-B", "A-C"}), 0.001),))
    network = sketch("AB AC AD BC CD", {"AB": 4}, risk_groups=(duct,))
    apart, together = (designed(network, 1, risk_groups=flag) for flag in (False, True))
    assert (scenarios_in(apart.protected), scenarios_in(together.protected)) == (6, 7)
    assert together.utilisation == pytest.approx(0.4)
    assert_protects(network, together)
    assert sorted(w.description for w in weaknesses.lost(Problem(network), designed(network))) == [
        "A-B together with B-C",
        "risk group duct together with A-D",
        "risk group duct together with C-D",
    ]


def test_the_outcomes_of_a_risk_group_never_happen_together():
    storm = RiskGroup("storm", tuple(Outcome(frozenset({k}), 0.1) for k in ("A-B", "A-C")))
    network = sketch("AB AC BC", {"AB": 4}, risk_groups=(storm,))
    assert not designed(network, 1).classification.lost
    made = designed(network, 4)
    survivable = 0.9 * 0.99 + (0.9 * 0.01 + 0.1) * 0.99**2 - 0.1 * 0.01 * 0.99**2
    assert made.classification.at_least == pytest.approx(survivable)
    assert made.classification.at_most == pytest.approx(survivable)


def test_a_risk_group_that_takes_a_sublink_leaves_the_others_at_risk():
    card = RiskGroup("card", (Outcome(frozenset({"A-B#1"}), 0.5),))
    network = sketch("AB", {"AB": 4}, risk_groups=(card,))
    network = replace(network, links=(replace(network.links[0], sublinks=2),))
    assert designed(network, 3).classification.at_least == pytest.approx(1 - 0.01**2)


def test_the_probability_of_a_set_is_that_of_its_scenarios():
    network = replace(with_matrices(awkward_network(2)), policy=Policy(cutoff=1e-12))
    scenarios = {(s.failed, s.matrix): s.probability for s in list_scenarios(network)}
    outcomes = tuple(Outcome(f, p / 0.7) for (f, matrix), p in scenarios.items() if matrix == "day")
    for source in (network, replace(network, scenarios=outcomes)):
        model = FailureModel(source, risk_groups=True)
        for whole in model.up_to(2):
            for part in [whole, *whole.split(3)]:
                keys = [(model.failed(s.down), model.matrices[s.matrix]) for s in part.scenarios()]
                assert part.size == len(keys)
                assert model.probability(part) == pytest.approx(sum(map(scenarios.get, keys)))


@pytest.mark.parametrize("seed", range(8))
def test_the_probabilities_bound_those_found_by_enumeration(seed):
    """With sub-links, risk groups, failing sites and matrices; groups counted or not."""
    network = seeded_network(seed, cutoff=2e-4).with_demands_scaled(0.6)
    made = designed(network, 1 + seed // 4, risk_groups=bool(seed % 2))
    plan, model = LancetPlan.from_design(Problem(network), made), made.model
    survivable = protected = 0
    for scenario in (scenarios := list_scenarios(network)):
        matrix = model.matrices.index(scenario.matrix)
        least = PlainProgram(network).reroute(model.down(scenario.failed), matrix).solve()
        survivable += scenario.probability * (least <= 1)
        losses = plan.respond(scenario.failed, matrix=scenario.matrix).losses
        protected += scenario.probability * (not losses.any())
    unlisted = 1 - sum(scenario.probability for scenario in scenarios)
    assert made.classification.at_least <= survivable + unlisted
    assert survivable <= made.classification.at_most + 1e-12
    assert sum(map(model.probability, made.protected)) <= protected + unlisted


@pytest.mark.parametrize("seed", [1, 4, 13, 16, 42, 44, 59])
@pytest.mark.parametrize("limit", [1, math.inf])
def test_what_is_protected_is_so_over_the_widest_range_of_capacities(seed, limit):
    network = seeded_network(seed, MAX_CAPACITY_RATIO).with_demands_scaled(0.25)
    made = designed(network, 1, limit=limit)
    plan = LancetPlan.from_design(Problem(network), made)
    assert made.finished
    assert limit == 1 or not made.unprotected
    for down, matrix in listed(made.protected):
        answer = plan.respond(made.model.failed(np.array(down)), matrix=made.model.matrices[matrix])
        assert made.utilisation > 1 or not answer.losses.any()
        assert all(k.load <= k.capacity * made.utilisation * 1.000001 for k in answer.link_loads())


def test_a_target_ends_the_classification_as_soon_as_the_bounds_settle_it():
    network = sketch("AB BC CD DA", {"AC": 4})
    survivable = 1 - (1 - 0.99**2) ** 2
    met, missed = (designed(network, 3, target=p).classification for p in (0.999, 0.9999))
    assert 0.999 <= met.at_least < survivable
    assert survivable < missed.at_most < 0.9999
    assert met.undecided
    assert missed.undecided
    assert designed(network, 4).classification.at_least == pytest.approx(survivable)


@pytest.mark.parametrize("readings", [0, 3, 10, 25, 45, 70])
def test_what_is_claimed_when_time_runs_out_still_holds(readings, monkeypatch):
    clock = iter(range(0, 10**9, 1000))
    monkeypatch.setattr(reservations.time, "monotonic", lambda: next(clock))
    network = awkward_network(0, load=0.7)
    made = design(Problem(network), ProtectionGoal(failures=2), Effort(time_limit=1000 * readings))
    found = made.classification
    assert not made.finished
    assert scenarios_in(found.survivable + found.lost + found.undecided) == len(
        list(scenarios_of(network, 2))
    )
    assert_protects(network, made)


@pytest.mark.parametrize(
    ("name", "scale", "counts", "utilisation"),
    [("sprint", 1, (154, 66, 66), 0.70819), ("sprint", 0.7, (154, 150, 150), 0.84000)],
)
def test_reference_values(datasets, name, scale, counts, utilisation):
    network = import_flexile(
        datasets / "flexile" / name, classes=1, scale=scale, availabilities=[0.99]
    ).network
    made = designed(network)
    survivable, lost = made.classification.survivable, made.classification.lost
    assert tuple(map(scenarios_in, (survivable + lost, survivable, made.protected))) == counts
    assert made.utilisation == pytest.approx(utilisation, abs=1e-5)
    assert make_plan(network, "r3").objective == pytest.approx(1.20001 * scale, abs=1e-5)


def test_b4_needs_shrinking(datasets):
    made = designed(
        import_flexile(
            datasets / "flexile" / "b4", classes=1, scale=0.7, availabilities=[0.99]
        ).network
    )
    assert (scenarios_in(made.classification.survivable), scenarios_in(made.protected)) == (
        185,
        183,
    )
    assert made.utilisation <= 1
