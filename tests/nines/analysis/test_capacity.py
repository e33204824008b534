"""Augmentation, headroom and explanations."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import linprog

from nines import (
    Effort,
    Method,
    Outcome,
    augment,
    evaluate,
    explain,
    headroom,
    load_network,
    make_plan,
)
from nines.analysis.explanation import Obstacle
from tests import plain
from tests.networks import arcs_of, random_network

EXACT = Effort(gap=1e-7)


def losses(network):
    return [promise.reachable_loss for promise in make_plan(network, effort=EXACT).promises]


def priced(seed):
    """Two flows and five scenarios, few enough to try every choice."""
    network, rng = (
        random_network(seed, sites=4, extra_links=0, flows=2, load=2),
        np.random.default_rng(seed),
    )
    links = tuple(
        replace(k, unit_cost=rng.uniform(1, 3), fixed_cost=rng.choice([0, 8.0]))
        for k in network.links
    )
    failures = [Outcome(frozenset({link.id}), 0.02) for link in links]
    classes = (replace(network.classes[0], availability=0.97),)
    return replace(
        network, links=links, classes=classes, scenarios=(Outcome(frozenset(), 0.92), *failures)
    )


def cheapest_by_exhaustion(network):
    programs = [plain.PathProgram(network, outcome.failed) for outcome in network.scenarios]
    widens = []
    for outcome in network.scenarios:
        live = (
            (f.source, t) for f in network.flows for t in f.tunnels if not outcome.failed & set(t)
        )
        arcs = sorted({arc for path in live for arc in arcs_of(network, *path)})
        widens += [[link.id == name for link in network.links] for name, _ in arcs]
    load, share = (block_diag(*(getattr(p, part) for p in programs)) for part in ("load", "share"))
    rows = np.block([[load, -np.array(widens, float)], [-share, np.zeros((len(share), 4))]])
    costs = np.append(np.zeros(load.shape[1]), [link.unit_cost for link in network.links])
    options = []
    for skipped in itertools.product(range(1, 5), repeat=2):  # Each flow can spare one failure.
        owed = [-(skipped[flow] != scenario) for scenario in range(5) for flow in range(2)]
        limits = np.concatenate([*(program.capacity for program in programs), owed])
        choices = [(True, False) if link.fixed_cost else (True,) for link in network.links]
        for upgraded in itertools.product(*choices):
            bounds = [(0, None)] * load.shape[1] + [(0, None if yes else 0) for yes in upgraded]
            if (result := linprog(costs, rows, limits, bounds=bounds)).status == 0:
                options.append(result.fun + np.dot(upgraded, [k.fixed_cost for k in network.links]))
    return min(options)


@pytest.mark.parametrize("seed", range(1, 6))
def test_augmentation_is_the_cheapest_that_works(seed):
    network = priced(seed)
    found = augment(network, effort=EXACT)
    assert found.cost > 0
    assert found.cost == pytest.approx(cheapest_by_exhaustion(network), rel=1e-5)
    assert found.lower_bound == pytest.approx(found.cost, rel=1e-5)
    assert losses(found.network) == [0]


def test_augmentation_with_no_time_still_works_and_knows_its_bound():
    network = random_network(4, classes=2, flows=6, load=2)
    allowed = {"class1": 0.2}
    best, hasty = (
        augment(network, losses=allowed, effort=EXACT),
        augment(network, losses=allowed, effort=Effort(time_limit=0)),
    )
    assert hasty.lower_bound <= best.cost <= hasty.cost * (1 + 1e-6)
    for found in (best, hasty):
        assert np.all(np.array(losses(found.network)) <= [1e-6, 0.2 + 1e-6])


@pytest.mark.parametrize(("seed", "loss"), [(0, 0), (1, 0.2), (2, 0), (3, 0.5)])
def test_headroom_is_where_the_planned_loss_starts_to_exceed_the_limit(seed, loss):
    network = random_network(seed, classes=2, flows=4, cutoff=1e-3)
    scale = headroom(network, "class1", loss=loss, effort=EXACT).scale
    at, beyond = (
        plain.mip_losses(network.with_demands_scaled(scale * f, traffic_class="class1"))
        for f in (1, 1.01)
    )
    assert at[1] == pytest.approx(loss, abs=1e-5)
    assert beyond[1] > loss + 1e-3


def test_an_explanation_accounts_for_all_of_a_flows_time():
    triangle = load_network("example:triangle")
    flows = (replace(triangle.flows[0], demand=20), replace(triangle.flows[1], tunnels=(("A-C",),)))
    evaluation = evaluate(make_plan(replace(triangle, flows=flows)))
    heavy, pinned = (explain(evaluation, flow.key) for flow in flows)
    for found in (heavy, pinned):
        assert found.availability + sum(map(found.probability_of, Obstacle)) == pytest.approx(1)
    assert pinned.probability_of(Obstacle.NO_TUNNEL) == pytest.approx(0.01 * 0.99**2)
    assert pinned.culprits(Obstacle.CUT_OFF)[0] == ("A-C", pytest.approx(0.000199))
    assert heavy.shortfalls[0].bottlenecks == ("A-B", "A-C")


@pytest.mark.parametrize("seed", range(3))
def test_headroom_far_above_the_demand_is_the_same_by_the_exact_program(seed):
    network = random_network(seed, load=0.3, cutoff=1e-3)
    exact = headroom(network, "class0", effort=replace(EXACT, method=Method.MIP))
    scale = headroom(network, "class0", effort=EXACT).scale
    assert (exact.scale, exact.upper_bound) == pytest.approx((scale, scale), rel=1e-5)
