"""A network built by hand keeps the rules of a file, at every way into the library."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

import nines
from nines import (
    Flow,
    FlowKey,
    InputError,
    Link,
    Network,
    Outcome,
    Policy,
    RiskGroup,
    Site,
    TrafficClass,
    TrafficMatrix,
    TunnelChoice,
)
from nines.formats.network_writer import network_data
from nines.workload import Workload, generate

TRIANGLE = nines.load_network("example:triangle")
GOLD, (AB, AC, BC), KEY = TRIANGLE.classes[0], TRIANGLE.links, FlowKey("A", "B", "gold")


def first(section, **fields):
    entry, *others = getattr(TRIANGLE, section)
    return {section: (replace(entry, **fields), *others)}


def policy(**fields):
    return {"policy": Policy(**fields)}


def matrix(probability=1, **fields):
    return {"matrices": (TrafficMatrix("day", probability, **fields),)}


def group(*outcomes):
    return {"risk_groups": (RiskGroup("duct", tuple(Outcome(*each) for each in outcomes)),)}


ALSO_IN_FILES = [
    (first("links", capacity=-10), "links[0].capacity", "not negative, not -10"),
    (first("links", capacity=math.nan), "links[0].capacity", "not nan"),
    (first("links", capacity=math.inf), "links[0].capacity", "finite"),
    (first("links", failure_probability=1.5), "links[0].failure_probability", "0 to 1"),
    (first("links", metric=0), "links[0].metric", "above 0"),
    (first("links", delay=-1), "links[0].delay", "not negative"),
    (first("links", sublinks=0), "links[0].sublinks", "whole number"),
    (first("links", sublinks=1.5), "links[0].sublinks", "whole number"),
    (first("links", unit_cost=-1), "links[0].unit_cost", "not negative"),
    (first("links", fixed_cost=math.nan), "links[0].fixed_cost", "not nan"),
    (first("links", target="A"), "links[0]", "two different sites"),
    ({"links": (AB, AC, BC, AB)}, "links[3]", "the id A-B is repeated"),
    ({"links": (replace(AB, sublinks=2), replace(AC, id="A-B#1"))}, "links[1]", "a sub-link of"),
    (first("sites", failure_probability=-0.1), "sites[0].failure_probability", "0 to 1"),
    (first("sites", position=(1, 2, 3)), "sites[0].position", "two numbers"),
    (first("classes", availability=0), "classes[0].availability", "above 0"),
    (first("classes", weight=0), "classes[0].weight", "above 0"),
    (first("classes", tunnels=TunnelChoice()), "classes[0].tunnels", "at least one"),
    (first("classes", tunnels=TunnelChoice(shortest=-1)), "classes[0].tunnels.shortest", "whole"),
    ({"classes": (GOLD, TrafficClass("gold", 0.9))}, "classes[1]", "repeated"),
    ({"classes": (GOLD, TrafficClass("tin", 0.9, weight=1))}, "classes", "a weight, or none"),
    (
        first("classes", weight=1) | policy(strict_priority=True),
        "policy.strict_priority",
        "class weights",
    ),
    (first("flows", demand=-1), "flows[0].demand", "not negative"),
    (first("flows", demand=math.nan), "flows[0].demand", "not nan"),
    (first("flows", target="b"), "flows[0]", "unknown site 'b'; did you mean 'B'?"),
    (first("flows", target="A"), "flows[0]", "two different sites"),
    (first("flows", traffic_class="glod"), "flows[0]", "did you mean 'gold'?"),
    (first("flows", target="C"), "flows[1]", "repeated"),
    (first("flows", tunnels=(("A-C",),)), "flows[0].tunnels[0]", "runs from A to C"),
    (first("flows", tunnels=((),)), "flows[0].tunnels[0]", "runs from A to A"),
    (first("flows", tunnels=(("A-B",) * 3,)), "flows[0].tunnels[0]", "visits a site twice"),
    (first("flows", tunnels=(("B-C",),)), "flows[0].tunnels[0]", "does not lead on from A"),
    (group(({"A-D"}, 0.1)), "risk_groups[0].outcomes[0].failed", "unknown link 'A-D'"),
    (group(({"A-B"}, 0.6), ({"A-C"}, 0.6)), "risk_groups[0].outcomes", "sum to 1.2"),
    (group(({"A-B"}, -0.1)), "risk_groups[0].outcomes[0].probability", "0 to 1"),
    ({"scenarios": (Outcome({"A-B#2"}, 0.1),)}, "scenarios[0].failed", "no sub-link"),
    ({"scenarios": (Outcome((), 0.9), Outcome({"A-B"}, 0.2))}, "scenarios", "sum to 1.1"),
    (matrix(0.5), "matrices", "sum to 0.5, not 1"),
    (matrix(scale=-1), "matrices[0].scale", "not negative"),
    (matrix(demands=((KEY, -1),)), "matrices[0].demands[0]", "not negative"),
    (matrix(demands=((KEY, 1), (KEY, 2))), "matrices[0].demands[1]", "repeated"),
    (matrix(demands=((("B", "C", "gold"), 1),)), "matrices[0].demands[0]", "not among"),
    ({"matrices": (TrafficMatrix("day", 0.5),) * 2}, "matrices[1]", "repeated"),
    (policy(cutoff=2), "policy.cutoff", "0 to 1"),
    (policy(gamma=5), "policy.gamma", "0 to 1"),
    (policy(margin=-0.5), "policy.margin", "not negative"),
    (policy(failures=-1), "policy.failures", "whole number"),
]

ONLY_BY_HAND = [
    (first("classes", availability=99.0), "classes[0].availability", "0.999 for 99.9%, not 99.0"),
    (first("classes", tunnels=3), "classes[0].tunnels", "a TunnelChoice"),
    (first("links", capacity="10G"), "links[0].capacity", "not '10G'"),
    (first("links", capacity=None), "links[0].capacity", "not None"),
    (first("links", directed="no"), "links[0].directed", "True or False"),
    (first("flows", traffic_class=None), "flows[0]", "unknown class None"),
    (first("flows", source=0), "flows[0]", "unknown site 0"),
    (first("flows", tunnels=("A-B",)), "flows[0].tunnels", "tuples of link ids"),
    (first("flows", tunnels=(("A", "B"),)), "flows[0].tunnels[0]", "unknown link 'A'"),
    ({"flows": (("A", "B", "gold", 1),)}, "flows[0]", "expected Flow(...), not tuple"),
    ({"flows": TRIANGLE.flows[0]}, "flows", "a tuple of Flow, not Flow"),
    ({"flows": iter(TRIANGLE.flows)}, "flows", "not tuple_iterator"),
    (group(("A-B", 0.1)), "risk_groups[0].outcomes[0].failed", "a set of link ids"),
    (group(({7}, 0.1)), "risk_groups[0].outcomes[0].failed", "unknown link 7"),
    (matrix(demands={KEY: 1}), "matrices[0].demands", "not dict"),
    (matrix(demands=((*KEY, 1),)), "matrices[0].demands[0]", "expected (FlowKey, rate)"),
    ({"policy": {"gamma": 0}}, "policy", "expected Policy(...)"),
]


@pytest.mark.parametrize(("change", "place", "cause"), ALSO_IN_FILES + ONLY_BY_HAND)
def test_a_fault_is_named_with_its_place_and_cause(change, place, cause):
    network = replace(TRIANGLE, **change)
    with pytest.raises(InputError) as caught:
        nines.make_plan(network)
    (message,) = caught.value.messages
    assert message.startswith(f"triangle: {place}: ")
    assert cause in message
    assert "not valid" in network._repr_html_()


@pytest.mark.parametrize(("change", "place", "_"), ALSO_IN_FILES)
def test_a_file_with_the_same_fault_is_refused_too(tmp_path, change, place, _):
    network = replace(TRIANGLE, **change)
    data = network_data(network)
    for flow, written in zip(network.flows, data["flows"], strict=True):
        written["tunnels"] = flow.tunnels
    (tmp_path / "n.json").write_text(json.dumps(data))
    with pytest.raises(InputError) as caught:
        nines.load_network(tmp_path / "n.json")
    assert f": {place.partition('.')[0]}" in caught.value.messages[0]


ENTRIES = {
    "make_plan": lambda network, _: nines.make_plan(network, "ecmp"),
    "headroom": lambda network, _: nines.headroom(network, "gold"),
    "augment": lambda network, _: nines.augment(network),
    "compare": lambda network, _: nines.compare(network),
    "with_tunnels": lambda network, _: nines.with_tunnels(network),
    "list_scenarios": lambda network, _: nines.list_scenarios(network),
    "to_networkx": lambda network, _: nines.to_networkx(network),
    "generate": lambda network, _: generate(network),
    "save_network": nines.save_network,
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_every_entry_checks_and_nothing_is_written(tmp_path, entry):
    with pytest.raises(InputError, match=r"links\[0\].capacity"):
        ENTRIES[entry](replace(TRIANGLE, **first("links", capacity="10")), tmp_path / "n.yaml")
    with pytest.raises(InputError, match="expected a Network, not str"):
        ENTRIES[entry]("example:triangle", tmp_path / "n.yaml")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"links": (Link("0-1", 0, 1, 10),)}, r"links\[0\]: a site's name must be text, not 0"),
        ({"links": (("A", "B", 10),)}, r"links\[0\]: expected Link\(...\), not tuple"),
        ({"links": iter((AB,))}, "links: expected a tuple of Link"),
        ({"sites": ("A", "B")}, r"sites\[0\]: expected Site"),
        ({"sites": (Site("A", prefix="10.0.0.1/24"),)}, r"sites\[0\].prefix: .* host bits"),
        ({"classes": (TrafficClass("gold", 0.9, dscp=None),)}, r"classes\[0\].dscp"),
        ({"classes": tuple(TrafficClass(str(n), 0.9) for n in range(65))}, "64"),
    ],
)
def test_what_cannot_be_completed_is_refused_at_once(fields, message):
    with pytest.raises(InputError, match=message):
        Network(**{"name": "n", "links": (AB,)} | fields)


def test_a_list_that_changes_after_a_plan_is_checked_again():
    network = replace(TRIANGLE, flows=list(TRIANGLE.flows))
    nines.list_scenarios(network)
    network.flows.append(Flow("A", "Z", "gold", 1))
    with pytest.raises(InputError, match="unknown site 'Z'"):
        nines.list_scenarios(network)


def in_lists_and_numpy():
    links = [
        Link(k.id, k.source, k.target, np.int64(10), failure_probability=np.float64(0.01))
        for k in TRIANGLE.links
    ]
    return Network(
        name="numpy",
        links=[replace(k, sublinks=np.int64(1), metric=np.float32(2)) for k in links],
        sites=[Site("A", position=np.array([1.0, 2.0]))],
        classes=[TrafficClass("gold", np.float64(0.99))],
        flows=[
            Flow("A", np.str_("B"), "gold", np.float32(10), tunnels=[["A-B"], ["A-C", "B-C"]]),
            Flow("A", "C", "gold", 10),
        ],
        risk_groups=[RiskGroup("duct", [Outcome(["C-B"], np.float32(0))]), RiskGroup("none", [])],
        matrices=[TrafficMatrix("day", np.int64(1), demands=[(("A", "C", "gold"), np.int32(10))])],
    )


NOT_FOR_A_FILE = {
    "policy.cutoff": replace(TRIANGLE, **policy(cutoff=0)),
    "DSCP 0 is repeated": replace(TRIANGLE, classes=(GOLD, replace(GOLD, name="copy"))),
    "too large": TRIANGLE.scaled(1e18),
    "overlaps": replace(TRIANGLE, sites=(*TRIANGLE.sites, replace(TRIANGLE.sites[0], name="D"))),
}


@pytest.mark.parametrize(
    "network",
    [
        in_lists_and_numpy(),
        TRIANGLE.scaled(1e-9),
        TRIANGLE.without_capacity(frozenset({"B-C"})),
        *NOT_FOR_A_FILE.values(),
    ],
)
def test_what_has_a_right_answer_still_gets_it(network):
    assert nines.make_plan(network).promises[0].percentile_loss == 0


def test_numpy_numbers_are_saved(tmp_path):
    for path in tmp_path / "n.json", tmp_path / "n.yaml":
        nines.save_network(in_lists_and_numpy(), path)
        network = nines.load_network(path)
        assert (network.links[0].metric, network.sites[0].position) == (2, (1, 2))


@pytest.mark.parametrize("cause", NOT_FOR_A_FILE)
def test_what_could_not_be_read_back_is_not_saved(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        nines.save_network(NOT_FOR_A_FILE[cause], tmp_path / "n.yaml")
    with pytest.raises(InputError, match=cause):
        nines.save_plan(nines.make_plan(NOT_FOR_A_FILE[cause], "smore"), tmp_path / "p.json")
    assert not list(tmp_path.iterdir())


def test_generating_needs_only_what_it_keeps():
    stale = replace(TRIANGLE, **first("flows", target="gone"))
    assert len(generate(stale).network.flows) == 6
    with pytest.raises(InputError, match="unknown site 'gone'"):
        generate(stale, Workload(keep_demands=True))
    with pytest.raises(InputError, match=r"0\.999 for 99\.9%"):
        Workload(availabilities=(99.0,))
