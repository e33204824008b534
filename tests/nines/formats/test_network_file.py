import json
from dataclasses import MISSING, fields, is_dataclass

import jsonschema
import pytest
import yaml

from nines import (
    Flow,
    InputError,
    Link,
    Network,
    Outcome,
    Policy,
    TrafficClass,
    TunnelChoice,
    load_network,
    save_network,
)
from nines.formats import limits
from nines.formats.examples import examples
from nines.formats.json_schema import json_schema
from tests.networks import random_network

START = "version: 1\nlinks:\n  - {between: [A, B], capacity: 10}\n"
AWKWARD = [
    *("NO", "010", "1e3", "null", "~", "a: b", "a, b", "a > b", "#1", "[x]", "'", '"', "=1", "*a"),
    *("<<", "a-b", "東京", "תל אביב", "🌍", "a\\b", "two\nlines", "x" * 200),
]


def faults(path):
    with pytest.raises(InputError) as caught:
        load_network(path)
    return [message.removeprefix(str(path)) for message in caught.value.messages]


def test_a_stored_version_1_file_still_opens(samples):
    network = load_network(samples / "version1.yaml")
    assert [site.name for site in network.sites] == ["NO", "010", "São Paulo"]
    assert [site.failure_probability for site in network.sites] == [1e-5, 1e-4, 0]
    assert network.links[:3] == (
        Link("NO-010", "NO", "010", 10_000, failure_probability=0.001, sublinks=2, metric=5),
        Link("spare", "NO", "010", 2500, failure_probability=0.001, directed=True),
        Link("010-São Paulo", "010", "São Paulo", 10_000, delay=48.5, unit_cost=2, fixed_cost=100),
    )
    assert network.classes[0] == TrafficClass(
        "gold", 0.999, dscp=40, weight=10, tunnels=TunnelChoice(shortest=2)
    )
    assert network.flows[0].tunnels == (("spare",), ("NO-São Paulo", "010-São Paulo"))
    assert network.risk_groups[1].outcomes[1] == Outcome(frozenset({"NO-São Paulo"}), 1e-4)
    assert network.matrices[1].demands == ((("NO", "010", "gold"), 1000),)
    assert network.scenarios[1] == Outcome(frozenset({"spare"}), 0.0099)
    assert network.policy == Policy(cutoff=1e-7, gamma=0.5, margin=0.2, failures=2)


def parts_of(value):
    if is_dataclass(value):
        yield value
        value = tuple(getattr(value, field.name) for field in fields(value))
    if isinstance(value, tuple):
        for item in value:
            yield from parts_of(item)


@pytest.mark.parametrize("name", ["n.yaml", "n.json"])
def test_every_field_of_the_model_survives_saving(samples, write, name):
    others = "classes: [{name: a, availability: 1, tunnels: {oblivious: 2}}]\n"
    others += "policy: {strict_priority: true}"
    networks = (
        load_network(samples / "version1.yaml"),
        load_network(write("o.yaml", START + others)),
    )
    for network in (*networks, *(random_network(seed, classes=2) for seed in range(3))):
        save_network(network, samples / name, notes=["a note\nof two lines"])
        assert load_network(samples / name) == network
    pairs = [(part, field) for part in parts_of(networks) for field in fields(part)]
    exercised = {
        f for part, f in pairs if f.default is MISSING or getattr(part, f.name) != f.default
    }
    assert {field for _, field in pairs} == exercised


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_names_survive_saving(tmp_path, name):
    link = Link(f"{name}-B{name[1:]}", name, f"B{name[1:]}", 0.1 + 0.2)
    network = Network(
        name=name,
        links=(link,),
        classes=(TrafficClass(name, 0.999),),
        flows=(Flow(name, link.target, name, 1e-7, tunnels=((link.id,),)),),
        scenarios=(Outcome(frozenset({link.id}), 1e-6),),
    )
    for path in tmp_path / "n.json", tmp_path / "n.yaml":
        save_network(network, path)
        assert load_network(path) == network
    assert yaml.safe_load(path.read_text())["name"] == name


