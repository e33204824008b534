import json

import pytest

from nines import InputError, evaluate, load_network, load_plan, make_plan, save_plan
from nines.formats.plan_file import is_plan_file, parse_plan, plan_text


def test_a_stored_version_1_plan_still_keeps_its_promise(samples):
    path = samples / "version1.plan.json"
    assert is_plan_file(path)
    (gold,) = evaluate(load_plan(path)).classes
    assert gold.percentile_loss == pytest.approx(0, abs=1e-9)


def test_a_plan_survives_saving(samples):
    plan = make_plan(load_network(samples / "version1.yaml"), "flexile")
    save_plan(plan, path := samples / "plan.json")
    loaded = load_plan(path)
    assert plan_text(loaded) == path.read_text()
    assert loaded.respond(["spare"]).losses == pytest.approx(plan.respond(["spare"]).losses)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("}]}}", "", "damaged"),
        ('"version": 1', '"version": 2', "version 1, not 2"),
        ('"nines-plan"', '"other"', "not a plan file"),
        ('"flexile"', '"flexil"', "did you mean 'flexile'"),
        ('"decisions"', '"other"', "'decisions' is missing"),
        ('"eJw7AAAAwQDB"', '"AAAA"', "damaged"),
        ('"10Mbps"', '"-1"', "network.links.0..capacity"),
    ],
)
def test_a_damaged_plan_is_named(samples, old, new, cause):
    path = samples / "version1.plan.json"
    with pytest.raises(InputError, match=cause):
        parse_plan(path.read_text().replace(old, new, 1), path)


def test_plans_and_networks_are_told_apart(samples, write):
    assert not is_plan_file(write("n.json", json.dumps({"name": "nines-plan"})))
    with pytest.raises(InputError, match="this is a plan"):
        load_network(samples / "version1.plan.json")
