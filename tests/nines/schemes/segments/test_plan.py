import json
from collections import Counter
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from benchmarks.audit import conditional_value
from benchmarks.plain_segments import LoadFactors, plain_program
from nines import (
    Effort,
    Outcome,
    Policy,
    Site,
    TrafficMatrix,
    list_scenarios,
    load_plan,
    make_plan,
    save_plan,
)
from nines.conformance.arithmetic import value_at_risk
from nines.conformance.networks import seeded_network
from nines.formats.importers.flexile import import_flexile
from nines.problem import Problem
from nines.routing.arcs import Arcs
from nines.schemes.segments.igp import Igp
from nines.schemes.segments.routes import SegmentRoutes
from tests.meshes import awkward_network, sketch
from tests.plain import demands

SCHEMES = ("sruf", "srws", "ecmp", "shortest-path")


def spelt(arcs, names, segment):
    if (arc := segment - arcs.sites**2) >= 0:
        return names[arcs.tails[arc]], names[arcs.heads[arc]], arc
    return names[segment % arcs.sites], names[segment // arcs.sites], None


def legs(arcs, names, pair, first, second):
    at_target = pair // arcs.sites * (arcs.sites + 1)
    return spelt(arcs, names, first), spelt(arcs, names, second or at_target)


def loads(answer):
    return {k.source + k.target: k.load for k in answer.link_loads() if k.load}


@pytest.mark.parametrize("seed", range(6))
def test_every_routes_load_factors_are_the_papers(seed):
    network = awkward_network(seed)
    problem, arcs, names = Problem(network), Arcs(network), [site.name for site in network.sites]
    routes = SegmentRoutes.candidates(Igp(arcs, problem.capacity > 0))

    site = [link.id for link in network.links_at("B")]
    for failed in [[], site, *([link.id] for link in network.links)]:
        igp = Igp(arcs, problem.state(failed).capacity > 0)
        factors, now = igp.along(np.eye(arcs.count)), routes.rewritten(igp)
        plain = LoadFactors(network, frozenset(failed))
        expected = [plain.route(*legs(arcs, names, *route)) for route in zip(*routes, strict=True)]
        np.testing.assert_allclose(factors[now.first] + factors[now.second], expected)
        np.testing.assert_allclose(now.loads(igp, np.ones(len(expected))), sum(expected))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("scheme", ["sruf", "srws"])
def test_the_objective_is_that_of_the_plain_program(seed, scheme):
    network = awkward_network(seed, classes=1 + seed % 2, load=1)
    network = replace(network, sites=(Site("B", failure_probability=0.02),))
    site = frozenset(link.id for link in network.links_at("B"))
    singles = [s for s in list_scenarios(network) if len(s.failed) == 1 or s.failed == site]
    scenarios = [Outcome(frozenset(), 1 - sum(s.probability for s in singles)), *singles]
    level = network.classes[0].availability if scheme == "sruf" else 1
    optimum = plain_program(network, scenarios, level).solve().objective
    assert make_plan(network, scheme).objective == pytest.approx(optimum)


def test_more_failures_and_matrices_are_planned_for_when_asked():
    network = sketch("AB AC CB AD DB", {"AB": 6})
    assert make_plan(network, "srws").objective == pytest.approx(0.3)
    assert make_plan(
        replace(network, policy=Policy(failures=2)), "srws"
    ).objective == pytest.approx(0.6)
    matrices = TrafficMatrix("day", 0.9), TrafficMatrix("peak", 0.1, scale=2)
    assert make_plan(replace(network, matrices=matrices), "srws").objective == pytest.approx(0.6)


def test_ecmp_splits_at_each_hop_and_shortest_path_does_not():
    network = sketch("AB AC BD BE CE DF EF", {"AF": 8})
    assert loads(make_plan(network, "ecmp").respond()) == pytest.approx(
        {"AB": 4, "AC": 4, "BD": 2, "BE": 2, "CE": 4, "DF": 2, "EF": 6}
    )
    plan = make_plan(network, "shortest-path")
    assert loads(plan.respond()) == {"AB": 8, "BD": 8, "DF": 8}
    assert loads(plan.respond(["D-F"])) == {"AB": 8, "BE": 8, "EF": 8}


def test_time_that_no_scenario_covers_is_unavailable_and_as_congested_as_the_worst():
    network = sketch("AB BD AC CD", {"AD": 12})
    outcomes = Outcome(frozenset(), 0.994), Outcome(frozenset({"A-B"}), 0.004)
    assert make_plan(replace(network, scenarios=outcomes), "ecmp").figures() == pytest.approx(
        {
            "utilisation_var": 0.6,
            "utilisation_cvar": 0.6 * 1.2 + 0.4 * 0.6,
            "worst_utilisation": 1.2,
            "mean_utilisation": 0.006 * 1.2 + 0.994 * 0.6,
            "availability": 0.994,
        }
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_failures_that_were_not_planned_for_count_against_availability(scheme):
    plan = make_plan(sketch("AB AC BC", {"AB": 5}), scheme)
    assert plan.figures()["availability"] == pytest.approx(1 - 0.01 * (1 - 0.99**2), abs=1e-12)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("scheme", ["sruf", "srws", "ecmp"])
def test_the_figures_are_those_of_every_scenario(seed, scheme):
    network = seeded_network(seed, cutoff=1e-4)
    plan, arcs = make_plan(network, scheme), Arcs(network)
    names, scenarios = [site.name for site in network.sites], list_scenarios(network)
    peaks, available = [], 0
    for scenario in scenarios:
        factors, demand = LoadFactors(network, scenario.failed), Counter()
        for flow, rate in zip(network.flows, demands(network, scenario.matrix), strict=True):
            demand[flow.source, flow.target] += rate
        load = sum(
            share
            * demand[spelt(arcs, names, route[0])[:2]]
            * factors.route(*legs(arcs, names, *route))
            for *route, share in zip(*plan.routes, plan.shares, strict=True)
        )
        peaks.append(max(load[factors.capacity > 0] / factors.capacity[factors.capacity > 0]))
        joined = all(nx.has_path(factors.graph, *pair) for pair in +demand)
        available += scenario.probability * (joined and peaks[-1] <= 1 + 1e-7)
    probabilities = [scenario.probability for scenario in scenarios]
    outcomes = [*peaks, max(peaks)], [*probabilities, 1 - sum(probabilities)]
    figures = plan.figures()
    figures.pop("objective", None)
    assert figures == pytest.approx(
        {
            "utilisation_var": value_at_risk(*outcomes, network.classes[0].availability),
            "utilisation_cvar": conditional_value(*outcomes, network.classes[0].availability),
            "worst_utilisation": max(peaks),
            "mean_utilisation": np.dot(*outcomes),
            "availability": available,
        }
    )


def test_the_figures_of_a_stored_plan_are_not_taken_on_trust(tmp_path):
    plan = make_plan(sketch("AB AC BC", {"AB": 5}), "sruf")
    save_plan(plan, path := tmp_path / "plan.json")
    data = json.loads(path.read_text())
    data["decisions"]["figures"]["availability"] = 1.0
    path.write_text(json.dumps(data))
    assert load_plan(path).figures() == plan.figures()


@pytest.mark.parametrize("scheme", ["sruf", "srws"])
@pytest.mark.parametrize("order", [1, -1])
def test_ties_are_broken_under_the_likeliest_matrix(scheme, order):
    """The rare matrix fills D-E, which no split can help, and leaves A and B idle."""
    network = sketch("AB AC CB DE", {"AB": 4, "DE": 0})
    rare = TrafficMatrix("rare", 0.1, scale=0, demands=((network.flows[1].key, 10),))
    plan = make_plan(
        replace(network, matrices=(rare, TrafficMatrix("usual", 0.9))[::order]), scheme
    )
    assert loads(plan.respond()) == pytest.approx({"AB": 2, "AC": 2, "CB": 2})


@pytest.mark.parametrize("scheme", ["sruf", "srws"])
def test_a_large_flow_leaves_a_tiny_link_that_the_igp_prefers(scheme):
    network = sketch("AB AC CB AD DB", {"AB": 6e8}, capacity=1e9, policy=Policy(failures=0))
    links = replace(network.links[0], capacity=1), *network.links[1:]
    assert make_plan(replace(network, links=links), scheme).objective == pytest.approx(0.3)


def test_with_no_time_the_plan_is_the_igps():
    network = awkward_network(0)
    timed_out = make_plan(network, "sruf", effort=Effort(time_limit=0))
    assert timed_out.figures()["timed_out"]
    assert loads(timed_out.respond()) == loads(make_plan(network, "ecmp").respond())
    assert timed_out.objective > make_plan(network, "sruf").objective


def test_reference_values(datasets):
    network = import_flexile(
        datasets / "flexile" / "sprint", classes=1, scale=1, availabilities=[0.99]
    ).network
    assert make_plan(network, "sruf").objective == pytest.approx(0.93787, abs=1e-5)
    worst_case = make_plan(network, "srws")
    assert worst_case.objective == pytest.approx(1.20001, abs=1e-5)
    assert not worst_case.respond().losses.any()
