from dataclasses import replace

import pytest

from nines import FlowKey, InputError, load_network
from nines.formats.examples import resolve
from nines_controller.planning.network_changes import changes_between, removal, says_the_same

WAN = load_network("example:wan12")
LARGEST_FIRST = sorted(WAN.flows, key=lambda flow: -flow.demand)


def test_no_cut_at_a_line_end_that_removes_much_goes_unnoticed(tmp_path):
    lines, held = resolve("example:wan12").read_text().splitlines(keepends=True), 0
    for count in range(len(lines)):
        (file := tmp_path / "wan12.yaml").write_text("".join(lines[:count]))
        try:
            cut = load_network(file)
        except InputError:
            continue
        held += bool(much := removal(WAN, cut, {}).much)
        if not much:
            assert len(cut.flows) >= 0.8 * len(WAN.flows)
            assert sum(f.demand for f in cut.flows) >= 0.8 * sum(f.demand for f in WAN.flows)
    assert held > 30


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"links": WAN.links[:9]}, f"of {len(WAN.links)} links"),
        ({"sites": (), "links": WAN.links[:2]}, "of 12 sites"),
        ({"classes": WAN.classes[:1]}, "classes"),
        ({"flows": tuple(LARGEST_FIRST[5:])}, "of the demand"),
        ({"flows": tuple(replace(flow, demand=0) for flow in WAN.flows)}, "100% of the demand"),
        ({"risk_groups": ()}, "risk groups"),
    ],
)
def test_each_kind_of_removal_is_named(changed, words):
    assert words in removal(WAN, replace(WAN, **changed), {}).much


def test_renaming_and_new_rates_remove_nothing():
    renamed = replace(WAN, links=tuple(replace(link, id=f"{link.id}/1") for link in WAN.links))
    assert removal(WAN, renamed.with_demands_scaled(0.1), {}) == ({}, "")


def test_changes_are_listed_by_kind():
    first, second, *rest = WAN.flows
    new = FlowKey(first.source, "nowhere", first.traffic_class)
    edited = replace(WAN, flows=(*rest, second)).with_demands({second.key: 1, new: 1})
    (change,) = changes_between(WAN, edited)
    assert (change.kind, change.removed, change.changed, change.added) == (
        "flows",
        [str(first.key)],
        [str(second.key)],
        [str(new)],
    )
    assert says_the_same(WAN, replace(WAN, flows=WAN.flows[::-1], links=WAN.links[::-1]))
    assert not says_the_same(WAN, replace(WAN, classes=WAN.classes[::-1]))
