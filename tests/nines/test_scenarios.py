import itertools
import math
from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nines import InputError, Link, Network, Outcome, Policy, RiskGroup, Site, list_scenarios

PROBABILITIES = st.sampled_from([0, 0.001, 0.02, 0.3, 0.5, 0.8, 1])


def ring(count, probability, cutoff=1e-6):
    links = tuple(
        Link(str(n), f"s{n}", f"s{(n + 1) % count}", 1, failure_probability=probability)
        for n in range(count)
    )
    return Network(name="ring", links=links, policy=Policy(cutoff=cutoff))


@given(st.lists(PROBABILITIES, min_size=6, max_size=6), st.integers(1, 3))
def test_enumeration_equals_a_sum_over_all_states(probabilities, sublinks):
    ab, bc, ca, site, duct, storm = probabilities
    network = Network(
        name="risks",
        sites=(Site("A", failure_probability=site),),
        links=(
            Link("ab", "A", "B", 1, failure_probability=ab, sublinks=sublinks),
            Link("bc", "B", "C", 1, failure_probability=bc),
            Link("ca", "C", "A", 1, failure_probability=ca),
        ),
        risk_groups=(
            RiskGroup("duct", (Outcome(frozenset({"bc", "ca"}), duct),)),
            RiskGroup("storm", tuple(Outcome(frozenset({k}), storm / 2) for k in ("ab", "bc"))),
        ),
        policy=Policy(cutoff=1e-40),
    )
    single = [({f"ab#{n + 1}"}, ab) for n in range(sublinks)]
    single += [({"bc"}, bc), ({"ca"}, ca), ({"ab", "ca"}, site), ({"bc", "ca"}, duct)]
    risks = [[(failed, p), (set(), 1 - p)] for failed, p in single]
    risks.append([({"ab"}, storm / 2), ({"bc"}, storm / 2), (set(), 1 - storm)])
    expected = Counter()
    for state in itertools.product(*risks):
        failed = network.outage(set().union(*(failed for failed, _ in state)))
        expected[failed] += math.prod(p for _, p in state)

    scenarios = list_scenarios(network)
    assert {s.failed: s.probability for s in scenarios} == pytest.approx(dict(+expected))
    assert all(a.probability >= b.probability for a, b in itertools.pairwise(scenarios))


def test_the_cutoff_keeps_exactly_the_probable_ones_of_two_to_the_300():
    sizes = Counter(len(s.failed) for s in list_scenarios(ring(300, 1e-4)))
    assert sizes == {0: 1, 1: 300}
    sizes = Counter(len(s.failed) for s in list_scenarios(ring(40, 0.002)))
    assert sizes == {0: 1, 1: 40, 2: math.comb(40, 2)}


def test_too_many_scenarios_are_refused_with_a_cutoff_that_would_do(monkeypatch):
    monkeypatch.setattr("nines.scenarios.MAX_SCENARIOS", 100)
    with pytest.raises(
        InputError, match=r"more than 100 scenarios; raise policy\.cutoff above 3\.7e-06"
    ):
        list_scenarios(ring(40, 0.002))


def test_listed_scenarios_replace_enumeration_and_repeats_add_up():
    listed = [(["0"], 0.1), ([], 0.7), (["0"], 0.15)]
    network = replace(ring(3, 0.5), scenarios=tuple(Outcome(frozenset(k), p) for k, p in listed))
    assert [(set(s.failed), s.probability) for s in list_scenarios(network)] == [
        (set(), 0.7),
        ({"0"}, 0.25),
    ]
