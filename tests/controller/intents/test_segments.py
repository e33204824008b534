import itertools

import numpy as np
import pytest

from nines import make_plan
from nines.problem import Problem
from nines.routing.arcs import Arcs
from nines.schemes.segments.igp import Igp
from nines.schemes.segments.plan import EcmpPlan
from nines.schemes.segments.routes import SegmentRoutes
from tests.controller.intents.packets import Fabric
from tests.meshes import awkward_network, sketch


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scheme", ["sruf", "srws", "ecmp", "shortest-path"])
def test_the_switches_carry_what_the_model_says(scheme, seed):
    plan = make_plan(awkward_network(seed, classes=2), scheme)
    for failed in [[], *([link.id] for link in plan.network.links)]:
        Fabric(plan, failed).assert_carries(plan.respond(failed))


def test_every_kind_of_route_across_a_grid_full_of_forks():
    grid = "AB BC DE EF GH HI AD DG BE EH CF FI"
    problem = Problem(sketch(grid, {"AI": 5, "GC": 3, "AB": 2, "FD": 1}))
    routes = SegmentRoutes.candidates(Igp(Arcs(problem.network), problem.capacity > 0))
    shares = np.random.default_rng(0).random(len(routes.direct))
    plan = EcmpPlan(problem, routes, shares / np.bincount(routes.direct, shares)[routes.direct])
    network, intact = plan.network, Fabric(plan)
    intact.assert_carries(plan.respond())
    assert intact.deepest == 2
    sites = ([link.id for link in network.links_at(site)] for site in "AEI")
    for failed in itertools.chain(sites, ([link.id] for link in network.links)):
        Fabric(plan, failed).assert_carries(plan.respond(failed))
