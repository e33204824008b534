"""What all the schemes that react in the network have in common."""

import itertools
import json
import pickle
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from nines import InputError, Link, Site, evaluate, make_plan
from nines.formats.plan_file import parse_plan, plan_text
from tests.meshes import awkward_network, sketch
from tests.networks import arcs_of

pytestmark = pytest.mark.parametrize(
    "scheme", ["lancet", "r3", "sruf", "srws", "ecmp", "shortest-path"]
)


def test_a_full_link_drops_in_proportion_and_spares_the_next(scheme):
    answer = make_plan(sketch("AB BC", {"AB": 5, "AC": 15, "BC": 5}), scheme).respond()
    assert answer.rates.tolist() == [5, 15, 5]
    assert answer.delivered == pytest.approx([2.5, 6, 4])
    assert answer.arc_loads() == pytest.approx([20, 0, 12.5, 0])


def test_full_links_that_feed_each_other_settle(scheme):
    network = sketch("AB BC CA", {"AC": 500, "BA": 500, "CB": 500})
    network = replace(network, links=tuple(replace(k, directed=True) for k in network.links))
    passing = (np.sqrt(1 + 4 * 10 / 500) - 1) / 2  # 500 * (p + p * p) fills a link.
    assert make_plan(network, scheme).respond().delivered == pytest.approx([500 * passing**2] * 3)


@pytest.mark.parametrize("seed", range(2))
def test_the_paths_deliver_what_is_said_and_fit_the_links(scheme, seed):
    network = awkward_network(seed, classes=2, load=1.1)
    plan = make_plan(network, scheme)
    names = [name for link in network.links for name in link.outage(1) | {link.id}]
    for failed in itertools.combinations(sorted(names), 2):
        answer, arriving, carried = plan.respond(failed), Counter(), Counter()
        for flow, links, rate in answer.tunnels():
            arriving[flow.key] += rate
            for arc in arcs_of(network, flow.source, links):
                carried[arc] += rate
            assert flow.target in (network.link(links[-1]).source, network.link(links[-1]).target)
        assert [arriving[flow.key] for flow in network.flows] == pytest.approx(answer.delivered)
        for link, source, _, capacity, load in answer.link_loads():
            assert carried[link, source] <= min(capacity, load) + 1e-6
            assert answer.losses.any() or carried[link, source] == pytest.approx(load)


def test_flows_without_a_path_lose_everything_and_harm_no_other(scheme):
    network = sketch("AB BC CA CD EF", {"AD": 4, "AB": 4, "AE": 4, "AG": 4}, sites=(Site("G"),))
    plan = make_plan(replace(network, links=(*network.links, Link("dark", "A", "E", 0))), scheme)
    assert plan.respond().losses.tolist() == [0, 0, 1, 1]
    assert plan.respond(["C-D"]).losses.tolist() == [1, 0, 1, 1]


@pytest.mark.parametrize("flows", [{}, {"AB": 0}])
def test_a_network_without_traffic(scheme, flows):
    plan = make_plan(sketch("AB BC CA", flows), scheme)
    assert evaluate(parse_plan(plan_text(plan), Path("plan"))).classes[0].percentile_loss == 0


def test_a_far_longer_path_is_still_worth_taking(scheme):
    network = sketch("AB AC CB", {"AB": 8})
    links = tuple(replace(k, delay=0 if k.id == "A-B" else 50) for k in network.links)
    assert make_plan(replace(network, links=links), scheme).figures() == pytest.approx(
        make_plan(network, scheme).figures()
    )


def test_units_do_not_matter(scheme):
    network = awkward_network(3)
    figures = make_plan(network, scheme).figures()
    assert make_plan(network.scaled(2**20), scheme).figures() == pytest.approx(figures)


def test_plans_and_allocations_travel(scheme):
    plan = make_plan(awkward_network(2, load=1), scheme)
    text, answer = plan_text(plan), plan.respond(["twin", "A-B"])
    for copy in (pickle.loads(pickle.dumps(plan)), parse_plan(text, Path("plan"))):
        assert plan_text(copy) == text
        assert list(copy.respond(["A-B", "twin"]).tunnels()) == list(answer.tunnels())
    arrived = pickle.loads(pickle.dumps(answer)).attach(plan.problem)
    assert list(arrived.tunnels()) == list(answer.tunnels())

    damaged = json.loads(text)
    del damaged["decisions"]["routes"][1]
    with pytest.raises(InputError, match="damaged"):
        parse_plan(json.dumps(damaged), Path("plan"))
