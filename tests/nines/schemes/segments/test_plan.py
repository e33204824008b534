from dataclasses import replace

import numpy as np
import pytest

from benchmarks.plain_segments import LoadFactors, plain_program
from nines import Effort, Outcome, Policy, Site, TrafficMatrix, list_scenarios, make_plan
from nines.formats.importers.flexile import import_flexile
from nines.problem import Problem
from nines.routing.arcs import Arcs
from nines.schemes.segments.igp import Igp
from nines.schemes.segments.routes import SegmentRoutes
from tests.meshes import awkward_network, sketch


def loads(answer):
    return {k.source + k.target: k.load for k in answer.link_loads() if k.load}


@pytest.mark.parametrize("seed", range(6))
def test_every_routes_load_factors_are_the_papers(seed):
    network = awkward_network(seed)
    problem, arcs, names = Problem(network), Arcs(network), [site.name for site in network.sites]
    routes = SegmentRoutes.candidates(Igp(arcs, problem.capacity > 0))

    def spelt(segment):
        if (arc := segment - arcs.sites**2) >= 0:
            return names[arcs.tails[arc]], names[arcs.heads[arc]], arc
        return names[segment % arcs.sites], names[segment // arcs.sites], None

    site = [link.id for link in network.links_at("B")]
    for failed in [[], site, *([link.id] for link in network.links)]:
        igp = Igp(arcs, problem.state(failed).capacity > 0)
        factors, now = igp.along(np.eye(arcs.count)), routes.rewritten(igp)
        plain = LoadFactors(network, frozenset(failed))
        expected = [
            plain.route(spelt(first), spelt(second or pair // arcs.sites * (arcs.sites + 1)))
            for pair, first, second in zip(*routes, strict=True)
        ]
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


def test_the_figures_describe_the_utilisation_over_the_scenarios():
    network = sketch("AB BD AC CD", {"AD": 12})
    outcomes = Outcome(frozenset(), 0.9), Outcome(frozenset({"A-B"}), 0.004)
    assert make_plan(replace(network, scenarios=outcomes), "ecmp").figures() == pytest.approx(
        {
            "utilisation_var": 0.6,
            "utilisation_cvar": 0.4 * 1.2 + 0.6 * 0.6,
            "worst_utilisation": 1.2,
            "mean_utilisation": 0.004 * 1.2 + 0.996 * 0.6,
            "availability": 0.996,
        }
    )


def test_with_no_time_the_plan_is_the_igps():
    network = awkward_network(0)
    hurried = make_plan(network, "sruf", effort=Effort(time_limit=0))
    assert hurried.figures()["timed_out"]
    assert hurried.objective == make_plan(network, "ecmp").figures()["utilisation_cvar"]
    assert hurried.objective > make_plan(network, "sruf").objective


def test_reference_values(datasets):
    network = import_flexile(datasets / "flexile" / "sprint", 1, 1, [0.99]).network
    assert make_plan(network, "sruf").objective == pytest.approx(0.93787, abs=1e-5)
    worst_case = make_plan(network, "srws")
    assert worst_case.objective == pytest.approx(1.20001, abs=1e-5)
    assert not worst_case.respond().losses.any()