def test_faults_of_shape_and_of_reference_come_together(write):
    text = """version: 1
links:
  - {between: [Oslo, Bern], capacty: 10}
  - {between: [Bern, Rome], capacity: -1}
flows:
  - not a flow
  - {from: Olso, to: Bern, demand: .nan}
  - {from: Oslo, to: Rome, demand: 1, tunnels: [Oslo > Rome]}
"""
    assert faults(write("n.yaml", text)) == [
        ":3: links[0].capacty: unknown key 'capacty'; did you mean 'capacity'?",
        ":4: links[1].capacity: '-1' is negative",
        ":6: flows[0]: expected keys with values",
        ":7: flows[1].demand: '.nan' is not a rate, such as 10Gbps or 2500 (Mbit/s)",
        ":7: flows[1]: unknown site 'Olso'; did you mean 'Oslo'?",
        ":8: flows[2].tunnels[0]: no link leads from Oslo to Rome",
    ]


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("links: []", "the key 'links' is repeated"),
        ("  - {between: [A], capacity: 1}\nflows: [{from: A, to: C, demand: 1}]", "is missing"),
        ("  - {between: [A, B], capacity: 1}", "the id A-B is repeated"),
        ("  - {between: [A, A], capacity: 1}", "two different sites"),
        ("  - {between: [A, C], capacity: 2,5G}", "without a comma"),
        ("  - {between: [A, C], capacity: 1, failure_probability: 1.5}", "more than 1"),
        ("\t- {between: [A, C], capacity: 1}", "spaces, not tabs"),
        ("scenarios: [{probability: 0.7}, {failed: [B-A], probability: 0.4}]", "sum to 1.1"),
        ("flows: [{from: A, to: B, demand: 1, tunnels: [B > A]}]", "runs from B to A"),
        ("flows: [{from: A, to: B, demand: 1, tunnels: [A > B > A > B]}]", "visits a site twice"),
        ("policy: {cutof: 1e-3}", "did you mean 'cutoff'"),
        ("name: " + "[" * 50 + "]" * 50, "nested more than 32 deep"),
        (
            "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(9)),
            "aliases",
        ),
        ("classes: [" + "x," * 65 + "]", "over the limit of 64"),
    ],
    ids=lambda text: text[:30],
)
def test_one_fault_gives_one_message_with_its_line(write, more, cause):
    (message,) = faults(write("n.yaml", START + more))
    assert cause in message
    assert int(message.split(":")[1]) >= 4


def test_json_has_lines_too(write):
    assert faults(write("n.json", '{\n"version": 1,\n"version": 1}')) == [
        ":3: the key 'version' is repeated"
    ]
    text = '{"version": 1, "links": [\n\t{"between": ["A", "B"], "capacity": NaN}]}'
    assert faults(write("n.json", text))[0].startswith(":2: links[0].capacity: 'NaN' is not")


def test_a_later_version_is_refused_by_name(write):
    assert faults(write("n.yaml", "version: 2\nnew: 1")) == [
        ":1: version: this Nines reads version 1, not 2"
    ]


def test_a_reader_stops_after_many_faults(write):
    flows = "".join(f"  - {{from: A, to: X{n}, demand: 1}}\n" for n in range(limits.FAULTS + 50))
    assert len(faults(write("n.yaml", f"{START}flows:\n{flows}"))) == limits.FAULTS


def test_the_json_schema_agrees_with_the_reader(samples):
    validator = jsonschema.Draft202012Validator(json.loads(json.dumps(json_schema())))
    validator.check_schema(validator.schema)
    for path in (*examples().values(), samples / "version1.yaml"):
        validator.validate(yaml.safe_load(path.read_text()))
    for wrong in ("capacity: -1", "capacity: fast", "capacty: 10"):
        assert not validator.is_valid(yaml.safe_load(START.replace("capacity: 10", wrong)))
