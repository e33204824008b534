from collections import Counter
from dataclasses import replace

import pytest

from nines import Outcome, Policy, RiskGroup, list_scenarios
from nines.schemes.bate.tunnel_availability import FailureModel, impaired
from tests.networks import random_network


@pytest.mark.parametrize("seed", range(3))
def test_patterns_sum_every_scenario_of_every_kind_of_risk(seed):
    network = random_network(seed)
    group = RiskGroup("duct", (Outcome(frozenset({"A-B", "C-D"}), 0.02),))
    network = replace(
        network,
        links=(replace(network.links[0], sublinks=2), *network.links[1:]),
        sites=(replace(network.sites[0], failure_probability=0.01), *network.sites[1:]),
        risk_groups=(group,),
        policy=Policy(cutoff=1e-30),
    )
    tunnels = [tunnel for flow in network.flows[:2] for tunnel in flow.tunnels]
    expected = Counter()
    for scenario in list_scenarios(network):
        down = impaired(network, scenario.failed)
        up = sum(1 << bit for bit, tunnel in enumerate(tunnels) if down.isdisjoint(tunnel))
        expected[up] += scenario.probability
    assert FailureModel.exact(network).patterns(tunnels) == pytest.approx(dict(expected), rel=1e-9)


def test_what_a_list_of_scenarios_leaves_out_counts_as_down():
    listed = (Outcome(frozenset(), 0.9), Outcome(frozenset({"A-B", "B-C"}), 0.05))
    network = replace(random_network(0), scenarios=listed)
    assert FailureModel.exact(network).patterns([("C-D",)]) == pytest.approx({1: 0.95})
    assert FailureModel.listed(network, listed, failures=1).patterns([("C-D",)]) == {1: 0.9}
